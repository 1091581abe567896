"""Why a message gets each status, and what a user can do about it."""

from rspkf_ros.fusion.statuses import Status

ADVICE: dict[int, str] = {
    Status.UNKNOWN_KEY: "its key is not in the table. Add a row, if it should be used",
    Status.GATED: "it was too far from the estimate. If this is common, raise its variance or the "
    "process noise",
    Status.SUSPECT: "the likeliest story has this sensor wrong, so it is set aside. Check it",
    Status.INVALID: "{detail}. Check the driver",
    Status.NO_VARIANCE: "its covariance is zero, which means unknown. Set {variance}",
    Status.NUMERICAL: "the model gave no finite result, so the last good state was kept. Look for "
    "a division, root or logarithm near its limit",
    Status.TOO_LARGE: "it has more elements than one update can take. Thin it out",
    Status.TOO_LATE: "it is older than the history. Raise time.history, or synchronise the clocks",
    Status.STRAY_STAMP: "its stamp is far from the others. Check the sensor's clock and "
    "use_sim_time",
    Status.ZERO_STAMP: "its stamp is zero. Have the driver fill header.stamp; under use_sim_time, "
    "publish /clock; or set {key}.stamp to arrival",
    Status.NO_TRANSFORM: "there is no static transform {detail}. Publish it on /tf_static, or set "
    "{key}.mount. If the robot's frames have other names, set outputs.odometry.child_frame and "
    "outputs.odometry.frame",
    Status.UNDECODABLE: "it does not fit the type {type} ({detail}). Check both ends' definitions",
    Status.STUCK: "it repeats one reading while the robot moves. Check its driver",
    Status.UNRELATED: "none on its topic names what {key} does. The last named {detail}. Check the "
    "names",
}
