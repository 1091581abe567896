"""The answer of `~/status`, by which a player keeps in step with the filter."""

from typing import Any

from rclpy.qos import DurabilityPolicy

from rspkf_ros.fusion.statuses import Status
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.model.scored import scored_states
from rspkf_ros.nodes.clock import Clock
from rspkf_ros.nodes.connections import own_name, publishers_of, subscribers_of
from rspkf_ros.nodes.filter.publishers import Publishers
from rspkf_ros.nodes.filter.subscriptions import Subscriptions


def describe(
    node: Any,
    estimator: MonitoredEstimator,
    subscriptions: Subscriptions,
    publishers: Publishers,
    clock: Clock,
) -> dict[str, Any]:
    """Plain values, for JSON. Topics are keyed as the model writes them."""
    model, health = estimator.model, estimator.health
    inputs = {
        topic: {
            "name": feed.subscription.topic_name,
            "type": feed.type,
            "latched": feed.subscription.qos_profile.durability != DurabilityPolicy.VOLATILE,
            "delays": [source.delay for source in model.sources if source.topic == topic],
            "is_shared": any(s.is_on_shared_topic for s in model.sources if s.topic == topic),
            "received": feed.received,
            "publishers": publishers_of(node, feed.subscription),
        }
        for topic, feed in subscriptions.feeds.items()
    }
    outputs = {
        topic: {"name": publisher.topic_name, "subscribers": subscribers_of(node, publisher)}
        for topic, publisher in publishers.publishers.items()
    }
    sources = {}
    for source in health.sources:
        worst = max(ADVICE, key=source.counts.__getitem__)
        sources[source.source.name] = {
            "topic": source.source.topic,
            "counts": {"used": source.counts[Status.USED], **source.summary()},
            "advice": source.explain(worst) if source.counts[worst] else "",
        }
    return {
        "node": own_name(node),
        "space": {key: model.settings[key] for key in ("states", "angles", "rotations")},
        "scored": [model.states[i] for i in scored_states(model).places],
        "base": model.settings["outputs"]["odometry"]["child_frame"],
        "datum": model.datum(estimator.estimate.belief),
        "sim_time": clock.simulated,
        "accepts_leg_starts": model.settings["accept_leg_starts"],
        "clock": clock.now(),
        "answers": publishers.answers,
        "waiting": estimator.waiting,
        "inputs": inputs,
        "outputs": outputs,
        "sources": sources,
        "events": dict(health.events),
        "errors": health.errors,
    }
