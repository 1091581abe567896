"""The bank's chances in words: which sensor is wrong, since when, how sure, and what mends it."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.hypotheses.bank_memory import Faults
from rspkf_ros.health.file_mends import Mend, as_yaml, mend_of_mistake, mend_of_term
from rspkf_ros.health.source_health import SourceHealth
from rspkf_ros.health.term_words import is_far_out, sentence
from rspkf_ros.parameters.fault_priors import FAULT_TIME, SURE
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_FLICKER = 1.0  # Seconds. What the bank believes for less is not told.
_LIKELY = 1 / 3  # A mistake with less of a chance is not worth the user's trying.
_log = logging.getLogger("rspkf")


class Finding(NamedTuple):
    """Something that is wrong with a sensor, or with one of several."""

    sensors: tuple[str, ...]
    """The likeliest culprit first."""
    cause: str
    """One word, or the name of a mistake."""
    text: str
    mend: Mend
    """The settings that `text` advises first, by dotted key."""
    stamp: int = 0
    """When it was first made, in nanoseconds."""
    landmarks: tuple[str, ...] = ()
    """Those of a table that are at fault, unless the whole sensor is."""


def _percent(chance: float) -> str:
    return f"over {SURE:.0%}" if chance > SURE else f"{chance:.0%}"


class Findings:
    """Those that hold now, and all that were ever made."""

    def __init__(self, estimator: Estimator, runtime: Runtime, sources: list[SourceHealth]) -> None:
        self._estimator, self._runtime, self._sources = estimator, runtime, sources
        self._model = estimator.model
        self._names = [source.name for source in self._model.sources]
        self._since, self._told = dict[str, int](), set[str]()
        self._terms_seen_at, self._far, self._still_far = 0, list[Finding](), list[Finding]()
        self.active: list[Finding] = []
        self.made: dict[tuple[Any, ...], Finding] = {}
        """All so far, by their sensors and cause."""

    def look(self, stamp: int) -> None:
        """Bring `active` up to date, and log what is new."""
        faults = self._estimator.faults()
        found = [*self._mistakes(faults), *self._dispute(faults), *self._gaps()]
        # One trouble may change its likeliest culprit, and have lasted all the same.
        named = {name for one in found for name in one.sensors}
        self._since = {name: min(self._since.get(name, stamp), stamp) for name in named}
        self._told &= {name for name, chance in faults.sensors.items() if chance > 1 - SURE} | named
        self.active = [one for one in found if self._has_lasted(one, stamp, faults)]
        self.active += self._far_terms(stamp, faults)
        for one in self.active:
            is_news = one.mend or one.landmarks or one.cause == "stuck"
            key = frozenset(one.sensors), one.cause, *one.mend, *one.landmarks
            if (is_news or one.sensors[0] not in self._told) and key not in self.made:
                self.made[key] = one._replace(stamp=stamp)
                _log.warning("%s", one.text)
            self._told |= set(one.sensors if len(one.sensors) == 1 else ())

    def _has_lasted(self, one: Finding, stamp: int, faults: Faults) -> bool:
        """A story that was picked for fitting the past must also hold on what came after it."""
        seconds = (stamp - self._since[one.sensors[0]]) / 1e9
        if (one.mend and faults.trouble < 0.5) or one.cause in ("silent", "unplaced"):
            return seconds >= _FLICKER
        return seconds >= 2 * FAULT_TIME or not faults.confirmed.isdisjoint(one.sensors)

    def _mistakes(self, faults: Faults) -> Iterator[Finding]:
        for mistake in self._model.space.mistakes:
            if faults.mistakes[mistake.flag] > SURE:
                mend = mend_of_mistake(self._runtime, mistake)
                text = f"{mistake.source}: {mistake.settings['says']}. The filter corrects for it"
                text += f", and the data then fit. Set {as_yaml(mend)}." if mend else "."
                yield Finding((mistake.source,), mistake.name, text, mend)

    def _dispute(self, faults: Faults) -> Iterator[Finding]:
        """A fault, or some mistakes of which none is sure."""
        chances = faults.mistakes
        unsure = [m for m in self._model.space.mistakes if 1 - SURE < chances[m.flag] <= SURE]
        unsure.sort(key=lambda mistake: -chances[mistake.flag])
        blame = dict(faults.sensors)
        for mistake in unsure:
            blame[mistake.source] = min(blame[mistake.source] + chances[mistake.flag], 1.0)
        doubt = faults.trouble + sum(chances[mistake.flag] for mistake in unsure)
        if doubt <= SURE or sum(blame.values()) < 0.5:
            return
        names = sorted((name for name in blame if blame[name] > 1 - SURE), key=lambda n: -blame[n])
        mend: Mend = {}
        landmarks: tuple[str, ...] = ()
        if len(names) > 1 and blame[names[0]] <= SURE:
            odds = ", ".join(f"{name} {_percent(blame[name])}" for name in names)
            text = f"{' or '.join(names)}: one of them is wrong ({odds}), and as yet no other "
            cause, text = "dispute", f"{text}sensor can tell. The covariance covers each."
        else:
            for name in (name for name in names[1:] if blame[name] > SURE):
                yield self._fault(name, blame[name], faults)
            _, cause, text, _, _, landmarks = self._fault(names[0], blame[names[0]], faults)
            names = names[:1]
        source = self._sources[index := self._names.index(names[0])]
        habits = self._runtime.bank.habits(index)
        if habits.is_zero and not habits.reversals and source.has_pose_too:
            mend = {f"{source.source.key}.differential": True}
            text += f" If the driver of {names[0]} fills only the pose, set {as_yaml(mend)}."
        for mistake in (mistake for mistake in unsure if chances[mistake.flag] > _LIKELY):
            own = mend_of_mistake(self._runtime, mistake)
            mend = mend or own
            text += f" For {mistake.source}, it may be that {mistake.settings['says']}"
            text += (
                f" ({_percent(chances[mistake.flag])}): then set {as_yaml(own)}." if own else "."
            )
        yield Finding(tuple(names), cause, text, mend, landmarks=landmarks)

    def _fault(self, name: str, chance: float, faults: Faults) -> Finding:
        index, own = self._names.index(name), [part for part in faults.parts if part.source == name]
        wrong = [p for p in own if faults.parts[p] > chance / 2]
        parts = ", ".join(part.name if part.table is None else f"{part.key}" for part in wrong)
        which = f" ({parts})" * (0 < len(wrong) < len(own))
        since = f" for {faults.seconds[name]:.1f} s" if name in faults.seconds else ""
        cause, what = "wrong", f"its readings{which} have not fitted the others"
        habits, now = self._runtime.bank.habits(index), self._runtime.belief[self._model.space.size]
        if habits.repeats > 1 and now - habits.changed_at > faults.seconds.get(name, 0) / 2:
            cause, what = "stuck", "it is stuck, and has repeated one reading"
        text = f"{name}: {what}{since}. The chance that it is at fault is {_percent(chance)}."
        text += " It is set aside until it fits again." if name in faults.seconds else ""
        if chance < SURE and faults.trouble > SURE:
            text += " Else the robot was moved, and the covariance covers that."
        if not (which and wrong[0].table):
            return Finding((name,), cause, text, {})
        text += f" If {parts} was moved or is hidden, mend that or tables.{wrong[0].table}."
        return Finding((name,), cause, text, {}, landmarks=tuple(str(p.key) for p in wrong))

    def _gaps(self) -> Iterator[Finding]:
        """What leaves the filter blind, though no reading is wrong."""
        space, runtime = self._model.space, self._runtime
        belief, bank = runtime.belief, runtime.record.bank
        now, until = belief[space.size], space.held.get("imu_until")
        has_waited = bank.ranges_heard.count and now > bank.ranges_heard.since + FAULT_TIME
        is_lost = has_waited and runtime.filter.covariance[bank.x, bank.x] > PLACED_VARIANCE
        for source in self._model.sources:
            is_driver = until in source.keep_places and "vyaw" not in space.names
            if is_driver and self._estimator.is_enabled(source.name) and 0 < belief[until] < now:
                text = "it has fallen silent. A spare IMU takes over, if there is one."
                yield Finding((source.name,), "silent", f"{source.name}: {text} Check it.", {})
            if "range" in source.reported and is_lost:
                text = "too few anchors answer to place the robot. Give x and y in initial.mean."
                yield Finding((source.name,), "unplaced", f"{source.name}: {text}", {})

    def _far_terms(self, stamp: int, faults: Faults) -> list[Finding]:
        """Those that have been far outside their priors for longer than a fault lasts."""
        if 0 <= stamp - self._terms_seen_at < FAULT_TIME * 1e9:
            return self._still_far
        before = {(one.sensors, one.cause) for one in self._far}
        self._terms_seen_at, self._far = stamp, []
        for term in filter(is_far_out, self._estimator.terms() if faults.trouble < 0.5 else ()):
            if mend := mend_of_term(self._model, term):
                name, effect = term.term.source, term.term.effect
                text = f"{name}: {sentence(self._model, term)}. The filter corrects for that "
                text += f"{effect}. To have it right from the start, set {as_yaml(mend)}."
                self._far.append(Finding((name,), effect, text, mend))
        self._still_far = [one for one in self._far if (one.sensors, one.cause) in before]
        return self._still_far
