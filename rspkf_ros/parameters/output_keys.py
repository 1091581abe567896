"""The keys under `outputs`."""

from rspkf_ros.parameters.declare import BOOLEAN, EXPRESSION, TEXT, Section, Setting, number

POSE_VALUES = ("x", "y", "z", "roll", "pitch", "yaw")
TWIST_VALUES = ("vx", "vy", "vz", "vroll", "vpitch", "vyaw")

OUTPUTS: Section = {
    "odometry": {
        "frame": Setting(TEXT, "odom", "The world frame."),
        "child_frame": Setting(TEXT, "base_link", "The robot's frame."),
        "values": {
            **{n: Setting(EXPRESSION, None, "Pose in `frame`.") for n in POSE_VALUES},
            "orientation": Setting(EXPRESSION, None, "A rotation, for roll, pitch and yaw."),
            **{n: Setting(EXPRESSION, None, "Twist in `child_frame`.") for n in TWIST_VALUES},
        },
    },
    "tf": {
        "publish": Setting(BOOLEAN, True, "Broadcast the pose on `/tf`."),
        "odom_frame": Setting(
            TEXT, None, "Broadcast `frame` to this frame instead, as map to odom in REP 105."
        ),
    },
    "fix": {
        "position": Setting(EXPRESSION, None, "Latitude, longitude and altitude to publish."),
        "when": Setting(EXPRESSION, True, "No fix is published while this is false."),
    },
    "rate": Setting(
        number(0, 10_000), 0.0, "Hz of odometry and tf, predicted ahead. 0 is per message."
    ),
}
