"""Filter a recording, to find where its start-up ends and which readings follow."""

from rspkf_ros.adversary.routes.schedule import counted_sources
from rspkf_ros.adversary.routes.start_up import is_placed, is_searching, needs_start_up, rules_fired
from rspkf_ros.bags.playback import play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.inputs.message_reader import Reading
from rspkf_ros.fusion.statuses import STATUSES, Status
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

_CLOCKS_SETTLE = 5 * 10**9  # Nanoseconds within which a moved clock is part of the start-up.


class RouteReader:
    """Reads no further than it must to hold `steps` stamps of the sensors.

    A route that is `whole` keeps the start-up, but for the time in which the clocks settle.
    """

    def __init__(self, model: Model, bag: Bag, steps: int | None, whole: bool = False) -> None:
        self.warnings: list[str] = []
        self._is_whole = whole
        if not self._read(model, bag, steps, await_search=True) and self._was_placed:
            self._read(model, bag, steps, await_search=False)
            self.warnings.append(
                f"The filter never finds its heading in {bag.path}, so the attack starts without. "
                "A recording in which the robot drives further would tell more."
            )

    def _read(self, model: Model, bag: Bag, steps: int | None, await_search: bool) -> bool:
        """False if the start-up never ended."""
        self.estimator = estimator = MonitoredEstimator(model)
        self.heard: list[tuple[Reading, int]] = []
        """The readings after the start-up, each with the last arrival of its source."""
        self.start: Vector | None = None
        """The belief before them, unless that is the prior."""
        self.origin = 0
        """The stamp at which the recording begins."""
        self._stamps, self._begun, self._was_placed = set[int](), 0, False
        counted = {model.sources[index].name for index in counted_sources(model)}
        sources, history = estimator.health.sources, model.settings["time"]["history"] * 1e9
        estimator.on_reading = lambda r: self.heard.append((r, sources[r.source].arrival))
        starting = needs_start_up(model) and not self._is_whole
        fired, clock = 0, (estimator.restarts, 0)
        enough, taken, newest = None, 0, 0
        for estimate in play(estimator, bag):
            if not estimator.begun:
                continue
            if clock != (clock := (estimator.restarts, estimator.shifted)):
                if not starting and newest - self._begun > _CLOCKS_SETTLE:
                    del self.heard[taken:]
                    text = f"Time jumps in {bag.path} after {(newest - self.origin) / 1e9:.1f} s."
                    self.warnings += [f"{text} The route ends there."] * (enough is None)
                    break
                starting, self.origin = True, self.origin + estimate.stamp - newest
            taken, newest = len(self.heard), estimate.stamp
            if not self._begun:
                self.origin = self._begun = newest
            has_fired = fired != (fired := rules_fired(model, estimate.belief))
            if (has_fired and not self._is_whole) or starting:
                self._was_placed |= (placed := is_placed(estimate))
                starting = not placed or (await_search and is_searching(model, estimate.belief))
                starting &= not self._is_whole
                self._begin(estimate)
                enough = None
            elif self.start is not None and newest == self._begun:
                self._begin(estimate)
            elif estimate.source in counted and estimate.status == STATUSES[Status.USED]:
                self._stamps.add(newest)
                if enough is None and len(self._stamps) == steps:
                    enough = newest + history
            if enough is not None and newest > enough:
                break
        if not estimator.begun and not any(sum(source.counts) for source in sources):
            raise RspkfError(f"{bag.path} has no message on the model's topics. Give another bag.")
        if self.start is not None:
            self.heard = [pair for pair in self.heard if pair[0].stamp > self._begun]
        return not starting

    def _begin(self, estimate: Estimate) -> None:
        self.start, self._begun = estimate.belief, estimate.stamp
        self.heard.clear()
        self._stamps.clear()
