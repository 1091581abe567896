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
        truth = self._truth(bag)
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
            outcome.legs = leg_figures(first, player.leg_starts)
            wrong, unwarned = wrong_seconds(first, player.warnings, settings["wrong_above"])
            outcome.wrong_seconds, outcome.unwarned_seconds = wrong, unwarned if watch else None
        outcome.failures += broken_limits(outcome, self._settings)

    def _truth(self, bag: Bag) -> Truth | None:
        settings = self._settings
        needed = any(
            settings[key] is not None for key in ("truth", "max_rmse", "max_nees", "max_unwarned")
        )
        if not (needed or bag.find(TRUTH_TOPIC)):
            return None
        try:
            truth = load_truth(bag, settings["truth"] or TRUTH_TOPIC, settings["truth_mount"])
        except RspkfError as error:
            raise RspkfError(f"No truth to score by. {error} See the parameter 'truth'.") from None
        if not settings["states"]:
            return truth
        places = self.space.places
        for name in (name for name in settings["states"] if name not in places):
            raise RspkfError(f"states: '{name}' is not a state. {suggest(name, places)}")
        names = [self.space.names[i] for name in settings["states"] for i in places[name]]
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
