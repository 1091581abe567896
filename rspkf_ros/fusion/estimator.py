"""The Estimator, which the node and offline runs share."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.engine.usual_message import UNUSUAL, Stages, take_usual
from rspkf_ros.fusion.engine.warm_up import warm_up
from rspkf_ros.fusion.errors.adaptation_memory import Learnt
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.hypotheses.bank_memory import Faults
from rspkf_ros.fusion.inputs.frames import Frames
from rspkf_ros.fusion.inputs.known_shape import Shape
from rspkf_ros.fusion.inputs.message_reader import Fields, MessageReader, Reading, Refusal
from rspkf_ros.fusion.listener import Listener
from rspkf_ros.fusion.outputs.odometry_arrays import Odometry, odometry_of
from rspkf_ros.fusion.outputs.output_values import OutputValues
from rspkf_ros.fusion.statuses import STATUSES, Event, Status
from rspkf_ros.fusion.timing.clocks import Clocks
from rspkf_ros.fusion.timing.history import History
from rspkf_ros.fusion.timing.timeline import Jump, Timeline, Verdict
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Vector
from rspkf_ros.messages.schema import Schema
from rspkf_ros.model.model import Model
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import BOOLEAN, keyed, number
from rspkf_ros.parameters.model_keys import POSITIVE

_LONG_AGO = -(2**62)
_new = tuple.__new__  # Half the cost of a named tuple's own constructor.

# Plain integers, since looking up a member would slow every message.
_INVALID, _RIVALS = int(Status.INVALID), int(Event.RIVALS)


class Estimator:
    """Stamped messages in, estimates out. What becomes of each is told to `listener`.

    Without `has_tf`, a sensor in an unknown frame is taken to sit at the base.
    """

    def __init__(self, model: Model, has_tf: bool = True, gated: bool = True) -> None:
        self.model, self._has_tf, self.listener = model, has_tf, Listener()
        warm_up()
        self.runtime = runtime = Runtime(model, gated)
        self.frames = Frames(model.settings["outputs"]["odometry"]["frame"])
        self.layout = runtime.layout
        self.readers: dict[str, list[MessageReader]] = {}
        """The readers of each topic, as the model file writes it."""
        for index, source in enumerate(model.sources):
            reader = MessageReader(
                model, index, self.frames, functools.partial(self._assume_mount, index)
            )
            self.readers.setdefault(source.topic, []).append(reader)
        self._timeline = Timeline(model.settings["time"], [s.delay for s in model.sources])
        self._clocks = Clocks(len(model.sources), self._timeline.history)
        self._offsets, self._told_offsets = self._clocks.offsets.copy(), self._clocks.offsets.copy()
        self._names = [source.name for source in model.sources]
        self._room = [0] * len(model.sources)
        """For how many elements of each source the runtime has made room."""
        self._process = entry_point(cycle.process_reading, runtime.record, 0, np.zeros(1), 0, 0)
        self._stages = Stages(
            buckets=self._clocks.buckets, order=self._timeline.order, rt=runtime.record
        )
        self._take_usual = entry_point(take_usual, Stages, Shape, b"", 0)
        self._is_on_one_clock = True
        self.on_reading: Callable[[Reading], None] | None = None
        """Called with each reading that passes the checks on time."""
        self.shifted = 0
        """Nanoseconds by which the clock has been moved under the state, in all."""
        self.restarts = 0
        """Counts the times that the estimate's stamp was free to go back."""
        self.restart()

    def bind(self, schema: Schema, ros1: bool = False, topics: list[str] | None = None) -> None:
        """Check the model against message definitions, and get ready for `process_raw`."""
        readers = [
            i for topic in (self.readers if topics is None else topics) for i in self.readers[topic]
        ]
        self.model.check_fields(schema, [reader.source for reader in readers])
        for reader in readers:
            reader.bind(schema, ros1)

    def process(self, topic: str, message: Any, arrival: int = 0) -> list[Estimate]:
        """Filter a message: an object from rclpy or rosbags, or nested dicts.

        `arrival`, in nanoseconds, stamps a message that has no header. The result has one
        estimate for each source on the topic, but a message with a doubtful stamp is answered
        together with the one that settles the doubt, and one that is another's gets none.
        `/tf_static` gives the mounts, and `/tf` the odometry's frame.
        """
        is_tf = topic.lstrip("/") in ("tf", "tf_static")
        if is_tf:
            self.frames.add_object(message, static=topic.endswith("static"))
        known = next((name for name in self.readers if name.lstrip("/") == topic.lstrip("/")), None)
        if known is None and is_tf:
            return []
        if known is None:
            raise RspkfError(f"The model has no topic '{topic}'. {suggest(topic, self.readers)}")
        return self._take(MessageReader.from_object, known, message, arrival)

    def process_raw(self, topic: str, raw: bytes, arrival: int) -> list[Estimate]:
        """Like `process`, for a serialised message. Call `bind` first."""
        readers = self.readers[topic]
        reader = readers[0]
        known = reader.shapes.get(len(raw))
        if (
            known
            and known.version == self.frames.version
            and (reader.enabled and len(readers) == 1)
            and (self._is_on_one_clock and self.on_reading is None)
        ):
            result = self._take_usual(self._stages, known.shape, raw, arrival)
            status, events, nis, theta, values, newest, stamp = result
            if status != UNUSUAL:
                source, listener = reader.index, self.listener
                listener.heard(source, stamp, arrival)
                self._keep((stamp, source, known.values[:], known.elements), status, events, newest)
                listener.filtered(source, status, events, nis, theta, values)
                name, word = self._names[source], STATUSES[status]
                fields = newest, name, word, nis, theta, values, self._belief, self.layout
                return [_new(Estimate, fields)]
        return self._take(MessageReader.from_bytes, topic, raw, arrival)

    def read(self, topic: str, raw: bytes, arrival: int) -> list[Reading]:
        """What the sources on a topic can read from a message. Nothing is filtered."""
        readings = []
        for reader in (reader for reader in self.readers[topic] if reader.enabled):
            with contextlib.suppress(Refusal):
                readings.append(reader.from_bytes(raw, arrival))
        return readings

    def flush(self) -> list[Estimate]:
        """At the end of a recording, answer the messages that still wait."""
        return self._carry_out(self._timeline.flush())

    @property
    def begun(self) -> bool:
        """Whether a message has given the estimate a stamp."""
        return bool(self.runtime.clock.begun)

    @property
    def parked(self) -> bool:
        """Whether the sensors agree that the robot stands."""
        space = self.model.space
        return bool(self._belief[space.size] < self._belief[space.built_in["parked_until"]])

    @property
    def waiting(self) -> int:
        """How many messages wait for their stamps to be confirmed."""
        return len(self._timeline.waiting)

    @property
    def estimate(self) -> Estimate:
        """The newest estimate."""
        return self._unchanged("", Status.USED)

    def odometry(self, stamp: int | None = None) -> Odometry:
        """The newest, or else that predicted for a later stamp. The filter is left as it is."""
        stamp = max(self._stamp, stamp or 0) if self.begun else self._stamp
        if (numbers := self.outputs(stamp)) is None:
            raise RspkfError("The model gives no finite odometry. Check outputs.odometry.values.")
        return odometry_of(stamp, self.frames.world, numbers)

    def predict(self, stamp: int) -> Estimate:
        """The estimate as predicted for a later stamp. The filter is left as it is."""
        if not self.begun or stamp <= self._stamp:
            return self.estimate
        belief = self.runtime.belief.copy()
        self.runtime.predict(stamp)
        ahead, self.runtime.belief[:] = self.runtime.belief.copy(), belief
        return self.estimate._replace(stamp=stamp, belief=ahead)

    def outputs(self, stamp: int = _LONG_AGO) -> Vector | None:
        """The numbers of an Odometry, then of a fix (see `output_layout`), in a reused array.

        They are predicted ahead to a later `stamp`, and the filter is left as it is. None if the
        model has no such outputs, or they are not finite.
        """
        return self._outputs_under(self._belief, stamp)

    def outputs_of(self, estimate: Estimate) -> Vector | None:
        """Like `outputs`, for an estimate that need not be the newest."""
        return self._outputs_under(estimate.belief, _LONG_AGO)

    @functools.cached_property
    def output_values(self) -> OutputValues:
        """For a model that has outputs."""
        return OutputValues(self.runtime)

    def _outputs_under(self, belief: Vector, stamp: int) -> Vector | None:
        if self.model.outputs is None:
            return None
        if (numbers := self.output_values.published(belief, stamp)) is None:
            self.listener.output_failed("outputs")
        return numbers

    def learnt(self, belief: Vector | None = None) -> Learnt:
        """The factors that `filter.adaptive` has put on the noise: now, or in an earlier belief."""
        return self.runtime.adaptation.learnt(self._belief if belief is None else belief)

    def terms(self, belief: Vector | None = None) -> list[LearntTerm]:
        """What `filter.calibrate` has learnt of each error term: now, or in an earlier belief."""
        return self.runtime.errors.terms(self._belief if belief is None else belief)

    def faults(self, belief: Vector | None = None) -> Faults:
        """How likely each sensor is to be wrong: now, or in an earlier belief."""
        return self.runtime.bank.faults(self._belief if belief is None else belief)

    def rivals(self, belief: Vector) -> int:
        """How many filters a belief is the mixture of, or 0 if it is the only one."""
        return self.runtime.bank.header(belief).count

    def set_tolerance(self, tolerance: float, sensor: str | None = None) -> None:
        """Change c for one sensor, or else for all that have none of their own."""
        tolerance = number(0, limits.TOLERANCE).convert(tolerance)
        if sensor is not None:
            self._reader_of(sensor)
        for source, running in zip(self.model.sources, self.runtime.sensors, strict=True):
            if source.name == sensor or (sensor is None and source.settings["tolerance"] is None):
                running.tolerance = tolerance

    def set_variance_scale(self, sensor: str, scale: float | Mapping[str, float]) -> None:
        """Replace a sensor's `variance_scale`: in all channels, or in some by name."""
        reader, scale = self._reader_of(sensor), keyed(POSITIVE, "channel").convert(scale)
        channels = reader.source.channels
        scales = scale if isinstance(scale, dict) else dict.fromkeys(channels, scale)
        for name in (name for name in scales if name not in channels):
            raise RspkfError(f"'{name}' is not a channel. {suggest(name, channels)}")
        for name, value in scales.items():
            self.runtime.sensors[reader.index].variance_scale[channels.index(name)] = value

    def set_enabled(self, sensor: str, enabled: bool) -> None:
        """Leave a sensor's messages out from now on, or take them again."""
        self._reader_of(sensor).enabled = BOOLEAN.convert(enabled)

    def is_enabled(self, sensor: str) -> bool:
        """Whether its messages are taken."""
        return self._reader_of(sensor).enabled

    def _reader_of(self, sensor: str) -> MessageReader:
        for reader in (reader for readers in self.readers.values() for reader in readers):
            if reader.source.name == sensor:
                return reader
        raise RspkfError(f"There is no sensor '{sensor}'. {suggest(sensor, self._names)}")

    def reset(self) -> None:
        """Go back to the model's prior. Counts and static transforms stay."""
        self.runtime.reset()
        self.restart()

    def restart(self) -> None:
        """Start afresh, at the next message's stamp, from the state now in `runtime`."""
        for reading in self._timeline.take_waiting():
            self.listener.refused(reading.source, Status.STRAY_STAMP)
        self._timeline.reset()
        self.runtime.clock.numbers[:] = 0
        self._start = self.runtime.belief.copy()
        self.restarts += 1
        self.forget()

    def forget(self) -> None:
        """After the state was changed from outside, keep a rewind from undoing that."""
        self.listener.restarted()
        self.runtime.load(self.runtime.belief)
        self._belief = self.runtime.belief.copy()
        self._stamp = self.runtime.clock.stamp
        floor = self._stamp if self.begun else -math.inf
        self._history = History(self._timeline.order, self._belief, floor)

    def _take(self, read: Any, topic: str, message: Any, arrival: int) -> list[Estimate]:
        estimates: list[Estimate] = []
        arrival = int(arrival)
        for reader in self.readers[topic]:
            try:
                reading = read(reader, message, arrival)
            except Refusal as refusal:
                is_own = refusal.status != Status.UNRELATED
                status = refusal.status if reader.enabled or not is_own else Status.DISABLED
                estimates += [self._refuse(reader.index, status, refusal.detail)] * is_own
                continue
            if not reader.enabled:
                estimates.append(self._refuse(reader.index, Status.DISABLED))
                continue
            if arrival and reading[0] + reader.delay:
                reading = self._on_one_clock(reading, arrival)
            self.listener.heard(reader.index, reading[0], arrival)
            if self._timeline.follows(reader.index, reading[0], arrival):
                estimates.append(self._use(reading))
            else:
                estimates += self._carry_out(self._timeline.judge(reading, arrival))
        return estimates

    def _on_one_clock(self, reading: Reading, arrival: int) -> Reading:
        clocks, source, least_latency = self._clocks, reading[1], self._clocks.least_latency
        if clocks.hear(source, reading[0], arrival):
            for index, (old, new) in enumerate(zip(self._offsets, clocks.offsets, strict=True)):
                if new != old and self._timeline.move(index, new - old):
                    self._shift_clock(new - old)
                    self.restarts += new < old
                    self.forget()
            self._offsets = clocks.offsets.copy()
        if clocks.least_latency != least_latency:
            self._timeline.expect(clocks.least_latency)
        offset = clocks.offsets[source]
        if offset != self._told_offsets[source] and (clocks.confirmed[source] or not offset):
            self._told_offsets[source] = offset
            self.listener.clock_offset_changed(source, offset)
        self._is_on_one_clock = not (any(clocks.offsets) or any(self._told_offsets))
        return reading._replace(stamp=reading[0] + offset) if offset else reading

    def _shift_clock(self, change: int) -> None:
        self.runtime.clock.shift(change)
        self.shifted += change

    def _carry_out(self, verdicts: list[Verdict]) -> list[Estimate]:
        estimates = []
        for reading, verdict in verdicts:
            if isinstance(verdict, Jump):
                self._jump(verdict, reading.stamp)
            elif verdict == Status.USED:
                estimates.append(self._use(reading))
            else:
                estimates.append(self._refuse(reading.source, verdict))
        return estimates

    def _jump(self, jump: Jump, stamp: int) -> None:
        leap = stamp - self._stamp
        if jump is Jump.BACK:
            self.runtime.belief[:] = self._start
            self.restarts += 1
        else:
            self._shift_clock(leap)
        self.listener.time_jumped(leap, was_reset=jump is Jump.BACK)
        self.forget()

    def _use(self, reading: Reading) -> Estimate:
        stamp, index, numbers, elements = reading
        history = self._history
        if elements > self._room[index] and not self._make_room(reading):
            return self._refuse(index, Status.TOO_LARGE)
        if stamp < self._stamp:
            history.trim()
        if stamp < history.floor:
            if history.is_full:
                self.listener.history_fell_short(index)
            return self._refuse(index, Status.TOO_LATE)
        later = []
        if stamp < self._stamp:
            later = self._rewind(stamp)
            self.listener.rewound(index)
        status, events, nis, theta, values = self._step(reading)
        self.listener.filtered(index, status, events, nis, theta, values)
        for again in later:
            self._step(again)
        if self.on_reading is not None:
            self.on_reading(reading)
        name, belief = self._names[index], self._belief
        fields = self._stamp, name, STATUSES[status], nis, theta, values, belief, self.layout
        return _new(Estimate, fields)

    def _rewind(self, stamp: int) -> list[Fields]:
        """Go back to the belief at a stamp. Returns the readings since."""
        (self._belief, bank), earlier, later = self._history.rewind(stamp)
        self.runtime.rewind(self._belief, bank)
        self._stamp = self.runtime.clock.stamp
        for again in earlier:
            self._step(again)
        return later

    def _step(self, reading: Fields) -> tuple[int, int, float, float, int]:
        stamp, index, numbers, elements = reading
        status, events, nis, theta, values, newest = self._process(
            self.runtime.record, index, numbers, stamp, elements
        )
        self._keep(reading, status, events, newest)
        return status, events, nis, theta, values

    def _keep(self, reading: Fields, status: int, events: int, newest: int) -> None:
        """After a step, unless that left no trace."""
        self._stamp = newest
        if status < _INVALID or newest == reading[0]:
            self._belief = belief = self.runtime.belief.copy()
            bank = self.runtime.copy_bank() if events & _RIVALS else None
            self._history.add(reading, belief, bank)

    def _make_room(self, reading: Reading) -> bool:
        if not self.runtime.reserve(reading.source, reading.elements):
            return False
        self._room[reading.source] = reading.elements
        return True

    def _refuse(self, index: int, status: int, detail: str = "") -> Estimate:
        self.listener.refused(index, status, detail)
        return self._unchanged(self._names[index], status)

    def _unchanged(self, name: str, status: int) -> Estimate:
        word, belief = STATUSES[status], self._belief
        return Estimate(self._stamp, name, word, math.nan, math.nan, 0, belief, self.layout)

    def _assume_mount(self, index: int, missing: str) -> bool:
        if not self._has_tf:
            self.listener.mount_assumed(index, missing)
        return not self._has_tf
