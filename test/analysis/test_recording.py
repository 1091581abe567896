"""A recorded run takes little memory, and is scored as if all of it were kept."""

import tracemalloc

import numpy as np
import pytest
from builders import fix, odometry
from numpy.testing import assert_array_equal

from benchmarks.rover import TYPES, Rover, write_bag
from rspkf_ros import Estimator, load_model, run_bag
from rspkf_ros.analysis import recording
from rspkf_ros.analysis.drafting.signals import read_signal
from rspkf_ros.analysis.evaluation.assessment import assess
from rspkf_ros.analysis.recording import make_track, record
from rspkf_ros.analysis.scores import score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.playback import play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.inputs.packed_readings import pack_readings

MODEL = load_model(Rover().settings())


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(recording, "_MOST_DRAWN", 100)


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    return [Rover(seconds=seconds).write_bag(folder / str(seconds)) for seconds in (60, 120)]


@pytest.mark.parametrize(
    ("work", "most"),
    [
        (lambda bag: assess(record(MODEL, bag), read_topic(bag)), 1400),
        (lambda bag: read_signal(bag, "/imu"), 250),
    ],
    ids=["scores", "signals"],
)
def test_bytes_for_each_further_message(bags, work, most):
    peaks, counts = [], []
    for path in (bags[0], *bags):  # The first run compiles.
        with Bag(path) as bag:
            if counts:
                tracemalloc.start()
            work(bag)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            counts.append(sum(topic.count for topic in bag.topics.values()))
    assert 0 < (peaks[2] - peaks[1]) / (counts[2] - counts[1]) < most


def test_few_points_are_drawn_and_all_are_scored(tmp_path):
    """The first fix comes late, and just after a sample of the truth."""
    messages = [(k / 50, "odom", odometry(1000 + k / 50, 1.0)) for k in range(1500)]
    messages += [(t, "fix", fix(1000 + t, t - 3.05, 0)) for t in np.arange(3.05, 30, 0.5)]
    messages += [(k / 5, "ground_truth", {"point": {"x": k / 5 - 3.05}}) for k in range(150)]
    types = TYPES | {"fix": "sensor_msgs/msg/NavSatFix"}
    path = write_bag(tmp_path / "bag", types, sorted(messages, key=lambda one: one[0]))
    sensors = {
        "odom": {"kind": "odometry", "topic": "odom"},
        "fix": {"kind": "fix", "topic": "fix"},
    }
    model = load_model({"preset": "planar", "sensors": sensors})
    with Bag(path) as bag:
        run, truth = record(model, bag), read_topic(bag)
    beliefs = {estimate.stamp: estimate.belief for estimate in run_bag(model, path)}
    whole = make_track(run.estimator, np.array(list(beliefs)), np.array(list(beliefs.values())))
    found = assess(run, truth)
    assert found.figures["errors"] == {
        name: errors.summary() for name, errors in score(model.space, whole, truth).items()
    }
    assert len(found.track.stamps) == 100
    assert_array_equal(found.track.stamps[[0, -1]], whole.stamps[[0, -1]])


def test_thinned_beliefs_keep_their_stamps(bags, monkeypatch):
    monkeypatch.setattr(recording, "_MOST_NUMBERS", 50_000)
    beliefs = {estimate.stamp: estimate.belief for estimate in run_bag(MODEL, bags[0])}
    with Bag(bags[0]) as bag:
        run = record(MODEL, bag)
    assert 25_000 <= run.beliefs[:].size <= 50_000
    assert_array_equal(list(run.beliefs), [beliefs[stamp] for stamp in run.stamps])


def test_late_readings_are_packed_in_order_of_stamp(bags):
    estimator, heard = Estimator(MODEL.changed({"sensors.position.delay": 0.2})), []
    estimator.on_reading = heard.append
    with Bag(bags[0]) as bag:
        list(play(estimator, bag))
        found = record(estimator.model, bag).packed
    for column, expected in zip(found, pack_readings(heard), strict=True):
        assert_array_equal(column, expected, strict=True)
