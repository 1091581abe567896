"""What each step of tuning costs, in processor seconds of the benchmark machine.

They are counted from the model's size. A clock would make results differ from run to run, so it
only stops a search that overruns.
"""

from typing import Any

import numpy as np

from rspkf_ros.analysis.recording import Recording
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model

BUDGET = 40.0
START_UP = 2.0
"""To import the package, load its machine code, open the bag and write the file."""
FEWEST_MESSAGES = 2000
"""Less would tell nothing, so this many are read and fitted whatever the budget."""

_BUILDING = 0.04  # To check and compile a model, for each of its states.
_DECODING = 60e-6  # To take a message from the bag, and to watch its health.
_SAMPLES = 200  # Of a run's beliefs, to see for how long a search ran.
_READING_SHARE = 0.25  # Of the budget. The rest is for trials.


def _filtering(model: Model, steps: Any, values: Any) -> Any:
    """For a message of so many values, which takes so many process steps to reach."""
    n, points = model.rule.points.shape
    each = 0.5 + n * n * points / 3000 + model.space.size**2 / 300
    return 1e-6 * ((steps + np.minimum(values, 1) + values / 2) * each + values + values**3 / 2000)


def _steps(model: Model, seconds: Any) -> Any:
    return np.ceil(seconds / (model.process.period or model.process.max_step) - 1e-6)


def building(model: Model) -> float:
    """To make a changed model ready to run."""
    return _BUILDING * model.space.n


def passing(recording: Recording) -> Vector:
    """To filter and grade the readings up to each one."""
    model, packed, messages = recording.estimator.model, recording.packed, recording.messages
    heard = np.bincount(messages["source"], minlength=len(model.sources))
    values = np.bincount(messages["source"], messages["values"], len(heard)) / heard.clip(1)
    steps = _steps(model, np.diff(packed.stamps, prepend=packed.stamps[0]) / 1e9)
    # While there are rival stories, each message goes through a bank of filters.
    rows = np.linspace(0, len(recording.stamps) - 1, _SAMPLES).astype(int)
    counts = np.array([recording.estimator.rivals(belief) for belief in recording.beliefs[rows]])
    filters = np.interp(packed.stamps, recording.stamps[rows], counts.clip(1))
    return np.cumsum(filters * _filtering(model, steps, values[packed.sources]))


def reading(recording: Recording) -> float:
    """To build a model, and run it over these messages from the bag."""
    decoding = _DECODING * len(recording.messages)
    return building(recording.estimator.model) + decoding + passing(recording)[-1]


def most_messages(model: Model, budget: float, interval: float) -> int:
    """How many to read from a bag whose messages lie this many seconds apart."""
    widest = max(len(source.channels) for source in model.sources)
    each = _DECODING + _filtering(model, _steps(model, interval), widest)
    return max(int(min(_READING_SHARE * (budget - START_UP) / each, 2**62)), FEWEST_MESSAGES)
