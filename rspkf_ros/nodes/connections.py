"""Quality of service, and what the ROS graph says about the other end of a topic."""

from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from rspkf_ros.nodes.dispatcher import Feed


def qos_profile(names: set[str], depth: int) -> QoSProfile:
    """The profile that meets all these values of a `qos` setting."""
    latched = "transient_local" in names
    reliable = latched or "reliable" in names
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def full_name(namespace: str, name: str) -> str:
    """A node's name with its namespace."""
    return f"{namespace.rstrip('/')}/{name}"


def own_name(node: Any) -> str:
    """This node's name with its namespace."""
    return full_name(node.get_namespace(), node.get_name())


def _names(endpoints: list[Any]) -> list[str]:
    return sorted({full_name(end.node_namespace, end.node_name) for end in endpoints})


def publishers_of(node: Any, subscription: Any) -> list[str]:
    """The nodes that this one knows to publish on a topic, once one of them is matched."""
    # Humble cannot count matches, but the graph learns a node's name only after its endpoints.
    matched = getattr(subscription, "get_publisher_count", lambda: 1)()
    return _names(node.get_publishers_info_by_topic(subscription.topic)) if matched else []


def subscribers_of(node: Any, publisher: Any) -> list[str]:
    """The nodes that this one knows to listen to a topic, once one of them is matched."""
    matched = publisher.get_subscription_count()
    return _names(node.get_subscriptions_info_by_topic(publisher.topic)) if matched else []


def mismatch(feed: Feed, publisher: Any, key: str | None) -> str | None:
    """Why a publisher cannot be heard, if it cannot. `key` is the sensor's, in the model."""
    ours, theirs = feed.subscription.qos_profile, publisher.qos_profile
    who = f"{_names([publisher])[0]} publishes '{feed.topic}' as"
    if publisher.topic_type != feed.type:
        mend = f"Change {key}.type, or the topic." if key else "Change the publisher."
        return f"wrong type: {who} {publisher.topic_type}, not {feed.type}. {mend}"
    mend = f"Set {key}.qos to sensor_data." if key else "Change the publisher."
    best_effort, volatile = ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE
    if theirs.reliability == best_effort != ours.reliability:
        return f"QoS mismatch: {who} best effort, and reliable is asked for. {mend}"
    if theirs.durability == volatile != ours.durability:
        return f"QoS mismatch: {who} volatile, and transient local is asked for. {mend}"
    return None
