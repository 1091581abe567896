"""Start the filter: ros2 launch rspkf_ros filter.launch.py params_file:=model.yaml"""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

ARGUMENTS = [
    ("params_file", "", "The model. By default a planar robot on odom and imu"),
    ("namespace", "", "The node's namespace"),
    ("node_name", "rspkf", "The node's name. Several, joined by commas, start one filter each"),
    ("frame_prefix", "", "Put before every frame but the map's, such as rover1/"),
    ("use_sim_time", "", "true or false. By default the file decides"),
]


def _start(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    # The node reads the file itself: ROS's parser dies of `[x, y]` and of `[0.1, 0]`.
    parameters = {"model_file": given["params_file"]}
    if given["frame_prefix"]:
        parameters["frame_prefix"] = given["frame_prefix"]
    if word := given["use_sim_time"].lower():
        if word not in ("true", "false", "1", "0"):
            raise ValueError(f"use_sim_time is '{word}'. Give true or false.")
        parameters["use_sim_time"] = word in ("true", "1")
    return [
        Node(
            package="rspkf_ros",
            executable="filter_node",
            name=name.strip(),
            namespace=given["namespace"],
            parameters=[parameters],
            output="screen",
        )
        for name in given["node_name"].split(",")
    ]


def generate_launch_description() -> LaunchDescription:
    declared = [DeclareLaunchArgument(n, default_value=d, description=t) for n, d, t in ARGUMENTS]
    return LaunchDescription([*declared, OpaqueFunction(function=_start)])
