"""The parameters of `replay_node`."""

from rspkf_ros.analysis.truth import MOUNT
from rspkf_ros.parameters.declare import BOOLEAN, NAMES, TEXT, Setting, integer, number
from rspkf_ros.parameters.parameter_file import NODE_NAME

REPLAY = {
    "bag": Setting(TEXT, "", "A bag, or a folder of bags."),
    "filter": Setting(TEXT, NODE_NAME, "The filter node's name."),
    "lockstep": Setting(BOOLEAN, True, "Send a message once the last is answered. Loses nothing."),
    "rate": Setting(number(0), None, "Times real time, 0 for no pauses. Else 0 in lockstep, or 1."),
    "offset": Setting(number(0, 1e9), 0.0, "Seconds to skip. Static transforms are still sent."),
    "duration": Setting(number(0, 1e9, strict=True), None, "Seconds of each bag to play."),
    "clock": Setting(BOOLEAN, True, "Publish the bag's time on /clock."),
    "reset": Setting(BOOLEAN, True, "Reset the filter before each bag."),
    "timeout": Setting(number(0, strict=True), 120.0, "Seconds to wait for the filter to start."),
    "truth": Setting(TEXT, None, "A topic or a file. Else `/ground_truth`, if a bag has it."),
    "truth_mount": Setting(MOUNT, None, "Where on the base the truth was measured. Else from tf."),
    "align": Setting(BOOLEAN, False, "Move the truth rigidly onto the track before scoring."),
    "states": Setting(
        NAMES, [], "The states to score, if the truth holds states. Else the position."
    ),
    "suggested_limits": Setting(
        BOOLEAN, True, "Apply those that an attack's bag carries, unless given one on the error."
    ),
    "max_error": Setting(number(0), None, "Fail if any one error is above this."),
    "max_rmse": Setting(number(0), None, "Fail above this RMSE."),
    "max_deviation": Setting(number(0), None, "Fail above this RMS of the published deviation."),
    "max_nees": Setting(number(0), None, "Fail above this NEES per degree of freedom."),
    "max_unwarned": Setting(
        number(0), None, "Fail above this many seconds wrong, confident, and unwarned of `faulty`."
    ),
    "faulty": Setting(NAMES, [], "The sensors that have a fault. Else those that the bag names."),
    "wrong_above": Setting(number(0), 0.0, "An error this small never counts as wrong."),
    "max_lost": Setting(integer(0, 10**9), 0, "Fail if more messages than this are lost."),
    "max_latency": Setting(number(0), None, "Fail above this 99th percentile, in seconds."),
    "report": Setting(TEXT, "", "A JSON file for the results."),
    "junit": Setting(TEXT, "", "A JUnit XML file for the results."),
    "estimates": Setting(TEXT, "", "A CSV file for every state that the filter publishes."),
    "force": Setting(BOOLEAN, False, "Replace those files, if rspkf wrote them."),
}
