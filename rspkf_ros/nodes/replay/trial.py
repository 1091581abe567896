"""One bag as a test of a running filter: play it, and score what comes back."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rspkf_ros.analysis.predictions import in_outages
from rspkf_ros.analysis.replay.collector import Collector
from rspkf_ros.analysis.replay.outcome import (
    Outcome,
    broken_limits,
    count_since,
    latency_figures,
    leg_figures,
)
from rspkf_ros.analysis.replay.replay_keys import REPLAY
from rspkf_ros.analysis.replay.suggested_limits import LIMITS, Expectation, read_expectation
from rspkf_ros.analysis.replay.unwarned import list_warnings, wrong_seconds
from rspkf_ros.analysis.scores import score
from rspkf_ros.analysis.truth import Truth, load_truth
from rspkf_ros.bags.playback import read_static
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.fusion.inputs.frames import Frames
from rspkf_ros.fusion.outputs.output_encoder import COVARIANCE, ODOMETRY, STATE, TYPES
from rspkf_ros.fusion.state.leg_start import START_TOPIC
from rspkf_ros.model.space import StateSpace
from rspkf_ros.nodes.interfaces import schema_of
from rspkf_ros.nodes.replay.filter_link import FilterLink
from rspkf_ros.nodes.replay.player import Player

_PROGRESS_PERIOD = 10.0
_NOT_COUNTED = ("/tf_static", START_TOPIC)
_NEED_TRUTH = ("truth", *LIMITS, "max_nees", "max_unwarned")
_OWN_SCORE = (*LIMITS, "truth", "align", "offset", "duration", "reset", "lockstep")
_UNSCORED = "%s: no estimate came near %d samples of the truth. 'rspkf eval' scores those too."
_log = logging.getLogger("rspkf")


class Trial:
    """`on_state` gets the stamp and the mean of every estimate."""

    def __init__(
        self,
        link: FilterLink,
        settings: Mapping[str, Any],
        on_state: Callable[[int, Sequence[float]], None],
    ) -> None:
        self._link, self._settings, self._on_state = link, settings, on_state
        self.space = StateSpace.of_names(**link.about["space"])

    def run(self, path: Path) -> Outcome:
        """A bag that cannot be played gives an outcome with an error."""
        outcome, began = Outcome(str(path)), time.monotonic()
        try:
            with Bag(path) as bag:
                self._play(bag, outcome)
        except RspkfError as error:
            outcome.error = str(error)
        outcome.seconds = time.monotonic() - began
        return outcome

    def _play(self, bag: Bag, outcome: Outcome) -> None:
        expected = self._expectation(bag)
        truth, outcome.limits = self._truth(bag, expected), expected.limits
        schema = schema_of(TYPES[topic] for topic in (STATE, COVARIANCE, ODOMETRY))
        collector = Collector(schema, self.space.n, truth.stamps.tolist() if truth else [])

        def on_output(topic: str, raw: bytes) -> None:
            stamp, values = collector.add(topic, raw)
            if topic == STATE:
                self._on_state(stamp, values)

        settings = self._settings
        # Asking takes time, which a paced replay should not lose unless it must.
        watch = bool(truth) and (settings["lockstep"] or settings["max_unwarned"] is not None)
        player = Player(self._link, bag, settings, on_output, watch)
        player.play(_progress(bag))
        outcome.sent = sum(n for topic, n in player.sent.items() if topic not in _NOT_COUNTED)
        outcome.estimates, outcome.lost = player.heard[STATE], player.lost
        outcome.latency = latency_figures(player.latencies)
        outcome.warnings = list_warnings(player.warnings)
        _add_health(outcome, player.before, player.after)
        outcome.failures += _unused_topics(bag, expected, outcome, player.after)
        if truth and outcome.estimates:
            frames, track = Frames(), collector.track(not truth.states, player.after["datum"])
            read_static(frames, bag)
            lever = truth.lever(frames, self._link.about["base"])
            errors = score(self.space, track, truth, self._settings["align"], lever)
            if missed := len(in_outages(track.stamps, truth.stamps, track.stamps[-1])):
                _log.warning(_UNSCORED, bag.path, missed)
            outcome.scores = {name: found.summary() for name, found in errors.items()}
            first = next(iter(errors.values()))
            outcome.rmse, outcome.nees = first.rmse, first.nees
            figures = next(iter(outcome.scores.values()))
            outcome.max_error, outcome.deviation = figures["max"], figures["deviation"]
            outcome.legs = leg_figures(first, player.leg_starts)
            above = settings["wrong_above"]
            wrong, unwarned = wrong_seconds(first, player.warnings, above, expected.faulty)
            outcome.wrong_seconds, outcome.unwarned_seconds = wrong, unwarned if watch else None
        outcome.failures += broken_limits(outcome, self._settings)

    def _expectation(self, bag: Bag) -> Expectation:
        """The bag's limits are for its whole length, its own truth, and a filter that is reset."""
        settings, expected = self._settings, read_expectation(bag)
        sources = self._link.about["sources"]
        for name in (name for name in settings["faulty"] if name not in sources):
            raise RspkfError(f"faulty: there is no sensor '{name}'. {suggest(name, sources)}")
        faulty = settings["faulty"] or expected.faulty
        if not settings["suggested_limits"]:
            return Expectation({}, faulty=faulty)
        is_changed = any(settings[key] != REPLAY[key].default for key in _OWN_SCORE)
        is_changed |= bool(settings["states"]) and self._state_names() != list(expected.states)
        if is_changed and expected.limits:
            _log.info("%s: its suggested limits give way to your settings.", bag.path)
        return expected._replace(limits={} if is_changed else expected.limits, faulty=faulty)

    def _state_names(self) -> list[str]:
        places = self.space.places
        for name in (name for name in self._settings["states"] if name not in places):
            raise RspkfError(f"states: '{name}' is not a state. {suggest(name, places)}")
        return [self.space.names[i] for name in self._settings["states"] for i in places[name]]

    def _truth(self, bag: Bag, expected: Expectation) -> Truth | None:
        settings = self._settings
        needed = any(settings[key] is not None for key in _NEED_TRUTH)
        if not (needed or bag.find(TRUTH_TOPIC)):
            return None
        try:
            truth = load_truth(bag, settings["truth"] or TRUTH_TOPIC, settings["truth_mount"])
        except RspkfError as error:
            raise RspkfError(f"No truth to score by. {error} See the parameter 'truth'.") from None
        usual = expected.states if expected.limits else self._link.about["scored"]
        names = self._state_names()
        if not (names or set(usual) <= truth.states.keys()):
            return truth
        names = names or list(usual)
        for name in (name for name in names if name not in truth.states):
            raise RspkfError(f"states: {truth.label} holds no state '{name}'. Leave it out.")
        return replace(truth, states={name: truth.states[name] for name in names})


def _progress(bag: Bag) -> Callable[[int], None]:
    due = time.monotonic() + _PROGRESS_PERIOD

    def tell(stamp: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + _PROGRESS_PERIOD
            seconds, length = (stamp - bag.start) / 1e9, (bag.end - bag.start) / 1e9
            _log.info("%s: at %.0f s of %.0f.", bag.path, seconds, length)

    return tell


def _unused_topics(
    bag: Bag, expected: Expectation, outcome: Outcome, status: dict[str, Any]
) -> list[str]:
    """A filter that has lost a sensor may still do well on a bag in which that one misleads."""
    sources = status["sources"].items()
    used = {bag.find(one["topic"]) for name, one in sources if "used" in outcome.sources[name]}
    return [
        f"The filter used nothing on {topic}, unlike the model that the bag was drawn for. If that "
        "is meant, draw the bag again."
        for topic in (expected.topics if expected.limits else ())
        if topic not in used
    ]


def _add_health(outcome: Outcome, before: dict[str, Any], after: dict[str, Any]) -> None:
    """What the filter says of itself. These failures need no limit."""
    outcome.events = count_since(before["events"], after["events"])
    outcome.failures += [text for event, text in after["errors"].items() if event in outcome.events]
    for name, source in after["sources"].items():
        counts = count_since(before["sources"][name]["counts"], source["counts"])
        outcome.sources[name] = counts
        if "used" not in counts and counts.keys() - {"skipped"}:
            outcome.failures.append(f"{name}: no message was used. {source['advice']}")
    if not outcome.estimates:
        outcome.failures.append("The filter published no estimate. See its log.")
