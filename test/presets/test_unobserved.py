"""Under every preset, a pose that no sensor observes is never learnt, and never runs away."""

import itertools

import numpy as np
from builders import diagonal, xyz

from benchmarks.simulator import DATUM, EPOCH, STEP, Drive, header
from rspkf_ros import Estimator, load_model
from rspkf_ros.core.manifold import widest_angle

ANCHOR = [6.0, -9.0]
SEES = {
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


def case(preset, names, tolerance, seed):
    drive = Drive(seed, seconds=20, speed=3.0, stops=((8.0, 10.0),), turn_noise=0.05)
    made = {name: readings(drive, name, preset) for name in ("imu",) * (preset in DRIVEN) + names}
    pose = directions(preset, ())
    heading = "yaw" if preset == "planar" else "attitude_z"
    variances = {heading if name == "heading" else name: 0.04 for name in pose}
    settings = {
        "preset": preset,
        "datum": DATUM,
        "initial": {"mean": {name.partition("_")[0]: 0.0 for name in pose if name != "heading"}},
        "sensors": {name: {"topic": name, **options} for name, (options, _) in made.items()},
        "body": {"search": False},
        "filter": {"tolerance": tolerance} if tolerance else {},
    }
    settings["initial"]["variance"] = variances
    records = [record for _, messages in made.values() for record in messages]
    return load_model(settings), sorted(records, key=lambda record: record[0])


def follow(model, records, unobserved, spares):
    """After each message: the information along each direction, and the share by which the
    update has changed the variance of that part of the pose."""
    filter_, information, growth = Estimator(model), [], []
    for sensor in () if spares else filter_.runtime.sensors:
        sensor.spared = np.zeros(0, np.int64)
    parts = [7 + 7 * ("x", "y", "z", "", "", "heading").index(name) for name in unobserved]
    for time, topic, message in records:
        stamp = EPOCH * 10**9 + round(time * 1e9)
        predicted = filter_.outputs(stamp)[parts] if time > SETTLED else None
        filter_.process(topic, message)
        if predicted is not None:
            estimate = filter_.runtime.filter
            n, state = estimate.n, filter_.estimate.state
            along = np.array([symmetry(name, state) for name in unobserved])
            solved = np.linalg.solve(estimate.covariance[:n, :n], along.T)
            # A heading that reaches "anywhere on the circle" is held there, which is no learning.
            if widest_angle(estimate) < 0.9 * np.pi**2 / 3:
                information.append(np.diag(along @ solved))
            growth.append(filter_.outputs()[parts] / predicted)
    return np.array(information), np.array(growth)
