"""Lay the bank out for a model: its part of the belief, its proposals and its sources."""

import math
from collections.abc import Iterator, Mapping
from itertools import compress, groupby
from typing import Any, NamedTuple

import numpy as np

from rspkf_ros.expressions.graph import leaves
from rspkf_ros.fusion.hypotheses import journal, multilateration
from rspkf_ros.fusion.hypotheses.bank_records import (
    Alarm,
    Bank,
    Entry,
    Habits,
    Header,
    Journal,
    Kept,
    Lending,
    Move,
    Phase,
    Proposal,
    RangesHeard,
    Score,
    Story,
    Witness,
)
from rspkf_ros.fusion.hypotheses.likelihood import ALARMS, density_constants
from rspkf_ros.fusion.hypotheses.moves import BIRTHS
from rspkf_ros.fusion.hypotheses.placing import MOST_FILTERS
from rspkf_ros.jit.records import Integers, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.source import Occasion, Source
from rspkf_ros.model.suspects import Mistake, Part, groups_of
from rspkf_ros.model.terms import SCALE, SLOW
from rspkf_ros.parameters import fault_priors as priors
from rspkf_ros.parameters.model_keys import SOFT

_WORK, _STEP, _PRODUCTS = 2000, 10, 215
"""Microseconds that the bank may spend on a message, and what a filter's step takes on a small
computer: so many, and one more for each so many of its products."""
_FEWEST_STEPS = 30
_RECALIBRATED: dict[str, Any] = {"move": Move.RECALIBRATED, "prior": math.log(priors.MISCALIBRATED)}


class Faults(NamedTuple):
    """What a belief says of the sensors. Each number is a chance, but for the times."""

    sensors: dict[str, float]
    """Of some part's being wrong now, by name."""
    parts: dict[Part, float]
    mistakes: dict[str, float]
    """By flag, such as `imu_degrees_mistake`."""
    trouble: float
    """That some sensor is wrong, or else that the robot has lately been moved or turned."""
    seconds: dict[str, float]
    """For how long each sensor has been wrong, of those that the likeliest story blames."""
    confirmed: set[str]
    """Those that have gone on failing since a story blamed them, once all others were tried."""


def gate_of(model: Model, source: Source) -> float | str:
    """A share of good readings to pass, or SOFT."""
    return source.settings["gate"] or (SOFT if model.settings["filter"]["faults"] else 1.0)


def _integers(values: Any) -> Integers:
    return np.array(list(values), np.int64)


def _exclusion(mistake: Mistake) -> str:
    """Mistakes that turn the mount exclude each other, as do those that end in the same setting."""
    last = mistake.settings["mend"].rpartition(", ")[2].partition(":")[0]
    return "turn" if mistake.settings["turn"] else last if last == "yaw_offset" else mistake.name


class BankMemory:
    """`own` and `shared` are the sizes of what it needs in the belief, by name."""

    def __init__(self, model: Model) -> None:
        self._model, space, body = model, model.space, model.settings["body"]
        self._weighs, self._places = model.settings["filter"]["faults"], space.built_in
        self.is_on = bool(self._weighs or body["search"])
        self.own, self.shared = {"story": Story.SIZE, "calm": 1}, {"header": Header.SIZE}
        flags = 1 + len(space.mistakes) + len(space.parts)
        self.shared["chances"] = len(model.sources) + flags + 1
        for source in model.sources:
            slots, m = (
                self.is_on * len(self._slots(source)),
                self.is_on * (len(source.channels) + 1),
            )
            self.own[f"{source.key} habits"] = Habits.SIZE
            self.own[f"{source.key} scores"] = slots * Score.SIZE
            self.own[f"{source.key} alarms"] = ALARMS * m * Alarm.SIZE
            self.shared[f"{source.key} bars"] = m
            self.shared[f"{source.key} evidence"] = 1
            self.shared[f"{source.key} lending"] = slots * Lending.SIZE
        ranged = body["search"] and any("range" in source.reported for source in model.sources)
        self.shared["ranges_heard"] = RangesHeard.SIZE
        self.shared["ranges"] = ranged * multilateration.ANCHORS * multilateration.Range.SIZE

    def _parts(self, source: Source) -> list[Part]:
        return [part for part in self._model.space.parts if part.source == source.name]

    def _slots(self, source: Source) -> list[tuple[str | None, int]]:
        """Each one's group and flag. The last is the misfit's."""
        slots: list[tuple[str | None, int]] = []
        for group in groups_of(source.settings):
            flags = [self._places[p.flag] for p in self._parts(source) if group in p.groups]
            slots += [(group, flag) for flag in flags or [-1]]
        return [*slots, (None, -1)]

    def _suspects(self, source: Source) -> list[Part]:
        """A constraint is no sensor, and a user may have said that a sensor never fails."""
        settings = source.settings
        if not (self._weighs and settings["mtbf"]) or gate_of(self._model, source) == 1:
            return []
        channels = compress(settings["channels"].values(), source.are_measured)
        measured = {channel["group"] for channel in channels}
        parts = [
            p for p in self._parts(source) if settings["parts"].get(p.name, {}).get("mtbf") != 0
        ]
        return [p for p in parts if p.name in settings["parts"] or measured & set(p.groups)]

    def _may_step(self, source: Source) -> bool:
        """One landmark cannot say where the robot went, unless a start rule knows how."""
        has_landmarks = any(part.table for part in self._parts(source))
        restarts = any(occasions & Occasion.STEP for occasions in source.start_occasions)
        return source.settings["recover_after"] != 0 and (restarts or not has_landmarks)

    def _constant_terms(self, source: Source) -> list[int]:
        terms = (t for t in source.terms if t.effect != SLOW and t.settings["learn"] is not False)
        return [place for term in terms for place in term.places]

    def _conditional_groups(self, source: Source) -> set[str]:
        """Those with a measured channel whose `when` reads a state."""
        states, channels = set(range(self._model.space.n)), source.settings["channels"].values()
        whens = zip(channels, source.preparation.active, strict=True)
        measured = compress(whens, source.are_measured)
        return {channel["group"] for channel, when in measured if leaves("scope", when) & states}

    def _free_rates(self) -> list[int]:
        """The states beside the pose and the terms, if only sensors tell how the robot moves."""
        space, sources = self._model.space, self._model.sources
        if any(s.is_input for s in sources) or not any(any(s.reads_rate) for s in sources):
            return []
        pose = {*space.pose.position.values(), *space.places.get(space.pose.turn or "", ())}
        terms = {place for term in space.terms for place in term.places}
        return sorted(set(range(space.n)) - pose - terms)

    def _proposals(self, source: Source) -> Iterator[tuple[bool, dict[str, Any]]]:
        """Whether each is urgent, and its fields."""
        settings, suspects = source.settings, self._suspects(source)
        if not suspects:
            return
        flags, rate = [self._places[part.flag] for part in suspects], -math.log(settings["mtbf"])
        whole = {"first": flags[0], "last": flags[-1] + 1}
        wait, device = settings["recover_after"], settings["reports"]["device"]
        if gate_of(self._model, source) == SOFT and self._may_step(source):
            prior = rate - (wait or priors.MOVED_TIME) / priors.FAULT_TIME
            yield device != "imu", {"move": Move.MOVED, "prior": prior, **whole}
        if len(flags) > 1:
            share = priors.WHOLE_ODOMETER if device == "odometer" else priors.WHOLE_SENSOR
            share = priors.WHOLE_MAP if suspects[0].table and self._may_step(source) else share
            yield True, {"move": Move.WRONG, "prior": rate + math.log(share), **whole}
        for part, flag in zip(suspects, flags, strict=True):
            mtbf = settings["parts"].get(part.name, {}).get("mtbf") or settings["mtbf"]
            own = {"prior": -math.log(mtbf), "first": flag, "last": flag + 1}
            yield len(flags) == 1 or device == "odometer", {"move": Move.WRONG, **own}
        mistakes = [one for one in self._model.space.mistakes if one.source == source.name]
        reported = {name for other in self._model.sources for name in other.reported}
        # Rates alone cannot say which of their scales is off.
        if self._constant_terms(source) and (not reported or reported & {"x", "yaw", "range"}):
            yield False, _RECALIBRATED | {"amount": priors.FAR_OUT}
        if mistakes:  # With its terms learnt afresh and no more, it is what a mistake has to beat.
            yield False, _RECALIBRATED | {"amount": 1.0}
        for _, same in groupby(mistakes, _exclusion):
            flags = [self._places[mistake.flag] for mistake in same]
            for flag in flags:
                run = {"first": flags[0], "last": flags[-1] + 1, "flag": flag}
                prior = math.log(priors.MISTAKEN)
                yield False, {"move": Move.MISTAKEN, "prior": prior, "amount": 1.0, **run}

    def attach(
        self, belief: Vector, spans: Mapping[str, slice], own: int, priors_: tuple[Vector, Vector]
    ) -> Bank:
        """Work in this belief, whose first `own` numbers each filter has a copy of."""
        model, self._belief, self._spans = self._model, belief, spans
        body, space, size = model.settings["body"], model.space, int(self.is_on)
        self.witnesses = [self._witness(index) for index in range(len(model.sources))]
        # Each sensor as a whole comes first, so that the first few rivals leave none out.
        ranked = [(*one, i) for i, s in enumerate(model.sources) for one in self._proposals(s)]
        ranked.sort(key=lambda one: not one[0])
        rows = [Proposal(source=index, **keys).numbers for _, keys, index in ranked]
        if rows and space.mistakes:  # Any lasting story resets the slow errors. This one just that.
            rows.insert(0, Proposal(**_RECALIBRATED).numbers)
        if rates := self._free_rates():
            rows.insert(0, Proposal(move=Move.RUSHED, prior=math.log(priors.RUSHED)).numbers)
        if body["doubts_rest"]:
            rows.append(Proposal(move=Move.STANDS, prior=math.log(priors.STANDS)).numbers)
        filters = np.zeros((size * MOST_FILTERS, own))
        steps = max(_WORK // (_STEP + space.size**2 * space.n // _PRODUCTS), _FEWEST_STEPS)
        compasses = (p for s in model.sources for p in self._suspects(s) if p.name == "heading")
        return Bank(
            is_on=self.is_on,
            weighs_faults=self._weighs,
            searches=body["search"],
            drives_forwards=body["drives_forwards"],
            only_turns=not space.pose.position,
            steps=steps,
            room=min(steps, MOST_FILTERS * 2 // 3),
            own=belief[:own],
            story=Story.over(belief[spans["story"]]),
            header=Header.over(belief[spans["header"]]),
            chances=belief[spans["chances"]],
            filters=filters,
            filters_at=filters.ctypes.data,
            story_at=8 * spans["story"].start,
            parent=np.zeros(own),
            journal=Journal(
                entries=np.zeros((size * journal.ENTRIES, Entry.SIZE)),
                numbers_=np.zeros(size * journal.NUMBERS),
                kept=np.zeros((journal.BELIEFS, Kept.SIZE)),
                beliefs=np.zeros((size * journal.BELIEFS, own)),
            ),
            proposals=np.array(rows).reshape(-1, Proposal.SIZE),
            births=np.zeros((size * BIRTHS, Proposal.SIZE)),
            searching_at=self._places["searching"],
            stands_at=self._places["stands"],
            parts_at=self._places["stands"] + 1 + len(space.mistakes),
            flags_end=max(self._places.values()) + 1,
            compasses=_integers(self._places[part.flag] for part in compasses),
            rates=_integers(rates),
            prior_mean=priors_[0],
            prior=priors_[1],
            gap=np.zeros(space.size),
            covariance_at=spans["covariance"].start,
            constants=density_constants(max(len(s.channels) for s in model.sources) + 1),
            ranges=multilateration.Ranges(
                latest=belief[spans["ranges"]].reshape(-1, multilateration.Range.SIZE),
                weights=np.zeros(multilateration.ANCHORS),
                places=np.zeros((multilateration.MOST_PLACES, multilateration.Place.SIZE)),
            ),
            ranges_heard=RangesHeard.over(belief[spans["ranges_heard"]]),
            **{name: getattr(model.body, name) for name in ("x", "y", "heading")},
        )

    def _witness(self, index: int) -> Witness:
        source = self._model.sources[index]
        slots, suspects = self._slots(source), self._suspects(source)
        groups, names = [group for group, _ in slots], groups_of(source.settings)
        vital = [part for part in suspects if part.name in ("gyro", "all")] or suspects
        channels = zip(source.settings["channels"].values(), source.reads_rate, strict=True)
        rates = {channel["group"]: is_rate for channel, is_rate in channels}
        conditional = self._conditional_groups(source)
        scales = [t for t in source.terms if t.effect == SCALE and t.is_added and suspects]
        rules = zip(source.settings["start"], source.starts, strict=True)

        def memory(name: str) -> Vector:
            return self._belief[self._spans[f"{source.key} {name}"]]

        return Witness(
            index=index,
            may_step=self._may_step(source),
            slot_of=_integers(map(groups.index, names)),
            landmarks=_integers(map(groups.count, names)),
            flags=_integers(flag for _, flag in slots),
            suspects=_integers(self._places[part.flag] for part in suspects),
            doubts=_integers(self._places[part.flag] for part in vital if not part.table),
            reads_rate=_integers(rates.get(group, False) for group in groups),
            is_conditional=_integers(group in conditional for group in groups),
            seen=_integers(source.observe.states_from(0)),
            terms=_integers(self._constant_terms(source)),
            scales=_integers(p for term in scales for p in term.places),
            is_imu=source.settings["reports"]["device"] == "imu",
            restarts=_integers(flag for name, (flag, _) in rules if name.endswith("level")),
            habits=Habits.over(memory("habits")),
            scores=memory("scores").reshape(-1, Score.SIZE),
            scores_at=8 * self._spans[f"{source.key} scores"].start,
            alarms=memory("alarms").reshape(-1, Alarm.SIZE),
            bars=memory("bars"),
            evidence=memory("evidence"),
            lending=memory("lending").reshape(-1, Lending.SIZE),
        )

    def habits(self, source: int) -> Habits:
        """What the leader remembers of a source."""
        return self.witnesses[source].habits

    def header(self, belief: Vector) -> Header:
        """That of any belief."""
        return Header.over(belief[self._spans["header"]])

    def faults(self, belief: Vector) -> Faults:
        """What any belief says of the sensors."""
        space, names = self._model.space, [source.name for source in self._model.sources]
        chances = iter(belief[self._spans["chances"]].clip(0, 1).tolist())
        sensors = dict(zip(names, chances, strict=False))
        next(chances)  # That it stands.
        mistakes = {mistake.flag: next(chances) for mistake in space.mistakes}
        parts = {part: next(chances) for part in space.parts}
        since = ((part.source, belief[self._places[part.flag]]) for part in space.parts)
        seconds = {name: float(belief[space.size] + 1 - flag) for name, flag in since if flag}
        evidence = {
            s.name: belief[self._spans[f"{s.key} evidence"]][0] for s in self._model.sources
        }
        confirmed = {name for name in names if evidence[name] > -math.log(priors.FALSE_FINDING)}
        is_early = self.header(belief).phase == Phase.SUDDEN
        return Faults(
            sensors, parts, mistakes, next(chances), seconds, set() if is_early else confirmed
        )
