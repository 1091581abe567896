"""Compare the sensors with each other and with physics, and name the one at fault."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rspkf_ros.fusion.checks import corrected, evidence, lone_checks
from rspkf_ros.fusion.checks.added_uncertainty import AddedUncertainty
from rspkf_ros.fusion.checks.evidence import BIN, Window
from rspkf_ros.fusion.checks.path_checks import Path
from rspkf_ros.fusion.checks.rate_checks import Account, check_pairs, speed_accounts, turn_accounts
from rspkf_ros.fusion.checks.sensor_history import CLEARED, Finding, SensorHistory
from rspkf_ros.fusion.checks.stuck_checks import REPEATS, check_stuck
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.fusion.estimate import Layout
from rspkf_ros.fusion.inputs.reported import Report
from rspkf_ros.jit.compiler import entry_point
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

_EVERY = 3  # Bins between two full reviews. A finding must stand in two running.
_LEVEL = 0.35  # Radians.
_log = logging.getLogger("rspkf")


def _tilt(rotation: Vector) -> float:
    """The angle between the robot's z axis and the world's."""
    x, y, z = rotation.tolist()
    angle = math.hypot(x, y, z) + 1e-12
    return 2 * math.asin(min(math.hypot(x, y) * abs(math.sin(angle / 2)) / angle, 1.0))


def _has_parted(finding: Finding, track: str) -> Finding:
    """What once fitted a track has no wrong calibration, so the track may as well be at fault."""
    names = tuple(dict.fromkeys((*finding.sensors, track)))
    text = f"{' and '.join(names)} agreed before, and now do not: either may be at fault, or wheels"
    text += f" may slip. If it lasts, and {track} is sound: {finding.text}"
    return replace(finding, sensors=names, text=text) if len(names) > 1 else finding


def _decides(finding: Finding, other: Finding) -> bool:
    """Whether it names the one at fault, of the two that the other names."""
    return finding.cause == other.cause and set(finding.sensors) < set(other.sensors)


def _variance_places(model: Model, layout: Layout) -> dict[str, list[int]]:
    """Where in a belief the variances of the position, the heading and the speed lie."""
    body, names, places = model.body, model.states, layout.covariance_indices()
    speeds = [names.index(name) for name in ("vx", "world_vx", "world_vy") if name in names]
    states = {"position": [body.x, body.y], "heading": [body.heading], "speed": speeds}
    return {part: [places[i][i] for i in own if i >= 0] for part, own in states.items()}


class Findings:
    """It hears messages in order of arrival, so a bag gives the same findings as a live run.

    `reports` and `mean` are where the filter leaves each source's report, and its own mean.
    """

    def __init__(
        self,
        model: Model,
        reports: Sequence[Report],
        mean: Vector,
        layout: Layout,
        terms: Callable[[], list[LearntTerm]],
    ) -> None:
        self._terms = terms
        self._model, self._mean, body = model, mean, model.body
        self._variances = _variance_places(model, layout)
        self.histories: dict[int, SensorHistory] = {}
        for index, source in enumerate(model.sources):
            if source.reported:
                key = model.written_key(source.key)
                options = model.document.tree[key.partition(".")[0]][source.name]
                if "kind" not in options and (wander := f"{source.name}_wander_x") in model.states:
                    at = model.states.index(wander)  # As `check --expand` writes that option.
                    options = options | {"wander": math.sqrt(model.initial_covariance[at, at])}
                tally = evidence.make_tally(reports[index], mean, body.x, body.y)
                self.histories[index] = SensorHistory(source, key, options, tally)
        self._rolls = model.settings["body"]["drives_forwards"] and not (
            "vy" in model.states or "vz" in model.states
        )
        self.made: dict[tuple[Any, ...], Finding] = {}
        """Every finding so far, each in its latest words."""
        self._add = (
            entry_point(evidence.add_report, evidence.Tally, 0.0, 0.0) if self.histories else None
        )
        self.restart()

    def restart(self) -> None:
        """Forget the evidence, when time or the state starts again."""
        self.active: dict[Any, Finding] = {}
        self._suspected: dict[Any, str] = {}
        self._agreed: set[Any] = set()
        self._origin: int | None = None
        self._bin = self._tilted_until = 0
        reported = {name for w in self.histories.values() for name in w.source.reported}
        self._added = AddedUncertainty(bool({"x", "range"} & reported), "yaw" in reported)
        for sensor in self.histories.values():
            evidence.clear(sensor.tally)
            sensor.strays.clear()
            sensor.values, sensor.repeats, sensor.is_set_aside = (), 0, False

    @property
    def added_variances(self) -> dict[int, float]:
        """What they now add to an estimate, by the place in its belief."""
        places = self._variances.items()
        return {i: getattr(self._added, part) ** 2 for part, own in places for i in own}

    def widened(self, belief: Vector) -> Vector:
        """The belief as it is published."""
        if not (self._added.position or self._added.heading):
            return belief
        belief = belief.copy()
        for part, places in self._variances.items():
            belief[places] += getattr(self._added, part) ** 2
        return belief

    def admits(self, index: int, stamp: int, values: tuple[float, ...]) -> bool:
        """Before a reporting sensor's message is filtered. False while it is set aside as stuck."""
        sensor = self.histories[index]
        if self._origin is None:
            self._origin = stamp
        sensor.heard_at = seconds = (stamp - self._origin) / 1e9
        if seconds >= (self._bin + 1) * BIN:
            self._advance(int(seconds // BIN), stamp)
        if values == sensor.values:
            sensor.repeats += 1
            return not sensor.is_set_aside
        sensor.has_changed = bool(sensor.values)
        sensor.values, sensor.repeats, sensor.frozen_at = values, 0, seconds
        if sensor.is_set_aside:
            sensor.is_set_aside = False
            del self.active["stuck", sensor.name]
        return True

    def hear(self, index: int, surprise: float, strayed: bool) -> None:
        """After it was filtered, if it left a report."""
        sensor = self.histories[index]
        if sensor.heard_at > (self._bin - evidence.BINS + 1) * BIN:
            self._add(sensor.tally, sensor.heard_at, surprise)  # type: ignore[misc]
        if strayed and sensor.reports("x", "y"):
            misses = Window(sensor.tally, self._bin + 1)["miss"].values
            sensor.strays.append((sensor.heard_at, float(misses[-4:].max(initial=0.0))))

    def _advance(self, reached: int, stamp: int) -> None:
        histories = list(self.histories.values())
        full = reached // _EVERY > self._bin // _EVERY
        for sensor in histories:
            evidence.clear(sensor.tally, self._bin + 1, reached - self._bin)
        self._bin = reached
        if (first := self._model.body.rotation) >= 0 and _tilt(
            self._mean[first : first + 3]
        ) > _LEVEL:
            self._tilted_until = reached + evidence.BINS
        frozen = [w for w in histories if w.repeats >= REPEATS and not w.is_set_aside]
        frozen = [w for w in frozen if w.heard_at > reached * BIN - 2]
        if not (full or frozen or self.active or self._added.heading or self._added.position):
            return
        for sensor in histories:
            sensor.window, bias = Window(sensor.tally, reached), sensor.source.gyro_biases[2]
            sensor.bias = float(self._mean[bias]) if bias >= 0 else 0.0
        heard = [sensor for sensor in histories if not sensor.is_set_aside]
        with np.errstate(all="ignore"):
            turns, speeds = turn_accounts(heard), speed_accounts(heard)
            paths = [Path(w, speeds, self._rolls) for w in heard if w.reports("x", "y")]
            if reached < self._tilted_until:  # These take the motion to be level.
                turns, paths = [turn for turn in turns if turn.quantity != "yaw"], []
            for sensor in frozen:
                if found := check_stuck(sensor, turns + speeds, paths):
                    sensor.is_set_aside = True
                    self._make(("stuck", sensor.name), found, stamp)
            if full and not any(sensor.is_set_aside for sensor in frozen):
                self._review(self._checks(heard, turns, speeds, paths), stamp)
            self._add_uncertainty(heard, speeds)

    def _checks(
        self,
        heard: list[SensorHistory],
        turns: list[Account],
        speeds: list[Account],
        paths: list[Path],
    ) -> Iterator[tuple[Any, Finding | None]]:
        paths = [path for path in paths if path.is_long and not self._wanders(path.sensor)]
        turn = next(iter(turns), None)

        def referee(a: Account, b: Account) -> Account | None:
            return next(filter(None, (path.rules_out(a, b, turn) for path in paths)), None)

        yield from check_pairs(turns, referee)
        yield from check_pairs(speeds, referee)
        for path in paths:
            yield from path.findings(turns, not corrected.wanders(path.sensor, self._terms()))
        for sensor in (sensor for sensor in heard if not sensor.repeats):
            telling = ("vyaw", "az") if sensor.device == "imu" else ("vx",)
            sensor.was_noisy = any(sensor.window[name].is_noisy for name in telling)
        for sensor in (sensor for sensor in heard if sensor.device == "imu"):
            if sensor.uses("az"):
                yield ("gravity", sensor.name), lone_checks.check_gravity(sensor, self._rolls)
            if speeds:
                yield ("pushes", sensor.name), lone_checks.check_pushes(sensor, speeds[0], turn)
            if len(turns) == 1 and (paths or speeds):
                yield ("spin", sensor.name), lone_checks.check_spin(sensor)
        # A known fault makes the sound sensors look wrong too.
        explained = any(key[0] != "surprise" for key in (*self.active, *self._suspected))
        for sensor in (sensor for sensor in heard if sensor.reports("range")):
            yield ("unplaced", sensor.name), lone_checks.check_placed(sensor)
        for sensor in heard:
            yield (
                ("surprise", sensor.name),
                CLEARED if explained else lone_checks.check_surprise(sensor),
            )

    def _wanders(self, sensor: SensorHistory) -> bool:
        """Fixes that wander cannot judge the other sensors."""
        found = self.active.get(("surprise", sensor.name))
        return bool(sensor.setting("wander") or (found and found.cause == "wander"))

    def _is_corrected(self, finding: Finding) -> bool:
        sensor = next(one for one in self.histories.values() if one.name == finding.sensors[0])
        return corrected.is_corrected(finding, sensor, self._terms())

    def _review(self, checks: Iterator[tuple[Any, Finding | None]], stamp: int) -> None:
        before, self._suspected = self._suspected, {}
        for key, finding in checks:
            if finding is CLEARED:
                self.active.pop(key, None)
                self._agreed.add(key)
            elif finding is not None and self._is_corrected(finding):
                self.active.pop(key, None)
            elif finding is not None:
                if key[0] == "path" and key in self._agreed:
                    finding = _has_parted(finding, key[1])
                self._suspected[key] = finding.cause
                known = self.active.get(key)
                # A window that holds only part of the evidence must not blur a cause once found.
                if known and (finding.cause == "disagrees" or _decides(known, finding)):
                    known.errors = finding.errors
                elif before.get(key) == finding.cause:
                    self._make(key, finding, stamp)
                    if known and _decides(finding, known):
                        finding.stamp = min(finding.stamp, known.stamp)
                        self.made.pop((known.sensors, known.cause), None)

    def _make(self, key: Any, finding: Finding, stamp: int) -> None:
        subject = finding.sensors, finding.cause
        if subject not in self.made:
            _log.warning("%s", finding.text)
        finding.stamp = self.made[subject].stamp if subject in self.made else stamp
        self.active[key] = self.made[subject] = finding

    def _add_uncertainty(self, heard: list[SensorHistory], speeds: list[Account]) -> None:
        misses = [w.window["miss"].values[-6:] for w in heard] if self.active else []
        miss = max((float(np.mean(values)) for values in misses if len(values)), default=0.0)
        speed = max((abs(account.series.values[-1]) for account in speeds), default=0.0)
        self._added.update(list(self.active.values()), speed, miss if math.isfinite(miss) else 0.0)
