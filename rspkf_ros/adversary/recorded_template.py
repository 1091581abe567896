"""The template of a recording: the messages that the filter takes, once it has started."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from rspkf_ros.adversary.real_run import real_run, starts_made
from rspkf_ros.adversary.schedule import counted_sources, select, step_stamps
from rspkf_ros.adversary.template import Message, Template
from rspkf_ros.bags.definitions import HEADER, standard_schema
from rspkf_ros.bags.playback import find_tf, match_topics, play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.leg_start import START_IN_BAGS
from rspkf_ros.fusion.message_reader import Reading
from rspkf_ros.fusion.packed_readings import PackedReadings, pack_readings
from rspkf_ros.health.statuses import GATED, INVALID, STATUSES, USED
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model


def recorded_template(model: Model, bag: Bag, steps: int | None = None) -> Template:
    """Up to `steps` distinct stamps of the sensors, with the inputs among them."""
    if steps is not None and steps < 1:
        raise RspkfError(f"The steps must be 1 or more, not {steps}.")
    if bag.find(START_IN_BAGS):
        raise RspkfError(f"{bag.path} is itself an attack. Give --like the recording behind it.")
    estimator = Estimator(model)
    readings = _read(estimator, bag, steps)
    warnings = _refusals(estimator, bag)
    if not readings:
        raise RspkfError(f"{bag.path} has no message on the model's topics. Give another bag.")
    whole = pack_readings(readings)
    packed, start = _after_start_up(model, whole)
    distinct = step_stamps(model, packed)
    if not len(distinct):
        raise RspkfError(
            f"The filter uses no sensor's message in {bag.path} once it has started. Record for "
            "longer, or see why with 'rspkf check MODEL BAG'."
        )
    if steps is not None and len(distinct) < steps:
        warnings.append(f"{bag.path} has only {len(distinct):,} of the {steps:,} steps.")
    elif steps is not None:
        packed = select(packed, np.flatnonzero(packed.stamps <= distinct[steps - 1]))
    topics = match_topics(model, bag)
    messages, owners = _find_messages(estimator, bag, topics, packed)
    tf = find_tf(bag, "tf_static")
    static = [bag.to_cdr(tf, raw) for _, _, raw in bag.messages([tf])] if tf else []
    schema = {**standard_schema(), **bag.schema, HEADER: standard_schema()[HEADER]}
    names, origin = {topic: name for name, topic in topics.items()}, int(whole.stamps[0])
    return Template(model, packed, schema, messages, owners, names, origin, start, static, warnings)


def _read(estimator: Estimator, bag: Bag, steps: int | None) -> list[Reading]:
    """Filter the bag, no further than is sure to hold the start-up and the steps after it."""
    model, readings = estimator.model, list[Reading]()
    counted = {model.sources[index].name for index in counted_sources(model)}
    estimator.on_reading = readings.append
    stamps, enough, made, taken = set[int](), None, tuple[bool, ...](), 0
    for estimate in play(estimator, bag):
        if estimator.restarts > 1:
            if enough is None:
                raise RspkfError(f"Time jumps back in {bag.path}. Cut it, or pass fewer --steps.")
            return readings[:taken]
        taken, before, made = len(readings), made, starts_made(model, estimate.belief)
        if before and made != before:
            stamps, enough = set(), None
        elif estimate.source in counted and estimate.status == STATUSES[USED]:
            stamps.add(estimate.stamp)
        if enough is None and steps is not None and len(stamps) > steps:
            enough = estimate.stamp + model.settings["time"]["history"] * 1e9
        if enough is not None and estimate.stamp > enough and all(made):
            break
    return readings


def _after_start_up(model: Model, packed: PackedReadings) -> tuple[PackedReadings, Vector | None]:
    """The readings that are of use after the last start, and the belief before them."""
    stamps, start, first, made = packed.stamps, None, 0, None
    ends = np.diff(stamps, append=stamps[-1] + 1) > 0
    useful = np.zeros(len(stamps), bool)
    for i, (status, runtime) in enumerate(real_run(model, packed)):
        useful[i] = status in (USED, GATED)
        if ends[i] and (now := starts_made(model, runtime.belief)) != made and any(now):
            made, start, first = now, runtime.belief.copy(), i + 1
    return select(packed, first + np.flatnonzero(useful[first:])), start


def _find_messages(
    estimator: Estimator, bag: Bag, topics: dict[str, str], packed: PackedReadings
) -> tuple[list[Message], list[int]]:
    """The messages behind the readings, and which of them each reading came from."""
    waiting: dict[Any, deque[int]] = defaultdict(deque)
    for place, key in enumerate(zip(packed.stamps.tolist(), packed.sources.tolist(), strict=True)):
        waiting[key].append(place)
    messages: list[Message] = []
    owners, left = [0] * len(packed.stamps), len(packed.stamps)
    for name, arrival, raw in bag.messages(topics):
        before = left
        for reading in estimator.read(topics[name], raw, arrival):
            places = waiting.get(reading[:2])
            if places and _holds(packed, places[0], reading):
                owners[places.popleft()], left = len(messages), left - 1
        if left < before:
            messages.append(Message(topics[name], arrival, bag.to_cdr(name, raw)))
        if not left:
            break
    return messages, owners


def _holds(packed: PackedReadings, place: int, reading: Reading) -> bool:
    values = packed.values[packed.starts[place] : packed.starts[place + 1]]
    return values.tobytes() == np.array(reading.values, float).tobytes()


def _refusals(estimator: Estimator, bag: Bag) -> list[str]:
    """Warnings about messages that the filter could not take."""
    warnings = []
    for source, health in zip(estimator.model.sources, estimator.health.sources, strict=True):
        lost = {STATUSES[s]: n for s, n in enumerate(health.counts) if n and s >= INVALID}
        listed = ", ".join(f"{n:,} {status}" for status, n in lost.items())
        text = f"Left out messages of '{source.name}' in {bag.path}: {listed}."
        if lost and not health.counts[USED]:
            advice = health.explain(
                max(range(INVALID, len(STATUSES)), key=health.counts.__getitem__)
            )
            raise RspkfError(f"{text} None is usable. {advice}")
        if lost:
            warnings.append(text)
    return warnings
