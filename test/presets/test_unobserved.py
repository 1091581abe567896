"""Under every preset, a pose that no sensor observes is never learnt, and never runs away."""

import itertools
import os
import zlib

import numpy as np
import pytest
from builders import diagonal, xyz

from benchmarks.simulator import DATUM, EPOCH, STEP, Drive, header
from rspkf_ros import Estimator, load_model
from rspkf_ros.core.manifold import MAX_ANGLE_VARIANCE, widest_angle
from rspkf_ros.fusion.outputs.output_layout import POSE_COVARIANCE
from rspkf_ros.presets.robots import PRESETS

AXES = ("x", "y", "z", "roll", "pitch", "heading")
ANCHOR = [6.0, -9.0]
SEES = {  # An anchor leaves the turn about itself unobserved.
    "wheels": "",
    "gyro": "",
    "tilt": "",
    "compass": "heading",
    "doppler": "heading",
    "depth": "z",
    "anchor": "x y",
    "fix": "x y heading",
}
OFFERED = {
    "planar": ("wheels", "gyro", "compass", "doppler", "anchor"),
    "kinematic": ("wheels", "gyro", "tilt", "compass", "doppler", "depth", "anchor", "fix"),
    "inertial": ("wheels", "tilt", "compass", "doppler", "depth", "anchor", "fix"),
    "attitude": ("tilt",),
}
DRIVEN = ("inertial", "attitude")  # These have their IMU too.
TOLERANCES = {"default": None, "tenfold": "0.1*min(interval, 1)**2"}
SETTLED = 0.3  # Seconds, by which the start rules have set the states.


def sensor_sets(preset):
    """All that leave some direction unobserved."""
    offered = OFFERED[preset]
    sizes = range(preset not in DRIVEN, len(offered) + 1)
    sets = (names for size in sizes for names in itertools.combinations(offered, size))
    return [names for names in sets if directions(preset, names)]


def directions(preset, names):
    pose = {"planar": "x y heading", "attitude": "heading"}.get(preset, "x y z heading").split()
    return [name for name in pose if not any(name in SEES[sensor].split() for sensor in names)]


def readings(drive, name, preset):
    """A sensor's options and its messages."""
    if name in ("gyro", "tilt", "imu"):
        uses = {"gyro": "vyaw" if preset == "planar" else "vroll vpitch vyaw", "tilt": "roll pitch"}
        biases = [0.003, -0.002, 0.004, 0.05, -0.1, 0.1]
        messages = drive.imu(name, 50, [0.01, 0.2, 0.02], biases=biases, integrates=name == "imu")
        return {"kind": "imu"} | ({"use": uses[name]} if name in uses else {}), messages
    if name == "wheels":
        use = {"planar": "vx vyaw", "kinematic": "vx vy vz vyaw"}.get(preset, "vx vy vz")
        return {"kind": "twist", "use": use}, drive.wheels(name, 10, 0.03)
    if name == "anchor":
        return {"kind": "range", "anchor": ANCHOR}, drive.ranges(name, 5, 0.1, {"": ANCHOR})
    if name == "fix":
        return {"kind": "fix", "use": "x y"}, drive.fixes(name, 2, 0.25 * np.eye(3))
    if name == "compass":
        return {"kind": "imu", "use": "yaw"}, drive.imu(name, 5, [0.01, 0.2, 0.05])
    if name == "depth":
        return {"kind": "pose", "use": "z"}, drive.poses(name, 2, 0.01 * np.eye(6))
    ticks = np.arange(0, round(drive.seconds / STEP), 40)
    speeds = drive.attitude[ticks].apply(drive.velocity[ticks])
    speeds += drive.random.normal(0, 0.1, speeds.shape)
    twists = [{"linear": xyz(*speed), "angular": xyz(0.0)} for speed in speeds.tolist()]
    messages = [
        (t, name, {"header": header(t), "twist": {"twist": twist, "covariance": diagonal(0.01, 6)}})
        for t, twist in zip(drive.times[ticks].tolist(), twists, strict=True)
    ]
    return {"kind": "twist", "axes": "world", "use": "vx vy"}, messages


def symmetry(direction, state):
    """How each state changes when the whole drive is shifted, or turned about the anchor."""
    if direction != "heading":
        return [float(name == direction) for name in state]
    change = {"yaw": 1.0, "attitude_z": 1.0}
    for x, y, (east, north) in (
        ("x", "y", ANCHOR),
        ("world_vx", "world_vy", (0, 0)),
        ("sway_x", "sway_y", (0, 0)),
    ):
        change |= {x: north - state[y], y: state[x] - east} if x in state else {}
    return [change.get(name, 0.0) for name in state]


def case(preset, names, tolerance):
    """A model whose pose starts known to 0.2 m or rad, and a drive with a stop."""
    seed = zlib.crc32(repr((preset, names)).encode())
    drive = Drive(seed, seconds=15, speed=3.0, stops=((8.0, 10.0),), turn_noise=0.05)
    made = {name: readings(drive, name, preset) for name in ("imu",) * (preset in DRIVEN) + names}
    *place, _ = directions(preset, ())
    heading = "yaw" if preset == "planar" else "attitude_z"
    settings = {
        "preset": preset,
        "datum": DATUM,
        "initial.mean": dict.fromkeys(place, 0.0),
        "initial.variance": dict.fromkeys([*place, heading], 0.04),
        "sensors": {name: {"topic": name, **options} for name, (options, _) in made.items()},
        "body": {"search": False},
        "filter": {"tolerance": tolerance} if tolerance else {},
    }
    records = [record for _, messages in made.values() for record in messages]
    return load_model(settings), sorted(records, key=lambda record: record[0])


def follow(filter_, records, unobserved):
    """For each direction: the most that its information ever rose by, as a factor, and the same
    for all that the updates added to its variance, beyond what the process had predicted."""
    information, growth, f = [], [], filter_.runtime.filter
    parts = [POSE_COVARIANCE.start + 7 * AXES.index(name) for name in unobserved]
    for time, topic, message in records:
        predicted = filter_.outputs(EPOCH * 10**9 + round(time * 1e9))[parts]
        filter_.process(topic, message)
        if time < SETTLED:
            continue
        growth.append(filter_.outputs()[parts] / predicted)
        # An angle that may be anywhere is held at that variance, which is no learning.
        if widest_angle(f) < 0.9 * MAX_ANGLE_VARIANCE or not information:
            along = np.array([symmetry(name, filter_.estimate.state) for name in unobserved])
            along = np.pad(along, [(0, 0), (0, f.n - f.own)])  # No term moves with the drive.
            information.append(
                np.diag(along @ np.linalg.solve(f.covariance[: f.n, : f.n], along.T))
            )
    gained = information / np.minimum.accumulate(information)
    return gained.max(), np.cumprod(growth, axis=0).max()


def holds_every_angle(preset, names):
    """Else an angle's rate walks freely, and within a second no Gaussian describes the pose."""
    if preset in DRIVEN or "gyro" in names:
        return True
    has_heading = "wheels" in names or "compass" in names
    return has_heading and (preset == "planar" or "tilt" in names)


def table():
    """Each sensor alone or beside the wheels and the gyro. All sets under RSPKF_WHOLE_TABLE=1."""
    for preset in OFFERED:
        usual = {"wheels", "gyro"} & set(OFFERED[preset])
        for names in sensor_sets(preset):
            is_quick = len(names) < 2 or (usual <= set(names) and len(set(names) - usual) < 2)
            if is_quick or os.environ.get("RSPKF_WHOLE_TABLE"):
                yield pytest.param(preset, names, id="-".join((preset, *names)))


def test_every_preset_is_tried():
    assert OFFERED.keys() == PRESETS.keys()


@pytest.mark.parametrize("tolerance", TOLERANCES.values(), ids=TOLERANCES)
@pytest.mark.parametrize(("preset", "names"), list(table()))
def test_it_gains_no_information_and_grows_only_by_its_process(preset, names, tolerance):
    model, records = case(preset, names, tolerance)
    unobserved = directions(preset, names)
    filter_ = Estimator(model)
    filter_.runtime.record.bank.weighs_faults = False  # A rival story may add noise of its own.
    gained, grown = follow(filter_, records, unobserved)
    # In `map` an update may correct any state, so the tolerance may hand some of that back.
    assert grown < (2 if model.settings["outputs"]["odometry"]["frame"] == "map" else 1.05)
    if holds_every_angle(preset, names):
        unspared = Estimator(model)
        for sensor in unspared.runtime.sensors:
            sensor.spared = np.zeros(0, np.int64)
        assert max(gained, follow(unspared, records, unobserved)[0]) < 1.05
