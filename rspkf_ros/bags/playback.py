"""Play a recording into an estimator, in order of arrival."""

import logging
from collections.abc import Callable, Iterator, Mapping

from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.frames import TF_TYPE, Frames
from rspkf_ros.fusion.state.leg_start import START_IN_BAGS, set_start
from rspkf_ros.health.levels import WARN
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.messages.decoder import DecodeError
from rspkf_ros.model.model import Model

_PROGRESS_EVERY = 2048
_log = logging.getLogger("rspkf")


def with_bag_types(model: Model, bag: Bag) -> Model:
    """The model, with each kind reading the type that its topic has in this bag."""
    names = {topic: bag.find(topic) for topic in model.topics}
    return model.with_types({t: bag.topics[name].type for t, name in names.items() if name})


def match_topics(model: Model, bag: Bag) -> dict[str, str]:
    """The model's name for each bag topic that it listens to. Only optional ones may lack."""
    needed = {source.topic for source in model.sources if source.is_needed}
    types = {
        topic: kind for topic, kind in model.topics.items() if topic in needed or bag.find(topic)
    }
    return match_types(types, bag)


def match_types(types: Mapping[str, str], bag: Bag) -> dict[str, str]:
    """Like `match_topics`, from the type of each topic."""
    matched: dict[str, str] = {}
    for topic, type_ in types.items():
        name = bag.require(topic)
        if bag.topics[name].type != type_:
            raise RspkfError(
                f"{name} in {bag.path} is {bag.topics[name].type}, but the model expects {type_}. "
                "Change the sensor's 'type'."
            )
        if matched.setdefault(name, topic) != topic:
            raise RspkfError(f"'{topic}' and '{matched[name]}' are one topic. Write them alike.")
    return matched


def find_tf(bag: Bag, topic: str) -> str | None:
    """The bag's name for `tf` or `tf_static`, if it has that."""
    name = bag.find(topic)
    return name if name and bag.topics[name].type == TF_TYPE and TF_TYPE in bag.schema else None


def read_static(frames: Frames, bag: Bag) -> None:
    """Take in all of the bag's static transforms."""
    if static := find_tf(bag, "tf_static"):
        frames.bind(bag.schema, bag.ros1)
        for _, _, raw in bag.messages([static]):
            _add_transforms(frames, raw, static=True)


def _add_transforms(frames: Frames, raw: bytes, static: bool) -> None:
    try:
        frames.add_message(raw, static)
    except DecodeError as error:
        _log.warning("Skipping a tf message: %s.", error)


def play(
    estimator: MonitoredEstimator, bag: Bag, progress: Callable[[int], object] | None = None
) -> Iterator[Estimate]:
    """An estimate for each message of each source. `progress` hears of each batch's size.

    Static transforms are read first, wherever in the bag they lie.
    """
    topics = match_topics(estimator.model, bag)
    enabled = {source.topic for source in estimator.model.sources if source.settings["enabled"]}
    for topic in enabled - set(topics.values()):
        _log.warning("%s has no topic '%s', which is optional.", bag.path, topic)
    for name in (name for name in topics if not bag.topics[name].count):
        _log.warning("%s in %s is empty.", name, bag.path)
    estimator.bind(bag.schema, bag.ros1, list(topics.values()))
    read_static(estimator.frames, bag)
    moving = find_tf(bag, "tf") if estimator.model.settings["outputs"]["tf"]["odom_frame"] else None
    if moving:
        estimator.frames.bind(bag.schema, bag.ros1)
    process, count = estimator.process_raw, 0
    others = filter(None, (moving, bag.find(START_IN_BAGS)))
    for name, arrival, raw in bag.messages([*dict.fromkeys([*topics, *others])]):
        if name == START_IN_BAGS:
            set_start(estimator, raw)
            text = f"The start of an attack's leg, on {name}, replaced the whole state."
            estimator.health.note("leg_starts", WARN, text)
        elif name == moving:
            _add_transforms(estimator.frames, raw, static=False)
        if name not in topics:
            continue
        yield from process(topics[name], raw, arrival)
        count += 1
        if progress and count % _PROGRESS_EVERY == 0:
            progress(_PROGRESS_EVERY)
    yield from estimator.flush()
    if progress:
        progress(count % _PROGRESS_EVERY)
