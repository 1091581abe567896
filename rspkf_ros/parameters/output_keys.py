"""The keys under `outputs`."""

from rspkf_ros.parameters.declare import (
    BOOLEAN,
    EXPRESSION,
    TEXT,
    Section,
    Setting,
    number,
    pattern,
)

POSE_VALUES = ("x", "y", "z", "roll", "pitch", "yaw")
TWIST_VALUES = ("vx", "vy", "vz", "vroll", "vpitch", "vyaw")
TOPIC = pattern("topic", r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", "odometry/local")

OUTPUTS: Section = {
    "odometry": {
        "frame": Setting(TEXT, "odom", "The world frame."),
        "follows_map": Setting(
            BOOLEAN, False, "A sensor in a `map` frame that tf does not place makes that the world."
        ),
        "child_frame": Setting(TEXT, "base_link", "The robot's frame."),
        "values": {
            **{n: Setting(EXPRESSION, None, "Pose in `frame`.") for n in POSE_VALUES},
            "orientation": Setting(EXPRESSION, None, "A rotation, for roll, pitch and yaw."),
            **{n: Setting(EXPRESSION, None, "Twist in `child_frame`.") for n in TWIST_VALUES},
        },
        "noise": {
            n: Setting(EXPRESSION, 0.0, "Added to this value's published variance.")
            for n in TWIST_VALUES
        },
        "publish": Setting(BOOLEAN, True, "Publish the odometry."),
        "topic": Setting(TOPIC, "odometry/filtered", "Its topic."),
    },
    "tf": {
        "publish": Setting(BOOLEAN, True, "Broadcast the pose on `/tf`."),
        "odom_frame": Setting(
            TEXT, None, "Broadcast `frame` to this frame instead, as map to odom in REP 105."
        ),
        "time_offset": Setting(number(-60, 60), 0.0, "Seconds by which it is dated ahead."),
    },
    "fix": {
        "position": Setting(EXPRESSION, None, "Latitude, longitude and altitude to publish."),
        "when": Setting(EXPRESSION, True, "No fix is published while this is false."),
        "heading": Setting(EXPRESSION, 0.0, "Radians from east to the world's x axis."),
        "origin": Setting(EXPRESSION, [0.0, 0.0, 0.0], "Where the datum lies in the world."),
    },
    "acceleration": Setting(
        EXPRESSION, None, "For `accel/filtered`: a vector in `child_frame`, without gravity."
    ),
    "acceleration_noise": Setting(
        EXPRESSION, 0.0, "Added to each published acceleration's variance: one number, or three."
    ),
    "imu": {
        "publish": Setting(
            BOOLEAN, False, "Publish the odometry's orientation and rates on `imu/filtered`."
        ),
        "acceleration": Setting(
            EXPRESSION, None, "Its acceleration: a vector in `child_frame`, with gravity."
        ),
    },
    "rate": Setting(
        number(0, 10_000), 0.0, "Hz of odometry and tf, predicted ahead. 0 is per message."
    ),
    "predict_after": Setting(
        number(0, 60), 0.0, "With `rate`: a younger estimate, in seconds, goes out unpredicted."
    ),
    "predict_for": Setting(
        number(0, 60, strict=True), 1.0, "With `rate`: seconds of silence until outputs pause."
    ),
}
