"""The filter from Python, with no ROS installed."""

from collections.abc import Iterator
from pathlib import Path

from rspkf_ros.analysis.smoothing.smoother import smooth
from rspkf_ros.bags.playback import play, with_bag_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.model.model import Model, load_model


def run_bag(model: Model | str | Path, bag: str | Path) -> Iterator[Estimate]:
    """The estimate after each message of a recording, as `rspkf run` writes them."""
    model = model if isinstance(model, Model) else load_model(model)
    with Bag(bag) as opened:
        yield from play(MonitoredEstimator(with_bag_types(model, opened)), opened)


def smooth_bag(model: Model | str | Path, bag: str | Path) -> Iterator[Estimate]:
    """Like `run_bag`, but in order of stamp, and each estimate uses the whole recording."""
    model = model if isinstance(model, Model) else load_model(model)
    with Bag(bag) as opened:
        yield from smooth(MonitoredEstimator(with_bag_types(model, opened)), opened)
