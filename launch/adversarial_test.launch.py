"""Replay bags into the filter, and fail if it breaks a limit.

ros2 launch rspkf_ros adversarial_test.launch.py bag:=attack junit:=attack.xml
"""

from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from rspkf_ros.analysis.replay.replay_keys import REPLAY

PASSED_ON = {name: REPLAY[name] for name in REPLAY if name not in ("bag", "filter", "clock")}


def _replay_ended(event: Any, _: LaunchContext) -> list[Shutdown]:
    # Only an exception makes `ros2 launch` exit with an error.
    if event.returncode != 0:
        raise RuntimeError(f"The replay test failed, with exit code {event.returncode}.")
    return [Shutdown(reason="The replay test passed.")]


def _filter_ended(event: Any, context: LaunchContext) -> None:
    if not context.is_shutdown:
        raise RuntimeError(f"The filter ended during the test, with exit code {event.returncode}.")


def _start(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    model = given["params_file"] or str(Path(given["bag"], "model.yaml"))
    if not given["params_file"] and not Path(model).expanduser().is_file():
        raise FileNotFoundError(f"There is no {model}. Check bag:=, or give params_file:=MODEL.")
    shared = {"package": "rspkf_ros", "namespace": given["namespace"], "output": "screen"}
    filtering = {"model_file": model, "use_sim_time": True, "autostart": True}
    # A robot's own file refuses legs, and its saved state must stay out of a test.
    filtering |= {"accept_leg_starts": True, "state_file": ""}
    replaying = {name: given[name] for name in ("bag", *PASSED_ON) if given[name]}
    return [
        Node(executable="filter_node", parameters=[filtering], on_exit=_filter_ended, **shared),
        Node(executable="replay_node", parameters=[replaying], on_exit=_replay_ended, **shared),
    ]


def generate_launch_description() -> LaunchDescription:
    optional = {
        "params_file": "The model. By default the one that 'rspkf attack' stored with the bags",
        "namespace": "The namespace of both nodes",
        **{name: setting.help for name, setting in PASSED_ON.items()},
    }
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description=REPLAY["bag"].help),
            *(
                DeclareLaunchArgument(n, default_value="", description=optional[n])
                for n in optional
            ),
            OpaqueFunction(function=_start),
        ]
    )
