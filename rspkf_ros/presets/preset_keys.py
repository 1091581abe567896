"""The keys that presets and sensor kinds add to the model file."""

from rspkf_ros.parameters.declare import (
    BOOLEAN,
    NAMES,
    REQUIRED,
    TEXT,
    Section,
    Setting,
    choice,
    keyed,
    listed,
    number,
)
from rspkf_ros.parameters.model_keys import MESSAGE_TYPE, POSITIVE, SOFT, SUBSCRIPTION

_NOISE = number(0)
_BY_COMPONENT = keyed(POSITIVE, "component")

PRESET: Section = {
    "preset": Setting(
        choice("planar", "inertial", "kinematic", "attitude"),
        None,
        "A ready process model, tuned by `motion`.",
    ),
    "datum": Setting(
        listed(number(), 3),
        None,
        "Latitude, longitude and altitude of the origin. Else the first fix.",
    ),
}

_SHARED: Section = {
    "still_speed": Setting(
        _NOISE, 1e-3, "Wheels slower than this, in m/s and rad/s, are parked. 0 is never."
    ),
}
_GRAVITY: Section = {"gravity": Setting(_NOISE, 9.80665, "In m/s².")}

MOTION: dict[str, Section] = {
    "planar": {
        "holonomic": Setting(BOOLEAN, False, "The robot can move sideways: adds the state `vy`."),
        "speed_noise": Setting(_NOISE, 1.0, "Variance that the speed gains per second."),
        "turn_noise": Setting(_NOISE, 2.0, "Variance that the yaw rate gains per second."),
        "slip": Setting(_NOISE, 2e-3, "Variance that the position gains per metre driven."),
        "turn_slip": Setting(_NOISE, 1e-4, "Variance that the yaw gains per radian or metre."),
        **_SHARED,
    },
    "inertial": {
        "gyro_noise": Setting(_NOISE, 1e-5, "Variance that the attitude gains per second."),
        "accel_noise": Setting(_NOISE, 2e-3, "Variance that the velocity gains per second."),
        "no_side_slip": Setting(BOOLEAN, False, "The base moves only along its x axis."),
        "slip_variance": Setting(
            POSITIVE, 0.25, "Of its sideways and upward speed, per IMU message."
        ),
        "at_rest": Setting(
            BOOLEAN, False, "Tell from the IMU when the vehicle stands, and hold it."
        ),
        "rest_vibration": Setting(POSITIVE, 0.2, "RMS acceleration below which it may be at rest."),
        **_GRAVITY,
        **_SHARED,
    },
    "kinematic": {
        "jerk_noise": Setting(_NOISE, 10.0, "Variance that the acceleration gains per second."),
        "turn_noise": Setting(_NOISE, 2.0, "Variance that each turn rate gains per second."),
        "slip": Setting(_NOISE, 2e-3, "Variance that the position gains per metre moved."),
        **_GRAVITY,
        **_SHARED,
    },
    "attitude": {
        "gyro_noise": Setting(_NOISE, 1e-6, "Variance that the attitude gains per second."),
        "turn_error": Setting(_NOISE, 2e-6, "And more per second, times the turn rate squared."),
        "sway": Setting(POSITIVE, 0.1, "In m²/s: more trusts the gyro for longer against a push."),
        "compass_noise": Setting(POSITIVE, 2e-3, "In rad² s: the same against the magnetometer."),
        "rest_vibration": Setting(
            _NOISE, 0.2, "RMS acceleration below which it may be at rest. 0 is never."
        ),
        **_GRAVITY,
    },
}

KINDS = {
    "imu": "sensor_msgs/msg/Imu",
    "odometry": "nav_msgs/msg/Odometry",
    "pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "twist": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "point": "geometry_msgs/msg/PointStamped",
    "fix": "sensor_msgs/msg/NavSatFix",
    "range": "sensor_msgs/msg/Range",
    "magnetic_field": "sensor_msgs/msg/MagneticField",
    "pressure": "sensor_msgs/msg/FluidPressure",
}
"""With the usual type of each."""

KIND: Section = {
    "kind": Setting(choice(*KINDS), REQUIRED, "A ready sensor model."),
    **SUBSCRIPTION,
    "type": Setting(MESSAGE_TYPE, None, "One of the kind's types. Else the topic's own."),
    "gate": SUBSCRIPTION["gate"]._replace(default=SOFT),
    "use": Setting(NAMES, None, "The components to fuse, along the base's or the world's axes."),
    "variance": Setting(_BY_COMPONENT, None, "Replaces the message's covariance."),
    "default_variance": Setting(_BY_COMPONENT, None, "Stands in where the message's is zero."),
    "bias": Setting(NAMES, None, "Components with a bias state, `NAME_bias_COMPONENT`."),
    "bias_variance": Setting(_BY_COMPONENT, None, "Its initial variance."),
    "bias_noise": Setting(keyed(_NOISE, "component"), None, "The variance it gains per second."),
    "scale": Setting(NAMES, "", "Components with a scale state, `NAME_scale_COMPONENT`."),
    "scale_variance": Setting(POSITIVE, 0.01, "Its initial variance."),
    "offset": Setting(keyed(number(), "component"), None, "Taken off each reading."),
    "factor": Setting(keyed(number(), "component"), None, "Then multiplies it. -1 flips an axis."),
    "units": Setting(NAMES, "", "`degrees` for turn rates in °/s, and `g` for accelerations in g."),
}

_POSE: Section = {
    "relative": Setting(BOOLEAN, False, "Take the first pose to be where the filter then is."),
    "differential": Setting(BOOLEAN, False, "Fuse the change between poses, as a velocity."),
}

_TWIST: Section = {
    "axes": Setting(
        choice("body", "world"), "body", "`world` for a velocity that is east, north and up."
    ),
    "trust_turns": Setting(BOOLEAN, False, "Fuse its yaw rate in turns, even beside a gyro."),
}

KIND_EXTRAS: dict[str, Section] = {
    "imu": {
        **_POSE,
        "gravity": Setting(BOOLEAN, True, "The acceleration includes gravity, as REP 145 asks."),
        "yaw_offset": Setting(
            number(-7, 7), 0.0, "Radians added to its yaw: 1.5708 if that is zero at north."
        ),
    },
    "odometry": {**_POSE, **_TWIST},
    "twist": _TWIST,
    "pose": _POSE,
    "fix": {
        "wander": Setting(
            _NOISE, 0.0, "Deviation in metres of an error that wanders slowly, as in a city."
        ),
        "wander_time": Setting(number(0.1), 60.0, "Seconds for which that error lasts."),
    },
    "pressure": {
        "medium": Setting(choice("air", "water"), "air", "It gives a height, or a depth."),
        "surface_pressure": Setting(
            _NOISE, None, "Pascals at z = 0. Else learnt in air, and 101,325 in water."
        ),
        "density": Setting(POSITIVE, 1025.0, "Of the water, in kg/m³. Fresh water has 1,000."),
    },
    "point": _POSE,
    "range": {
        "anchor": Setting(listed(number(), 2, 3), None, "The point whose distance is measured."),
        "anchors": Setting(TEXT, None, "Or a table of such points, by frame id."),
        "anchor_bias": Setting(
            keyed(number(), "anchor"), None, "Metres taken off the ranges to each of `anchors`."
        ),
        "ground": Setting(number(), None, "Or the height of level ground that the beam meets."),
    },
    "magnetic_field": {
        "declination": Setting(number(-3.2, 3.2), 0.0, "Radians that magnetic north lies east."),
        "reference": Setting(
            listed(number(), 3), None, "The field in ENU, in tesla, for mx my mz."
        ),
    },
}
