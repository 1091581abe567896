"""The launch files under the real `ros2 launch`, wherever that and this package are installed."""

import json
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest
from builders import walk
from ros_support import Child

from rspkf_ros.cli.main import main
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.share import share_path

PREFIXES = os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)
pytestmark = [
    # Not `launch`: this project's folder of that name imports as an empty package.
    pytest.mark.skipif(
        not (find_spec("launch_ros") and shutil.which("ros2")),
        reason="No launch_ros and ros2 command. They have no wheels: source a ROS 2 installation.",
    ),
    pytest.mark.skipif(
        not any(Path(prefix, "lib/rspkf_ros/filter_node").exists() for prefix in PREFIXES),
        reason="ROS cannot find this package. Build it with colcon, and source the workspace.",
    ),
]


def launch(env, folder, file, **arguments):
    words = [f"{name}:={value}" for name, value in arguments.items()]
    return Child(["ros2", "launch", "rspkf_ros", f"{file}.launch.py", *words], env, 200, folder)


def test_with_no_arguments_a_planar_robot_is_filtered(bare_ros_env, tmp_path):
    with launch(bare_ros_env, tmp_path, "filter") as process:
        process.wait_for("Ready: .* listening to /odom, /imu")
        assert process.stop() == 0
    assert "finished cleanly" in process.output


def test_arguments_reach_the_node_with_a_file_that_ros_cannot_parse(bare_ros_env, tmp_path):
    settings = walk(states="STATES", initial={"covariance": "MIXED"})
    settings["process"]["derivative"]["y"] = 0
    text = format_parameters(settings).replace("STATES", "[x, y]")
    (tmp_path / "model.yaml").write_text(text.replace("MIXED", "[0.1, 0, 0, 30]"))
    arguments = {"params_file": "model.yaml", "namespace": "robot", "use_sim_time": "true"}
    with launch(bare_ros_env, tmp_path, "filter", **arguments) as process:
        process.wait_for("Ready: 2 states, listening to /robot/z")
        process.wait_for("nothing has come on /clock")


def test_each_of_several_names_starts_a_filter(bare_ros_env, tmp_path):
    models = {name: walk() for name in ("near", "far")}
    models["far"]["sensors"]["z"]["topic"] = "other"
    text = "".join(format_parameters(model, f"/**/{name}") for name, model in models.items())
    (tmp_path / "two.yaml").write_text(text)
    with launch(
        bare_ros_env, tmp_path, "filter", params_file="two.yaml", node_name="near,far"
    ) as both:
        both.wait_for(r"\[near\]: Ready: .* /z")
        both.wait_for(r"\[far\]: Ready: .* /other")


def test_a_robots_file_replays_legs_and_its_saved_state_is_left_out(bare_ros_env, tmp_path):
    bags = Path(__file__).parents[1] / "released/10050b2/attack"
    text = share_path("config/demo.yaml").read_text() + "    state_file: state.json\n"
    (tmp_path / "robot.yaml").write_text(text)
    (tmp_path / "state.json").write_text("It would be refused, if it were read.")
    arguments = {"bag": bags, "params_file": "robot.yaml"}
    with launch(bare_ros_env, tmp_path, "adversarial_test", **arguments) as process:
        assert process.wait() == 0 and "PASSED" in process.output


def test_the_verdict_is_the_exit_code_of_the_launch(bare_ros_env, tmp_path):
    model, bags = share_path("config/demo.yaml"), tmp_path / "attack"
    assert main(["attack", str(model), "--samples", "2", "--jobs", "1", "-o", str(bags)]) == 0
    (tmp_path / "bad.yaml").write_text(model.read_text().replace("tolerance", "tolerant"))
    for arguments, passes, said in [
        ({"max_rmse": 10, "report": "report.json"}, True, "PASSED"),
        ({"max_rmse": 0.001, "namespace": "robot"}, False, "above max_rmse"),
        ({"params_file": "bad.yaml"}, False, "The filter ended during the test"),
    ]:
        with launch(bare_ros_env, tmp_path, "adversarial_test", bag=bags, **arguments) as process:
            assert (process.wait() == 0) == passes and said in process.output
    assert json.loads((tmp_path / "report.json").read_text())["sent"] == 200
