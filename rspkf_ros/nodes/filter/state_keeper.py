"""When the node's `state_file` is restored and saved, and when it is left alone."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import numpy as np

from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.state.overrides import pose_states
from rspkf_ros.fusion.state.saved_state import (
    SavedState,
    describe_state,
    read_state,
    restore_state,
    write_state,
)
from rspkf_ros.fusion.state.unseen_motion import was_moving, widen
from rspkf_ros.health.levels import WARN
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.parameters.limits import PLACED_VARIANCE

POLL_PERIOD = 0.2
"""Seconds for which the file may still claim a clean exit, once the filter has gone on."""

_log = logging.getLogger("rspkf")


def _knows_nothing(estimator: MonitoredEstimator) -> bool:
    """Whether the filter is at its prior, or still waits for a first position."""
    model, covariance = estimator.model, estimator.estimate.covariance
    place = [state for state, row in pose_states(model).items() if row < 2]
    is_unplaced = (covariance[place, place] > PLACED_VARIANCE).any()
    return bool(is_unplaced) or np.array_equal(covariance, model.initial_covariance)


class StateKeeper:
    """It replaces only the state that it restored or wrote. A thread does the writing."""

    def __init__(self, path: Path, owner: str, period: float) -> None:
        self.path, self._owner, self._period = path, owner, period
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None
        self._in_file: SavedState | None = None
        self._restored: SavedState | None = None
        self._due = 0.0

    def restore(self, estimator: MonitoredEstimator) -> None:
        """Start from the file, if there is one."""
        self._in_file, self._due = None, 0.0
        if not self.path.exists():
            _log.info("There is no %s yet, so the state starts from the prior.", self.path)
            return
        self._in_file = saved = restore_state(estimator, self.path, self._owner)
        age = time.time() - saved.get("saved_at", self.path.stat().st_mtime)
        when = f"{timedelta(seconds=round(age))} ago" if age >= 0 else "ahead of this clock"
        text = f"Restored the state from {self.path}, saved {when}."
        if saved.get("running") or was_moving(saved):
            widen(estimator, saved, age)
            cause = "the exit was not clean" if saved.get("running") else "the robot was moving"
            _log.warning("%s Its covariance is widened, since %s.", text, cause)
        else:
            _log.info("%s", text)
        self._restored = describe_state(estimator)

    def poll(self, estimator: MonitoredEstimator) -> None:
        """Begin a save if one is due. It never waits for the disk."""
        if self._writing and self._writing.done():
            writing, self._writing = self._writing, None
            try:
                writing.result()
            except RspkfError as error:
                estimator.health.note("failed_saves", WARN, f"The state is not saved. {error}")
        if not self._writing and time.monotonic() >= self._due and self._has_news(estimator):
            self._due = time.monotonic() + self._period
            self._writing = self._submit(estimator, running=True)

    def save_now(self, estimator: MonitoredEstimator, is_active: bool) -> None:
        """On request."""
        if _knows_nothing(estimator) and self.path.exists():
            raise RspkfError(f"The filter knows nothing yet. To start afresh, delete {self.path}.")
        self._submit(estimator, running=is_active and self._period > 0).result()

    def save_last(self, estimator: MonitoredEstimator) -> None:
        """As the filter stops. A failure is only logged, so that it does stop."""
        self._due = 0.0
        try:
            if self._has_news(estimator):
                self._submit(estimator, running=False).result()
                _log.info("Saved the state to %s.", self.path)
        except RspkfError as error:
            _log.error("The state is not saved. %s", error)

    def _has_news(self, estimator: MonitoredEstimator) -> bool:
        is_replay = estimator.health.events["leg_starts"] > 0
        if not self._period or is_replay or _knows_nothing(estimator):
            return False
        return self._restored is None or describe_state(estimator) != self._restored

    def _submit(self, estimator: MonitoredEstimator, running: bool) -> Future[None]:
        marks = {"owner": self._owner, "saved_at": time.time(), "running": running}
        self._restored = None
        return self._writer.submit(self._write, describe_state(estimator) | marks)

    def _write(self, saved: SavedState) -> None:
        if self.path.exists() and read_state(self.path, self._owner) != self._in_file:
            raise RspkfError(
                f"{self.path} holds a state that this node has not read. Restart the node to "
                "restore it, or move the file away."
            )
        write_state(saved, self.path)
        self._in_file = saved
