"""Every preset, kind and option can be attacked, and gives a bag that the filter takes whole."""

import os

import numpy as np
import pytest
from attack_support import report, rspkf, save

from rspkf_ros import load_model, run_bag
from rspkf_ros.analysis.scores import Track, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.reader import Bag
from rspkf_ros.presets.robots import PRESETS
from rspkf_ros.presets.sensors import KINDS

ANGLES = "roll pitch yaw"
DOWN = [0.0, 0.0, 0.0, 0.0, 1.5, 0.0]
WHEELS = {"left": "a", "right": "b", "radius": 0.5, "track": 1.5}
"""Large, since angles tell no speed of over half a turn a message."""
OPTIONS = {
    "imu": [
        {"units": "degrees g", "factor": {"vyaw": -1.0}, "offset": {"vyaw": 0.1}},
        {"use": "roll pitch"},
        {"use": "yaw vyaw", "relative": True, "stamp": "arrival"},
        {"use": ANGLES, "differential": True},
        {"use": f"{ANGLES} vyaw ax ay az", "gravity": False, "mount": [0.1, 0, 0.2, 3, 0, 1]},
        {"use": "yaw", "yaw_offset": 1.57, "delay": 0.01},
    ],
    "odometry": [
        {"trust_turns": True},
        {"relative": True},
        {"differential": True},
        {"axes": "world", "over_ground": True, "own_frame": False},
    ],
    "pose": [
        {},
        {"relative": True, "use": "x y yaw"},
        {"differential": True},
        {"own_frame": False},
    ],
    "twist": [
        {"scale": "vx", "bias": "vyaw", "trust_turns": True},
        {"type": "geometry_msgs/msg/Twist", "axes": "world", "over_ground": True},
    ],
    "point": [{"mount": [0.5, 0, 0, 0, 0, 0]}, {"relative": True}, {"differential": True}],
    "fix": [
        {
            "wander": 2.0,
            "wander_time": 10.0,
            "least_status": "fix",
            "variance_by_status": {"fix": 0.02},
        }
    ],
    "range": [
        {"anchor": [20.0, 5.0]},
        {"anchors": "radios", "anchor_bias": {"a": 0.3}},
        {"ground": -30.0, "mount": DOWN},
    ],
    "magnetic_field": [
        {"declination": 0.1},
        {"use": "mx my mz", "reference": [0.0, 2e-5, -4e-5], "default_variance": 1e-12},
    ],
    "pressure": [{}, {"medium": "water", "surface_pressure": 1e5, "density": 1000.0}],
    "joints": [
        {**WHEELS, "reversed": "b", "trust_turns": True},
        {**WHEELS, "from_angles": True},
    ],
    "ackermann": [{"wheelbase": 2.0, "trust_turns": True}],
    "marker": [
        {"markers": "tags"},
        {
            "markers": "radios",
            "ids": "transforms[index].child_frame_id",
            "poses": "transforms[index].transform",
        },
    ],
}
RATES = {"planar": "vx vyaw", "inertial": "vx vy vz", "kinematic": "vx vy vz vroll vpitch vyaw"}
"""Measured beside the sensor under test. With no news of its motion, no filter is honest."""
MOTIONS = [
    ("planar", {"holonomic": True}, "odometry"),
    ("inertial", {"no_side_slip": True, "at_rest": True}, "fix"),
    ("inertial", {"no_side_slip": True}, "odometry"),
]


def settings(preset, kind, options, motion=None):
    sensors = {"tested": {"kind": kind, "topic": "tested", "default_variance": 0.01, **options}}
    if preset in ("inertial", "attitude") and (kind != "imu" or "differential" in options):
        sensors = {"imu": {"kind": "imu", "topic": "imu"}, **sensors}
    if preset in RATES and not motion:
        sensors["rates"] = {
            "kind": "twist",
            "topic": "rates",
            # Wheels hold the truth's vy and vz at 0, which a sideways reading would contradict.
            "use": RATES[preset].replace(" vy vz", "") if "left" in options else RATES[preset],
            "variance": 1e-3,
        }
    tables = {"radios": {"a": [20.0, 0.0], "b": [0.0, 20.0], "c": [-20.0, -9.0]}}
    tables["tags"] = {"a": [3.0, 1.0, 0.5, 0.0, 0.0, 3.0], "b": [4.0, -1.0, 0.5, 0.0, 0.0, 2.0]}
    return {"preset": preset, "motion": motion or {}, "sensors": sensors, "tables": tables}


def is_offered(preset, kind, options):
    if preset == "attitude":
        return kind in ("imu", "magnetic_field") and "gravity" not in options
    return preset != "planar" or not (
        "roll" in options.get("use", "") or "ground" in options or kind == "pressure"
    )


def table():
    """Each variant with one preset in turn, or with all under RSPKF_WHOLE_TABLE=1."""
    variants = [(kind, i, given) for kind in OPTIONS for i, given in enumerate(OPTIONS[kind])]
    for turn, (kind, i, options) in enumerate(variants):
        presets = [name for name in PRESETS if is_offered(name, kind, options)]
        whole = os.environ.get("RSPKF_WHOLE_TABLE")
        for preset in presets if whole else [presets[turn % len(presets)]]:
            yield pytest.param(settings(preset, kind, options), id=f"{preset}-{kind}-{i}")
    for preset, motion, kind in MOTIONS:
        yield pytest.param(settings(preset, kind, {}, motion), id=f"{preset}-{'-'.join(motion)}")


def install_ackermann_types(prefix, monkeypatch):
    (folder := prefix / "share/ackermann_msgs/msg").mkdir(parents=True)
    (folder / "AckermannDrive.msg").write_text("float32 steering_angle\nfloat32 speed")
    (folder / "AckermannDriveStamped.msg").write_text(
        "std_msgs/Header header\nAckermannDrive drive"
    )
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(prefix))


def test_the_table_is_whole():
    assert OPTIONS.keys() == KINDS.keys()
    for name, kind in KINDS.items():
        assert kind.options.keys() <= {key for options in OPTIONS[name] for key in options}


@pytest.mark.parametrize("given", list(table()))
def test_it_is_attacked_and_the_filter_takes_the_bag_whole(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    install_ackermann_types(tmp_path, monkeypatch)
    model = load_model(given)
    save("m.yaml", given)
    line = "attack m.yaml --steps 8 --rate 20 --max-iterations 300 --burn-in 5 --require-mixed -j 1"
    line += " --tolerance 1e-5" * (given["preset"] == "attitude")  # It has none by default.
    assert rspkf(f"{line} -o out") == 0
    assert not [w for w in report("out")["diagnostics"]["warnings"] if "was bounded" not in w]
    estimates = list(run_bag("out/model.yaml", "out/sample_000"))
    assert {e.status for e in estimates} == {"used"}
    assert sum(e.source == "tested" for e in estimates) == 8
    track = Track(
        *(
            np.array([getattr(e, name) for e in estimates])
            for name in ("stamp", "mean", "covariance")
        )
    )
    with Bag("out/sample_000") as bag:
        assert score(model.space, track, read_topic(bag))["state"].nees < 6
