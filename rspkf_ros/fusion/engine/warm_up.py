"""Fill a cold cache with all that an `Estimator` calls, on two cores."""

import functools
import logging
import subprocess
from typing import Any

import numpy as np

from rspkf_ros.core.manifold import replace_states
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter
from rspkf_ros.fusion.engine import cycle, filter_step, stacking, usual_message
from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors import motion_noise, sensor_noise
from rspkf_ros.fusion.hypotheses import likelihood, mixture, review
from rspkf_ros.fusion.inputs import known_shape
from rspkf_ros.fusion.outputs import output_values
from rspkf_ros.fusion.timing import clocks, timeline
from rspkf_ros.jit import toolchain
from rspkf_ros.jit.cache import cache_folder, turn_to_compile
from rspkf_ros.jit.child_process import running
from rspkf_ros.jit.compiler import compile_ahead, entry_point, is_cached

_Calls = list[tuple[Any, tuple[Any, ...]]]

_ENTRIES: _Calls = [
    (usual_message.take_usual, (usual_message.Stages, known_shape.Shape, b"", 0)),
    (cycle.process_reading, (RuntimeRecord, 0, np.zeros(1), 0, 0)),
    (known_shape.gather, (known_shape.Shape, b"", 0)),
    (clocks.stays_in_bucket, (clocks.Buckets, 0, 0, 0)),
    (timeline.follows, (timeline.Order, 0, 0, 0)),
    (timeline.is_early, (timeline.Order, 0, 0)),
    (filter_step.advance, (RuntimeRecord, 0)),
    (review.close, (RuntimeRecord,)),
    (replace_states, (SigmaPointFilter, np.zeros(1), np.zeros(1))),
    (output_values.describe, (output_values.Workspace, np.zeros(1), 0, np.zeros(1))),
    (output_values.describe_acceleration, (output_values.Workspace, np.zeros(1), 0)),
]

_SECOND_HALF: _Calls = [
    (stacking.stack, (RuntimeRecord, SensorRecord, 0, True)),
    (motion_noise.adapt, (RuntimeRecord, SensorRecord)),
    (sensor_noise.learn_sensor_noise, (RuntimeRecord, SensorRecord)),
    (filter_step.update, (RuntimeRecord,)),
    (likelihood.end_message, (RuntimeRecord, SensorRecord, 0)),
    (mixture.publish, (RuntimeRecord,)),
]
"""What `process` comes to late. The other core has put it in the cache by then."""


def is_cold() -> bool:
    """Whether an `Estimator` would have to compile something."""
    return not all(is_cached(function, *example) for function, example in _ENTRIES)


def _compile_entries() -> None:
    logging.disable()  # The parent meets the same troubles, and tells of them once.
    for function, example in _ENTRIES:
        entry_point(function, *example)


def _compile_second_half() -> None:
    for function, example in _SECOND_HALF:
        compile_ahead(function, *example)


def fill_cache() -> None:
    """In child processes. Whatever fails there fails again, and is told, when it is needed."""
    if not (is_cold() and toolchain.installed() and (folder := cache_folder())):
        return
    quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with turn_to_compile(folder):
        if is_cold():
            with running(_compile_entries) as main, running(_compile_second_half, **quiet):
                main.wait()


warm_up = functools.cache(fill_cache)
"""The same, once in a process."""
