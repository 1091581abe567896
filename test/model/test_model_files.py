"""Model files: what they mean, how people save them, and how mistakes are reported."""

import pickle
import random

import numpy as np
import pytest
from builders import ARRAY, array, array_sensor, estimator, feed, imu, point, stamp, walk
from numpy.testing import assert_allclose

from rspkf_ros import RspkfError, load_model, run_bag
from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.main import main
from rspkf_ros.parameters.document import flatten
from rspkf_ros.parameters.parameter_file import format_parameters, read_document
from rspkf_ros.share import share_path

CLEAN = """\
/**:
  ros__parameters:
    states: x y
    initial:
      mean: [0.5, 0.0]
      variance: {x: 30.0, "y": 0.001}
    process:
      derivative: {x: "y"}
      noise: {x: 0.1, "y": 0.1}
    sensors:
      gps:
        topic: z
        type: geometry_msgs/msg/PointStamped
        channels:
          east:
            field: point.x
            model: x**2
            variance: 1.0
"""


def result(path):
    return feed(estimator(path), [("z", point(1 + k, 2.0)) for k in range(3)])[-1].belief


def saved(tmp_path, text, name="model.yaml"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return tmp_path / name


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("30.0", "30").replace("0.0]", "0]"),
        CLEAN.replace('"y"', "y").replace("x y", "[x, y]"),
        CLEAN.replace("/**:", "rspkf:"),
        CLEAN.replace("/**:", "/robot/rspkf:"),
        CLEAN.replace("/msg/", "/"),
        CLEAN.replace("    process:\n      derivative:", "    process.derivative:").replace(
            "  noise", "process.noise"
        ),
        "---\nlidar:\n  ros__parameters:\n    rate: 5\n" + CLEAN + "    use_sim_time: true\n",
    ],
    ids=range(12),
)
def test_a_file_as_people_save_it_means_the_same(tmp_path, text):
    assert (result(saved(tmp_path, text)) == result(saved(tmp_path, CLEAN, "clean.yaml"))).all()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("      noise", "\tnoise", r":9: .*tab"),
        ("x**2", "x^2", r":17: sensors.gps.channels.east.model: .*'\*\*'"),
        (
            "    process:",
            "    states: x\n    process:",
            r":7: duplicate key 'states', also on line 3",
        ),
        (
            "    process:",
            "    initial.mean: [1, 2]\n    process:",
            r":7: duplicate key 'initial.mean'",
        ),
        (
            "variance: 1.0",
            "varaince: 1.0",
            r":18: .*varaince: unknown key. Did you mean 'variance'",
        ),
        ("variance: 1.0", "variance: -1.0", r":18: .*east.variance: is zero or negative"),
        ("variance: 1.0", "variance: 0,5", r":18: 0,5 has a comma. Write numbers like"),
        ("{x: 0.1,", "{x: 0,1,", r":9: '1' has no value. For decimals"),
        ("    process:", "\xa0\xa0\xa0\xa0process:", r":7: holds a no-break space"),
        ("states: ", "states:\xa0", r":3: holds a no-break space"),
        ("30.0", "-30.0", r":6: initial.variance.x: is negative"),
        ("x**2", "xx**2", r":17: .*unknown name 'xx'. Did you mean 'x'"),
        ("[0.5, 0.0]", "[0.5]", r":5: initial.mean: has 1 values for 2 states"),
        ('{x: "y"}', "{x: atan2(x, y)}", r":8: a comma inside \{ \}"),
        ('{x: "y"}', "{z: 1}", r":8: process.derivative.z: 'z' is not a state"),
        ("derivative", "next", r"process: 'next' and 'period' go together"),
        (
            "    process:",
            "    define: {a: b, b: a}\n    process:",
            r":7: define.*cycle: a -> b -> a",
        ),
        (
            "    process:",
            "    constants: {x: 1}\n    process:",
            r":7: constants.x: the name 'x' is taken",
        ),
        ("    process:", "    filter: {rule: cubeture}\n    process:", r"Did you mean 'cubature'"),
        (
            "    process:",
            "    filter: {tolerance: -1}\n    process:",
            r":7: filter.tolerance: must be",
        ),
        ("x**2", "!!python/object/apply:os.getcwd []", r":17: YAML tags"),
        ("/**:", "ekf_node:", r"keyed to the node '/ekf_node'"),
    ],
    ids=range(22),
)
def test_a_mistake_is_reported_with_its_line_key_and_mend(tmp_path, old, new, said):
    with pytest.raises(RspkfError, match=said):
        load_model(saved(tmp_path, CLEAN.replace(old, new)))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("    tables: {a: {b: [0,5, 1,25]}}", ":19: [0,5, 1,25] is read as 4 whole numbers"),
        ("    FILTER: {tolerance: 0.1}", "Did you mean 'filter'?"),
        ("  filter: {tolerance: 0.1}", "'filter' on line 19 is ignored. Indent it"),
    ],
)
def test_a_line_that_may_mean_something_else_is_warned_of(tmp_path, caplog, line, said):
    load_model(saved(tmp_path, CLEAN + line))
    assert said in caplog.text


def test_several_mistakes_are_reported_at_once(tmp_path):
    text = CLEAN.replace("x**2", "q").replace("30.0", "-1").replace('{x: "y"}', "{x: w}")
    with pytest.raises(RspkfError) as caught:
        load_model(saved(tmp_path, text))
    assert len(caught.value.problems) == 3


@pytest.mark.parametrize(
    ("field", "said"),
    [
        ("piont.x", "Did you mean 'point'"),
        ("point", "not a number. Add one of its fields: x, y, z"),
        ("point.x[0]", "not an array"),
        ("header.frame_id", "is text"),
    ],
)
def test_a_wrong_field_path_is_reported_at_start(tmp_path, field, said):
    model = load_model(saved(tmp_path, CLEAN.replace("point.x", field)))
    with pytest.raises(RspkfError, match=f":16: sensors.gps.channels.east.field: .*{said}"):
        model.check_fields(standard_schema())


def test_lines_that_ros_would_choke_on_are_named(tmp_path):
    text = CLEAN.replace("x y", "[x, y]").replace("0.0]", "0]")
    first, second = load_model(saved(tmp_path, text)).document.warnings
    assert ":3: states: ROS reads a bare y" in first
    assert ":5: initial.mean: ROS needs one type" in second
    assert not load_model(saved(tmp_path, CLEAN)).document.warnings


def test_a_nodes_own_section_is_merged_over_the_shared_one(tmp_path):
    text = CLEAN + "left:\n  rspkf:\n    ros__parameters:\n      filter.tolerance: 0.5\n"
    assert read_document([saved(tmp_path, text)], "/left/rspkf").tree["filter"] == {
        "tolerance": 0.5
    }
    assert "filter" not in read_document([saved(tmp_path, text)], "/right/rspkf").tree


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}1]\n" for i in range(20))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (BOMB, "aliases included"),
        ("a: " + "[" * 3_000, "deep|depth"),
        ("a: &a [*a]", "no anchor"),
        ("#" * 2_000_001, "over the limit"),
        (b"\x89PNG\r\n\x1a\n", "not valid Unicode"),
        ("", "No model"),
        (CLEAN.replace("x y", " ".join(f"s{i}" for i in range(201))), "Give 1 to 200"),
    ],
    ids=range(7),
)
def test_input_past_the_limits_is_refused(tmp_path, text, said):
    with pytest.raises(RspkfError, match=said):
        load_model(saved(tmp_path, text))


def test_a_model_of_too_many_operations_is_refused():
    define = {f"d{i}": " + ".join(f"sin(x*{i}.{j})" for j in range(1, 100)) for i in range(150)}
    with pytest.raises(RspkfError, match="operations"):
        load_model(walk(define=define, process={"derivative": {"x": " + ".join(define)}}))


@pytest.mark.parametrize("name", ["car", "husky_gps", "plain"])
def test_fuzzed_settings_give_a_model_or_a_clear_error(tmp_path, name):
    path = saved(tmp_path, CLEAN) if name == "plain" else share_path(f"config/{name}.yaml")
    document, chance = load_model(path).document, random.Random(name)
    keys = [
        *flatten(document.tree),
        "initial",
        "initial.mean",
        "process.noise",
        "outputs",
        "define",
        "datum",
    ]
    keys += [
        *(key.rpartition(".")[0] or "tables" for key in keys),
        "inputs",
        "filter.weighting",
        "rotations",
    ]
    junk = [
        None,
        -1,
        0,
        1e400,
        "",
        "x",
        "y z",
        True,
        [],
        [1],
        [[1, 2], "a"],
        {},
        {"x": None},
        {"x": {"y": 1}},
    ]
    refused = 0
    for _ in range(250):
        try:
            load_model(document.changed({chance.choice(keys): chance.choice(junk)}).tree)
        except RspkfError:
            refused += 1
    assert 100 < refused < 250


@pytest.mark.parametrize("name", ["planar", "car", "husky_gps"])
def test_an_expanded_preset_is_the_same_model_and_suits_ros(tmp_path, name):
    model = load_model(share_path(f"config/{name}.yaml"))
    again = load_model(saved(tmp_path, format_parameters(model.expanded)))
    assert "preset" not in again.document.tree
    assert not again.document.warnings
    assert again.library is model.library
    assert pickle.loads(pickle.dumps(model)).library is model.library


def test_every_shipped_file_refuses_the_start_of_a_leg():
    texts = [path.read_text() for path in share_path("config").glob("*.yaml")]
    assert texts and all("\n    accept_leg_starts: false\n" in text for text in texts)


@pytest.mark.parametrize(
    ("name", "change"), [("snapir", {}), ("berlin", {}), ("berlin", {"sensors.gnss.wander": 3.0})]
)
def test_an_expanded_preset_gives_the_same_estimates(data, tmp_path, name, change):
    """One has a depth in the frame `map`, and the other fixes that widen what is published."""
    with Bag(data / name) as bag:
        model = load_model(data.parent / f"examples/first/{name}.yaml").changed(change)
        model = with_bag_types(model, bag)
    plain = saved(tmp_path, format_parameters(model.expanded))
    for a, b in zip(run_bag(model, data / name), run_bag(plain, data / name), strict=True):
        assert (a.status, a.belief.tobytes()) == (b.status, b.belief.tobytes())


def test_an_expanded_imu_without_gravity_raises_no_alarm(tmp_path):
    sensors = {"imu": {"kind": "imu", "topic": "imu", "gravity": False}}
    model = load_model({"preset": "kinematic", "sensors": sensors})
    filter_ = estimator(saved(tmp_path, format_parameters(model.expanded)))
    forces = np.random.default_rng(0).normal(0, 0.01, (500, 3))
    feed(filter_, [("imu", imu(1 + k / 50, force=force)) for k, force in enumerate(forces)])
    assert not filter_.health.findings()


def test_expanding_says_which_type_it_has_assumed(tmp_path, capsys):
    sensors = {"wheels": {"kind": "twist", "topic": "w"}, "imu": {"kind": "imu", "topic": "imu"}}
    path = saved(tmp_path, format_parameters({"preset": "planar", "sensors": sensors}))
    assert main(["check", str(path), "--expand"]) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "TwistWithCovarianceStamped" in warning and "sensors.wheels.type" in warning


def test_each_stacks_elements_spends_the_tolerance_once_and_skips_unknown_keys(tmp_path):
    saved(tmp_path, "id;slope\r\nleft;1.0\r\nright;2.0\r\n", "map.csv")
    channel = {"field": "transform.translation.x", "model": "slope[id]*x", "variance": 1.0}
    sensor = {"topic": "z", "type": "tf2_msgs/msg/TFMessage", "each": "transforms"}
    sensor |= {"read": {"id": "child_frame_id"}, "channels": {"c": channel}}
    tables = {"slope": str(tmp_path / "map.csv")}
    filter_ = estimator(walk(sensors={"z": sensor}, tables=tables), filter__tolerance=0.1)
    seen = [("left", 1.0), ("nowhere", 9.0), ("right", 3.0), ("left", np.inf)]
    elements = [{"child_frame_id": key, "transform": {"translation": {"x": x}}} for key, x in seen]
    (got,) = filter_.process("z", {"transforms": elements}, 10**9)
    stacked = estimator(walk(sensors={"z": array_sensor(["x", "2*x"])}), filter__tolerance=0.1)
    (expected,) = stacked.process("z", array(1, [1.0, 3.0]))
    assert_allclose([got.mean, got.covariance[0]], [expected.mean, expected.covariance[0]])
    assert (got.stamp, got.values) == (10**9, 2)
    values = filter_.health.report(0.0)[1].values
    assert (values["parts_unknown_key"], values["parts_invalid"]) == (1, 1)
    assert filter_.process("z", {"transforms": elements[:1] * 1025}, 10**9)[0].status == "too_large"


def test_a_covariance_field_keeps_its_correlation():
    channels = {
        "x": {"field": "pose.pose.position.x", "model": "x", "index": 0},
        "w": {"field": "pose.pose.orientation.z", "model": "x", "index": 5},
    }
    sensor = {
        "topic": "z",
        "type": "nav_msgs/Odometry",
        "covariance": "pose.covariance",
        "channels": channels,
    }
    noise = np.eye(6)
    noise[0, 5] = noise[5, 0] = 0.5
    pose = {
        "pose": {"position": {"x": 1.0}, "orientation": {"z": 1.0}},
        "covariance": noise.ravel(),
    }
    (got,) = estimator(walk(sensors={"z": sensor})).process("z", {"header": stamp(1), "pose": pose})
    assert got.covariance[0, 0] == pytest.approx(1 / (1 + 2 / 1.5))


def test_an_input_is_zero_before_its_first_message_and_held_after():
    inputs = {"u": {"topic": "u", "type": ARRAY, "read": {"v": "position[0]"}}}
    process = {"derivative": {"x": "v"}, "noise": {"x": "0.5*abs(v)"}, "noise_scale": 2.0}
    messages = [("z", point(1, 0.0)), ("u", array(2, [3.0])), ("u", array(4, [0.0]))]
    _, second, third = feed(estimator(walk(inputs=inputs, process=process)), messages)
    assert (second.mean[0], second.covariance[0, 0]) == pytest.approx((0.0, 0.5))
    assert (third.mean[0], third.covariance[0, 0]) == pytest.approx((6.0, 6.5))


def test_a_discrete_process_steps_once_per_elapsed_period():
    filter_ = estimator(
        walk(process={"next": {"x": "x + dt"}, "period": 0.1}), initial__variance__x=0
    )
    estimates = feed(filter_, [("z", point(1 + t, 0.0)) for t in (0, 0.05, 0.099, 0.101, 0.45)])
    assert [e.mean[0] for e in estimates] == pytest.approx([0, 0, 0.1, 0.1, 0.4])


def test_a_state_with_no_prior_starts_from_its_first_measurement():
    (got,) = estimator(walk(initial={})).process("z", point(1, 5e6))
    assert (got.status, got.mean[0], got.covariance[0, 0]) == ("used", 5e6, 1.0)


PLUGIN = """
import math
import numpy as np

def make(constants):
    drag = constants["drag"]

    def derivative(v, t):
        return v, -drag * v + math.sin(t)

    def z(x, v):
        return np.array([math.hypot(x, 2.0), v])

    return {"derivative": derivative, "z": z}

def wrong():
    return {"derivative": lambda v: v, "z": lambda x: open("file")}
"""


def test_a_plugin_gives_the_same_numbers_as_expressions(tmp_path):
    saved(tmp_path, PLUGIN, "beside_the_model.py")
    common = {
        "states": "x v",
        "constants": {"drag": 0.3},
        "initial": {"mean": 1.0, "variance": 1.0},
    }
    written = {**common, "process": {"derivative": {"x": "v", "v": "-drag*v + sin(t)"}}}
    written["sensors"] = {"z": array_sensor(["hypot(x, 2)", "v"])}
    plugged = {
        **common,
        "plugin": "beside_the_model:make",
        "sensors": {"z": array_sensor([None, None])},
    }
    path = saved(tmp_path, format_parameters(plugged))
    messages = [("z", array(1 + k / 3, [3.0, 0.5])) for k in range(9)]
    assert_allclose(
        feed(estimator(path), messages)[-1].belief, feed(estimator(written), messages)[-1].belief
    )
    (tmp_path / "models").mkdir()
    saved(tmp_path, PLUGIN, "models/in_a_folder.py")
    assert feed(estimator(path, plugin="models/in_a_folder:make"), messages)[-1].status == "used"
    with pytest.raises(RspkfError, match=r"(?s)returns 1 values. Return 2.*Numba cannot compile"):
        estimator(path, plugin="beside_the_model:wrong")
    with pytest.raises(RspkfError, match="plugin: cannot load 'absent:make'"):
        estimator(path, plugin="absent:make")


def test_a_spared_state_keeps_its_mean_and_variance():
    sensor = array_sensor(["b"], spare={"states": "a", "when": "t < 1"})
    initial = {"covariance": [1.0, 0.5, 0.5, 1.0]}
    filter_ = estimator({"states": "a b", "initial": initial, "sensors": {"z": sensor}})
    first, second = feed(filter_, [("z", array(t, [2.0])) for t in (1, 3)])
    assert_allclose(first.mean, [0, 1])
    assert_allclose(first.covariance, [[1, 0.25], [0.25, 0.5]])
    assert_allclose(second.mean, [1 / 6, 4 / 3])
