"""Find the types that a kind's topic turns out to have."""

from typing import Any

from rspkf_ros.model.model import Model
from rspkf_ros.nodes.dispatcher import Feed

PERIOD = 0.1


class TopicTypes:
    """Watches the topics on which nothing has come yet."""

    def __init__(self, node: Any) -> None:
        self._node = node
        self._tried: set[tuple[str, str]] = set()

    def better_model(self, model: Model, feeds: dict[str, Feed]) -> Model | None:
        """The model for the publishers' types, if that is another. Each type is tried once."""
        found = {}
        for topic in (topic for topic in model.topics if not feeds[topic].received):
            # As the model writes it, since ROS remaps whatever name it is asked about.
            types = {end.topic_type for end in self._node.get_publishers_info_by_topic(topic)}
            if len(types) == 1 and (topic, type_ := types.pop()) not in self._tried:
                self._tried.add((topic, type_))
                found[topic] = type_
        better = model.with_types(found) if found else model
        return None if better is model else better
