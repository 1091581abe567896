"""The Estimator, which the node and offline runs share."""

import contextlib
import functools
import math
import struct
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.fusion import statuses
from rspkf_ros.fusion.checks.findings import Findings
from rspkf_ros.fusion.engine import cycle
from rspkf_ros.fusion.engine.runtime import BEGUN, ORIGIN, STAMP, Runtime
from rspkf_ros.fusion.errors.adaptation_memory import Learnt
from rspkf_ros.fusion.estimate import Estimate, Layout
from rspkf_ros.fusion.inputs.frames import Frames
from rspkf_ros.fusion.inputs.message_reader import MessageReader, Reading, Refusal
from rspkf_ros.fusion.outputs import output_values
from rspkf_ros.fusion.statuses import INVALID, STATUSES, USED
from rspkf_ros.fusion.timing.clocks import Clocks
from rspkf_ros.fusion.timing.timeline import Jump, Timeline, Verdict
from rspkf_ros.health.event_notes import NOTEWORTHY, note_events
from rspkf_ros.health.monitor import ERROR, WARN, Health
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Vector
from rspkf_ros.messages.schema import Schema
from rspkf_ros.model.model import Model
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import number

MOST_HISTORY = 20_000
"""Messages kept for a rewind, however close their stamps."""

_LONG_AGO = -(2**62)
_BANK_CHANGED = statuses.SEARCHING | statuses.RESET


def _doubted_variances(model: Model, layout: Layout) -> dict[str, list[int]]:
    """Where in a belief the variances of the position, the heading and the speed lie."""
    body, names, places = model.body, model.states, layout.covariance_indices()
    speeds = [names.index(name) for name in ("vx", "world_vx", "world_vy") if name in names]
    states = {"position": [body.x, body.y], "heading": [body.heading], "speed": speeds}
    return {part: [places[i][i] for i in own if i >= 0] for part, own in states.items()}


class Estimator:
    """Stamped messages in, estimates out. Bad messages are refused and counted, never raised.

    Without `has_tf`, a sensor in an unknown frame is taken to sit at the base, with a warning.
    """

    def __init__(self, model: Model, has_tf: bool = True, gated: bool = True) -> None:
        self.model, self._has_tf = model, has_tf
        self.runtime = runtime = Runtime(model, gated)
        self.frames = Frames(model.settings["outputs"]["odometry"]["frame"])
        self._findings = Findings(model, [s.report for s in runtime.sensors], runtime.filter.scope)
        self._histories = self._findings.histories if gated else {}
        self.health = Health(model, self._findings, lambda: self.parked)
        self.health.learnt = runtime.adaptation.values
        self.layout = Layout(model.states, runtime.covariance_at)
        self._doubted = _doubted_variances(model, self.layout)
        self.readers: dict[str, list[MessageReader]] = {}
        """The readers of each topic, as the model file writes it."""
        for index, source in enumerate(model.sources):
            reader = MessageReader(
                model, index, self.frames, functools.partial(self._assume_mount, index)
            )
            self.readers.setdefault(source.topic, []).append(reader)
        self._timeline = Timeline(model.settings["time"], [s.delay for s in model.sources])
        self._clocks = Clocks(len(model.sources), self._timeline.history)
        self._offsets = self._clocks.offsets.copy()
        self._names = [source.name for source in model.sources]
        self._loaders: dict[tuple[int, int], Callable[..., None]] = {}
        self._process = entry_point(cycle.process, runtime.record, runtime.sensors[0], 0, 0)
        self._outputs = np.zeros(output_values.ODOMETRY_SIZE + 4)
        self._describe: Any = None
        self._past: deque[tuple[Reading, Vector, Vector | None]] = deque()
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
        together with the one that settles the doubt.
        """
        known = next((name for name in self.readers if name.lstrip("/") == topic.lstrip("/")), None)
        if known is None:
            raise RspkfError(f"The model has no topic '{topic}'. {suggest(topic, self.readers)}")
        return self._take(MessageReader.from_object, known, message, arrival)

    def process_raw(self, topic: str, raw: bytes, arrival: int) -> list[Estimate]:
        """Like `process`, for a serialised message. Call `bind` first."""
        return self._take(MessageReader.from_bytes, topic, raw, arrival)

    def read(self, topic: str, raw: bytes, arrival: int) -> list[Reading]:
        """What the sources on a topic can read from a message. Nothing is filtered."""
        readings = []
        for reader in self.readers[topic]:
            with contextlib.suppress(Refusal):
                readings.append(reader.from_bytes(raw, arrival))
        return readings

    def flush(self) -> list[Estimate]:
        """At the end of a recording, answer the messages that still wait."""
        return self._carry_out(self._timeline.flush())

    @property
    def begun(self) -> bool:
        """Whether a message has given the estimate a stamp."""
        return bool(self.runtime.record.clock[BEGUN])

    @property
    def parked(self) -> bool:
        """Whether the sensors agree that the robot stands."""
        space = self.model.space
        return bool(self._belief[space.n] < self._belief[space.built_in["parked_until"]])

    @property
    def waiting(self) -> int:
        """How many messages wait for their stamps to be confirmed."""
        return len(self._timeline.waiting)

    @property
    def estimate(self) -> Estimate:
        """The newest estimate."""
        return self._unchanged("", USED)

    def outputs(self, stamp: int = _LONG_AGO) -> Vector | None:
        """The numbers of an Odometry, then of a fix (see `output_values`), in a reused array.

        They are predicted ahead to a later `stamp`, and the filter is left as it is. None if the
        model has no such outputs, or they are not finite.
        """
        return self._outputs_under(self._published(), stamp)

    def outputs_of(self, estimate: Estimate) -> Vector | None:
        """Like `outputs`, for an estimate that need not be the newest."""
        return self._outputs_under(estimate.belief, _LONG_AGO)

    def _outputs_under(self, belief: Vector, stamp: int) -> Vector | None:
        if self.model.outputs is None:
            return None
        if self._describe is None:
            self._describe = entry_point(
                output_values.describe, self.runtime.record, 0, self._outputs
            )
        if belief is not self._belief:
            self.runtime.belief[:] = belief
        is_finite = self._describe(self.runtime.record, stamp, self._outputs)
        if belief is not self._belief:
            self.runtime.belief[:] = self._belief
        if is_finite:
            return self._outputs
        self.health.note(
            "bad_outputs", ERROR, "An expression in 'outputs' is not finite. Check it."
        )
        return None

    @property
    def doubts(self) -> dict[int, float]:
        """The variances that findings now add to an estimate, by their places in its belief."""
        doubt = self._findings.doubt
        return {i: getattr(doubt, part) ** 2 for part, own in self._doubted.items() for i in own}

    def learnt(self, belief: Vector | None = None) -> Learnt:
        """The factors that `filter.adaptive` has put on the noise: now, or in an earlier belief."""
        return self.runtime.adaptation.learnt(self._belief if belief is None else belief)

    def set_tolerance(self, tolerance: float, sensor: str | None = None) -> None:
        """Change c for one sensor, or else for all that have none of their own."""
        tolerance = number(0, limits.TOLERANCE).convert(tolerance)
        if sensor is not None and sensor not in self._names:
            raise RspkfError(f"There is no sensor '{sensor}'. {suggest(sensor, self._names)}")
        for source, running in zip(self.model.sources, self.runtime.sensors, strict=True):
            if source.name == sensor or (sensor is None and source.settings["tolerance"] is None):
                running.tolerance = tolerance

    def reset(self) -> None:
        """Go back to the model's prior. Counts and static transforms stay."""
        self.runtime.reset()
        self.restart()

    def restart(self) -> None:
        """Start afresh, at the next message's stamp, from the state now in `runtime`."""
        for reading in self._timeline.waiting:
            self.health.sources[reading.source].refuse(statuses.STRAY_STAMP)
        self._timeline.waiting = []
        self._timeline.reset()
        self.runtime.record.clock[:] = 0
        self._start = self.runtime.belief.copy()
        self.restarts += 1
        self.forget()

    def forget(self) -> None:
        """After the state was changed from outside, keep a rewind from undoing that."""
        self._past.clear()
        self._findings.restart()
        self._retracted: tuple[Any, ...] = ()
        for source in self.health.sources:
            source.forget_stamp()
        self.runtime.load(self.runtime.belief)
        self._belief = self.runtime.belief.copy()
        self._base: tuple[Vector, Vector | None] = self._belief, None
        self._stamp = int(self.runtime.record.clock[STAMP])
        self._floor = self._stamp if self.begun else -math.inf

    def _take(self, read: Any, topic: str, message: Any, arrival: int) -> list[Estimate]:
        estimates = []
        for reader in self.readers[topic]:
            health = self.health.sources[reader.index]
            try:
                reading = read(reader, message, arrival)
            except Refusal as refusal:
                estimates.append(self._refuse(reader.index, refusal.status, refusal.detail))
                continue
            if arrival and reading[0] + reader.delay:
                reading = self._on_one_clock(reading, arrival)
            health.stamp, health.arrival = reading[0], arrival
            if self._timeline.follows(reading, arrival):
                estimates.append(self._use(reading))
            else:
                estimates += self._carry_out(self._timeline.judge(reading, arrival))
        return estimates

    def _on_one_clock(self, reading: Reading, arrival: int) -> Reading:
        clocks, source = self._clocks, reading[1]
        if clocks.hear(source, reading[0], arrival):
            for index, (old, new) in enumerate(zip(self._offsets, clocks.offsets, strict=True)):
                if new != old and self._timeline.move(index, new - old):
                    self._shift_clock(new - old)
                    self.restarts += new < old
                    self.forget()
            self._offsets = clocks.offsets.copy()
        self._timeline.least_latency = clocks.least_latency
        offset = clocks.offsets[source]
        if offset != self.health.sources[source].offset and (
            clocks.confirmed[source] or not offset
        ):
            self.health.sources[source].set_offset(offset)
        return reading._replace(stamp=reading[0] + offset) if offset else reading

    def _shift_clock(self, change: int) -> None:
        clock = self.runtime.record.clock
        clock[ORIGIN] += change
        clock[STAMP] += change
        self.shifted += change

    def _carry_out(self, verdicts: list[Verdict]) -> list[Estimate]:
        estimates = []
        for reading, verdict in verdicts:
            if isinstance(verdict, Jump):
                self._jump(verdict, reading.stamp)
            elif verdict == USED:
                estimates.append(self._use(reading))
            else:
                estimates.append(self._refuse(reading.source, verdict))
        return estimates

    def _jump(self, jump: Jump, stamp: int) -> None:
        seconds = f"{abs(stamp - self._stamp) / 1e9:,.1f} s"
        if jump is Jump.BACK:
            self.runtime.belief[:] = self._start
            self.restarts += 1
            message = f"Time jumped back by {seconds}, so the filter was reset."
            self.health.note("resets", WARN, message, always=True)
        else:
            self._shift_clock(stamp - self._stamp)
            message = f"Time jumped forward by {seconds}. The state was kept as it was."
            self.health.note("clock_jumps", WARN, message, always=True)
        self.forget()

    def _use(self, reading: Reading) -> Estimate:
        stamp, index, _, elements = reading
        if (index, elements) not in self._loaders and not self._make_room(reading):
            return self._refuse(index, statuses.TOO_LARGE)
        if stamp < self._floor:
            return self._refuse(index, statuses.TOO_LATE)
        is_checked = index in self._histories
        if is_checked and not self._findings.admits(index, stamp, reading[2]):
            self._retract(reading)
            return self._refuse(index, statuses.STUCK)
        past, health = self._past, self.health.sources[index]
        later = []
        if stamp < self._stamp:
            later = self._rewind(stamp)
            health.rewinds += 1
        verdict, events, nis, theta, values, _ = self._step(reading)
        if is_checked and events & statuses.REPORTED:
            self._findings.hear(index, nis / (values or 1), events & statuses.DOUBTED != 0)
        if verdict == USED:
            health.counts[USED] += 1
        else:
            health.refuse(verdict)
        if values:
            health.nis += nis
            health.freedom += values
            health.theta = theta
        if events & NOTEWORTHY:
            note_events(self.health, self.runtime, events, index, bool(self._findings.active))
        while later:
            self._step(later.pop())
        horizon = self._timeline.horizon
        most = MOST_HISTORY if not events & statuses.SEARCHING else MOST_HISTORY // 10
        while past and (past[0][0][0] < horizon or len(past) > most):
            oldest = past.popleft()
            self._floor, self._base = oldest[0][0], oldest[1:]
        if self.on_reading is not None:
            self.on_reading(reading)
        name, word = self._names[index], STATUSES[verdict]
        fields = self._stamp, name, word, nis, theta, values, self._published(), self.layout
        return tuple.__new__(Estimate, fields)  # Half the cost of its own constructor.

    def _rewind(self, stamp: int) -> list[Reading]:
        """Go back to the belief at a stamp. Returns the readings since, the newest first."""
        past, later = self._past, []
        while past and past[-1][0].stamp > stamp:
            later.append(past.pop()[0])
        self._belief, bank = past[-1][1:] if past else self._base
        self.runtime.load(self._belief, bank)
        self._stamp = int(self.runtime.record.clock[STAMP])
        return later

    def _retract(self, stuck: Reading) -> None:
        """Filter the history again without the repeats of a sensor that has just been set aside."""
        # Not while the newest is one of them, or the estimate's stamp would go back.
        if stuck[1:] != self._retracted and self._past and self._past[-1][0][1] != stuck[1]:
            self._retracted = stuck[1:]
            repeats = [entry[0].stamp for entry in self._past if entry[0][1:] == stuck[1:]]
            for reading in reversed(self._rewind(repeats[0] - 1) if repeats else []):
                if reading[1:] != stuck[1:]:
                    self._step(reading)

    def _step(self, reading: Reading) -> tuple[int, int, float, float, int, int]:
        stamp, index, values, elements = reading
        runtime = self.runtime
        sensor = runtime.sensors[index]
        self._loaders[index, elements](sensor.values, 0, *values)
        result = self._process(runtime.record, sensor, stamp, elements)
        if result[0] < INVALID or result[5] == stamp:
            self._belief = runtime.belief.copy()
            bank = runtime.copy_bank() if result[1] & _BANK_CHANGED else None
            self._past.append((reading, self._belief, bank))
        self._stamp = result[5]
        return result

    def _make_room(self, reading: Reading) -> bool:
        if not self.runtime.reserve(reading.source, reading.elements):
            return False
        loader = struct.Struct(f"{len(reading.values)}d").pack_into
        self._loaders[reading.source, reading.elements] = loader
        return True

    def _refuse(self, index: int, verdict: int, detail: str = "") -> Estimate:
        self.health.sources[index].refuse(verdict, detail)
        return self._unchanged(self._names[index], verdict)

    def _unchanged(self, name: str, verdict: int) -> Estimate:
        word = STATUSES[verdict]
        return Estimate(
            self._stamp, name, word, math.nan, math.nan, 0, self._published(), self.layout
        )

    def _published(self) -> Vector:
        """The belief, with the variance that the findings add."""
        doubt = self._findings.doubt
        if not (doubt.position or doubt.heading):
            return self._belief
        belief = self._belief.copy()
        for part, places in self._doubted.items():
            belief[places] += getattr(doubt, part) ** 2
        return belief

    def _assume_mount(self, index: int, missing: str) -> bool:
        if not self._has_tf:
            key = self.model.written_key(self.model.sources[index].key)
            notice = f"tf is off, so the transform {missing} is taken as none. Set {key}.mount."
            self.health.sources[index].notice = notice
            self.health.note("assumed_mounts", WARN, f"{self._names[index]}: {notice}")
        return not self._has_tf
