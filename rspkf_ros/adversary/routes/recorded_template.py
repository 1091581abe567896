"""The template of a recording: the messages that the filter takes, once it has started."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from rspkf_ros.adversary.bags.template import Message, Template, restamped
from rspkf_ros.adversary.routes.real_run import real_run
from rspkf_ros.adversary.routes.route_reader import RouteReader
from rspkf_ros.adversary.routes.schedule import select, step_stamps
from rspkf_ros.bags.definitions import HEADER, standard_schema
from rspkf_ros.bags.playback import find_tf, match_topics
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.inputs.packed_readings import pack_readings
from rspkf_ros.fusion.state.leg_start import START_IN_BAGS
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.messages.schema import Schema
from rspkf_ros.model.model import Model


def recorded_template(
    model: Model, bag: Bag, steps: int | None = None, whole: bool = False
) -> Template:
    """Up to `steps` distinct stamps of the sensors, with the inputs among them.

    One that is `whole` starts from the prior, and keeps what the bank set aside.
    """
    if steps is not None and steps < 1:
        raise RspkfError(f"The steps must be 1 or more, not {steps}.")
    # With one start alone it is unbroken, and a whole route finds its own.
    if bag.find(START_IN_BAGS) and bag.topics[START_IN_BAGS].count > whole:
        raise RspkfError(f"{bag.path} is itself an attack. Give --like the recording behind it.")
    route, topics = RouteReader(model, bag, steps, whole), match_topics(model, bag)
    warnings = _refusals(route.estimator, bag) + route.warnings
    schema = {**standard_schema(), **bag.schema, HEADER: standard_schema()[HEADER]}
    messages, found = _find_messages(route, bag, topics, schema)
    found.sort(key=lambda pair: pair[0].stamp)
    packed = pack_readings([reading for reading, _ in found])
    start, set_aside = (None, [Status.SUSPECT, Status.STUCK]) if whole else (route.start, [])
    statuses = [status for status, _ in real_run(model, packed, start)]
    kept = np.flatnonzero(np.isin(statuses, (Status.USED, Status.GATED, *set_aside)))
    distinct = step_stamps(model, select(packed, kept))
    if not len(distinct):
        raise RspkfError(
            f"The filter uses no sensor's message in {bag.path} once it has started. Record for "
            "longer, or see why with 'rspkf check MODEL BAG'."
        )
    if steps is not None and len(distinct) < steps:
        warnings.append(f"{bag.path} has only {len(distinct):,} of the {steps:,} steps.")
    elif steps is not None:
        kept = kept[packed.stamps[kept] <= distinct[steps - 1]]
    tf = find_tf(bag, "tf_static")
    return Template(
        model,
        select(packed, kept),
        schema,
        messages,
        owners=[found[i][1] for i in kept],
        names={topic: name for name, topic in topics.items()},
        origin=route.origin,
        start=start,
        static=[bag.to_cdr(tf, raw) for _, _, raw in bag.messages([tf])] if tf else [],
        warnings=warnings,
    )


def _find_messages(
    route: RouteReader, bag: Bag, topics: dict[str, str], schema: Schema
) -> tuple[list[Message], list[tuple[Reading, int]]]:
    """The messages behind the route's readings, and each reading with its message's index.

    Where the filter has corrected a sensor's clock, the message gets the corrected stamp.
    """
    model, waiting = route.estimator.model, defaultdict[Any, deque[int]](deque)
    for place, (reading, arrival) in enumerate(route.heard):
        waiting["stamp", reading.stamp, reading.source].append(place)
        waiting["arrival", arrival, reading.source].append(place)
    messages: list[Message] = []
    owners: dict[int, int] = {}
    last = max((arrival for _, arrival in route.heard), default=-1)
    for name, arrival, raw in bag.messages(topics):
        if arrival > last:
            break
        message = None
        for read in route.estimator.read(topics[name], raw, arrival):
            keys = ("stamp", *read[:2]), ("arrival", arrival, read.source)
            places = (at for key in keys for at in waiting.get(key, ()) if at not in owners)
            numbers = np.array(read.values).tobytes()
            for place in places:
                reading = route.heard[place][0]
                if np.array(reading.values).tobytes() == numbers:
                    owners[place] = len(messages)
                    message = Message(topics[name], arrival, bag.to_cdr(name, raw))
                    source = model.sources[read.source]
                    message = restamped(schema, source, message, reading.stamp - read.stamp)
                    break
        if message:
            messages.append(message)
    return messages, [(route.heard[place][0], owners[place]) for place in sorted(owners)]


def _refusals(estimator: MonitoredEstimator, bag: Bag) -> list[str]:
    """Warnings about messages that the filter could not take."""
    warnings = []
    for source, health in zip(estimator.model.sources, estimator.health.sources, strict=True):
        lost = {s: n for s, n in enumerate(health.counts) if n and s >= Status.INVALID}
        listed = ", ".join(f"{n:,} {STATUSES[status]}" for status, n in lost.items())
        text = f"Left out messages of '{source.name}' in {bag.path}: {listed}."
        if lost and not health.counts[Status.USED]:
            advice = health.explain(max(lost, key=lost.__getitem__))
            raise RspkfError(f"{text} None is usable. {advice}")
        if lost:
            warnings.append(text)
    return warnings
