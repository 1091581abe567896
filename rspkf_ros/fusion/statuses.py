"""What can become of a message, and what a user can do about it."""

OK, WARN, ERROR = range(3)
"""Levels, as in `diagnostic_msgs`."""

STATUSES = (
    "used",
    "skipped",
    "unknown_key",
    "gated",
    "invalid",
    "no_variance",
    "numerical",
    "too_large",
    "too_late",
    "stray_stamp",
    "zero_stamp",
    "no_transform",
    "undecodable",
    "stuck",
)
"""Every message ends as exactly one of these. All but the first are refusals."""

USED, SKIPPED, UNKNOWN_KEY, GATED, INVALID, NO_VARIANCE, NUMERICAL, TOO_LARGE = range(8)
TOO_LATE, STRAY_STAMP, ZERO_STAMP, NO_TRANSFORM, UNDECODABLE, STUCK = range(8, 14)

RECOVERED, RUNAWAY, REPAIRED, PREDICTION_FAILED, DROPPED = 1, 2, 4, 8, 16
"""Bits for what else happened on the way."""
SOFTENED = 32
"""The soft gate weighed a part of the message down."""
RESET = 64
"""Some states were set or widened other than by an update."""
DOUBTED, TURNED, RELOCATED = 128, 256, 512
"""The heading may be wrong; it was, and has been replaced; ranges have placed the robot anew."""
REPORTED = 2048
"""The sensor's `report` is of this message."""
SEARCHING = 1024
"""A bank of filters is running, and the belief is its leader's."""

ADVICE = {
    UNKNOWN_KEY: "its key is not in the table. Add a row, if it should be used",
    GATED: "it was too far from the estimate. If this is common, raise its variance or the "
    "process noise",
    INVALID: "it holds NaN, a huge value, a negative variance or no rotation, a fix at 0°, 0°, "
    "or its driver marked it invalid. Check the driver",
    NO_VARIANCE: "its covariance is zero, which means unknown. Set {variance}",
    NUMERICAL: "the model gave no finite result, so the last good state was kept. Look for a "
    "division, root or logarithm near its limit",
    TOO_LARGE: "it has more elements than one update can take. Thin it out",
    TOO_LATE: "it is older than the history. Raise time.history, or synchronise the clocks",
    STRAY_STAMP: "its stamp is far from the others. Check the sensor's clock and use_sim_time",
    ZERO_STAMP: "its stamp is zero. Have the driver fill header.stamp; under use_sim_time, "
    "publish /clock; or set {key}.stamp to arrival",
    NO_TRANSFORM: "there is no static transform {detail}. Publish it on /tf_static, or set "
    "{key}.mount. If the robot's frames have other names, set outputs.odometry.child_frame and "
    "outputs.odometry.frame",
    UNDECODABLE: "it does not fit the type {type} ({detail}). Check both ends' definitions",
    STUCK: "it repeats one reading while the robot moves. Check its driver",
}
