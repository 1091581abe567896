"""Every key of the model file, declared once. The parameter reference is made from this."""

from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.parameters.declare import (
    BOOLEAN,
    EXPRESSION,
    NAMES,
    REQUIRED,
    TEXT,
    Named,
    Section,
    Setting,
    Type,
    choice,
    integer,
    keyed,
    listed,
    number,
    pattern,
)
from rspkf_ros.parameters.fault_priors import USUAL_MTBF
from rspkf_ros.parameters.output_keys import OUTPUTS, TWIST_VALUES

SOFT = "soft"
QUANTITIES = (*TWIST_VALUES, "ax", "ay", "az", "x", "y", "z", "yaw", "range")
"""What a sensor can report of the robot, beside what it gives the update."""

POSITIVE = number(0, strict=True)
_BY_STATE = keyed(EXPRESSION, "state")
_TOPIC = pattern("topic", r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", "imu/data")
_TYPE_NAME = pattern("message type", r"\w+/(msg/)?\w+", "sensor_msgs/msg/Imu")


def _message_type(value: Any) -> str:
    package, *_, name = _TYPE_NAME.convert(value).split("/")
    return f"{package}/msg/{name}"


def _weighting(value: Any) -> Any:
    if isinstance(value, str):
        return choice("measured", "identity").convert(value)
    return _BY_STATE.convert(value)


def _paths(value: Any) -> Any:
    return listed(TEXT).convert(value) if isinstance(value, list) else TEXT.convert(value)


def _covariance(value: Any) -> Any:
    return value if isinstance(value, str) else listed(EXPRESSION).convert(value)


def _groups(value: Any) -> list[list[str]]:
    texts = listed(TEXT).convert(value)
    groups = [NAMES.convert(text) for text in texts if text]
    return [texts] if groups and all(len(group) == 1 for group in groups) else groups


def _gate(value: Any) -> Any:
    try:
        return value if value == SOFT else number(0, 1).convert(value)
    except RspkfError:
        raise RspkfError(f"must be a number from 0 to 1, or '{SOFT}', not {value!r:.60}.") from None


_GROUPS = Type("names, or a list of those", _groups)
MESSAGE_TYPE = Type(_TYPE_NAME.name, _message_type)

CHANNEL: Section = {
    "field": Setting(TEXT, None, "Path of the measured value, such as `ranges[2]`."),
    "value": Setting(EXPRESSION, None, "The measured value from `read` names, instead of `field`."),
    "model": Setting(EXPRESSION, None, "h: what the value would be, given the states."),
    "variance": Setting(
        EXPRESSION, None, "Noise variance. Beside a `covariance`, it stands in where that is zero."
    ),
    "angle": Setting(BOOLEAN, False, "The value lies on a circle."),
    "when": Setting(EXPRESSION, True, "The channel is left out while this is false."),
    "group": Setting(TEXT, "", "Channels of one group pass or fail the gate together."),
    "watch": Setting(BOOLEAN, False, "Makes `filter.faults` true, unless that is given."),
    "index": Setting(integer(0, 1000), None, "Row in a `covariance` field larger than the sensor."),
}

START: Section = {
    "when": Setting(EXPRESSION, True, "The first message for which this holds sets the states."),
    "mean": Setting(_BY_STATE, REQUIRED, "New values of some states."),
    "variance": Setting(_BY_STATE, None, "New variances, if any. Their correlations are cleared."),
    "fuse": Setting(BOOLEAN, False, "The message then makes its update too."),
    "at": Setting(
        choice("start", "step", "either"),
        "start",
        "`step` is whenever the filter gives way to a step in this sensor. Of such rules, the "
        "one that fits the message best is applied.",
    ),
    "says": Setting(TEXT, None, "What such a step means, in words for the log."),
}

TERM: Section = {
    "mean": Setting(number(), 0.0, "The prior's mean. A scale of 0.02 reads 2% high."),
    "deviation": Setting(
        number(0), None, "The prior's, in the term's unit. 0 fixes it at `mean`, or turns it off."
    ),
    "drift": Setting(number(0), 0.0, "The variance that it gains per second."),
    "of": Setting(
        NAMES,
        None,
        "Channels, held values, or a state's rate. Else the end of its name.",
    ),
    "per": Setting(
        EXPRESSION, None, "What an offset or a scale is multiplied by, such as the speed."
    ),
    "passes_for": Setting(NAMES, "", "States whose error a scale or a delay could pass for."),
    "state": Setting(TEXT, None, "A state that already is this term, so that none is added."),
    "label": Setting(TEXT, None, "What it acts on, in words for reports."),
    "ratio": Setting(
        number(0), None, "Or a slow error's deviation, as a multiple of the stated noise's."
    ),
    "time": Setting(POSITIVE, 10.0, "Seconds for which a slow error lasts."),
    "table": Setting(TEXT, None, "The table of landmarks, each of which has its own slow error."),
    "learn": Setting(
        BOOLEAN, True, "If false, it keeps its prior, and only widens the covariance."
    ),
}

PART: Section = {
    "groups": Setting(NAMES, "", "Those that it has. Else the one of its name."),
    "table": Setting(TEXT, None, "A table of landmarks, each of which may be wrong by itself."),
    "mtbf": Setting(number(0), None, "Its own, in place of the source's."),
}

MISTAKE: Section = {
    "says": Setting(TEXT, REQUIRED, "What is wrong, in words for the warning."),
    "mend": Setting(TEXT, "", "The source's settings that mend it, as in `delay: 0.1, gate: 1`."),
    "turn": Setting(listed(number(), 3), None, "Or the roll, pitch and yaw to add to its mount."),
}

SUBSCRIPTION: Section = {
    "topic": Setting(_TOPIC, REQUIRED, "Topic to subscribe to."),
    "type": Setting(MESSAGE_TYPE, REQUIRED, "Message type, such as `sensor_msgs/msg/Imu`."),
    "qos": Setting(
        choice("sensor_data", "best_effort", "reliable", "transient_local"),
        "sensor_data",
        "`sensor_data` is best effort, and hears any publisher.",
    ),
    "depth": Setting(integer(1, 100_000), 500, "Queue length. Overload drops the oldest."),
    "delay": Setting(number(-3600, 3600), 0.0, "Seconds by which stamps lag the measurement."),
    "stamp": Setting(
        choice("header", "arrival"), "header", "`arrival` ignores the header's stamp."
    ),
    "quiet_at_rest": Setting(BOOLEAN, False, "Silence is no fault while the robot is parked."),
    "timeout": Setting(POSITIVE, 2.0, "Seconds of silence after which the sensor is called dead."),
    "tolerance": Setting(EXPRESSION, None, "This sensor's c, instead of `filter.tolerance`."),
    "variance_scale": Setting(
        keyed(POSITIVE, "channel"),
        1.0,
        "Multiplies the noise variance, wherever that comes from. Set at run time too.",
    ),
    "gate": Setting(
        Type("number from 0 to 1, or `soft`", _gate),
        None,
        "Share of good measurements that pass, such as 0.999. 1 is no gate. `soft` weighs a "
        "surprise down, and refuses only the absurd.",
    ),
    "recover_after": Setting(
        number(0),
        None,
        "Seconds after which a sensor that keeps surprising is believed. 0 is never. Else 2, or "
        "under `filter.faults` with a soft gate 10.",
    ),
    "mtbf": Setting(
        number(0), USUAL_MTBF, "Mean seconds between faults of each of its parts. 0 is never."
    ),
    "mount": Setting(
        listed(number(), 6), None, "x y z roll pitch yaw on the base, instead of `/tf_static`."
    ),
    "calibrate": Setting(BOOLEAN, True, "False leaves this one out of `filter.calibrate`."),
    "enabled": Setting(BOOLEAN, True, "False leaves its messages out. Set at run time too."),
}

REPORTS: Section = {
    "device": Setting(
        choice("odometer", "imu", "other"), "other", "An odometer reads zero at rest; a gyro not."
    ),
    "values": Setting(
        keyed(EXPRESSION, "quantity"),
        None,
        f"A vector of value and variance for any of {' '.join(QUANTITIES)}. A negative variance "
        "marks it absent.",
    ),
    "gravity": Setting(BOOLEAN, True, "Has no effect."),
    "misfit": Setting(
        EXPRESSION, 0, "A NIS of one value against physics alone, which weighs its `mistakes`."
    ),
    "biases": Setting(keyed(TEXT, "quantity"), None, "The state that holds a gyro axis's bias."),
    "anchor": Setting(
        EXPRESSION, None, "Where `range` leads: x, y, and the height above the sensor."
    ),
}

BODY: Section = {
    "position": Setting(NAMES, "", "The two states that are x and y in the world."),
    "heading": Setting(TEXT, None, "The angle or the rotation that turns the robot about z."),
    "velocity": Setting(EXPRESSION, [0, 0, 0], "Along the base's axes."),
    "acceleration": Setting(EXPRESSION, [0, 0, 0], "Without gravity, to tell rest from an IMU."),
    "search": Setting(BOOLEAN, False, "Find an unknown heading with a bank of filters."),
    "drives_forwards": Setting(BOOLEAN, False, "Where the data cannot tell, it is not reversing."),
    "still_speed": Setting(number(0), 0.0, "An odometer below this is at rest. 0 is never."),
    "rest_vibration": Setting(number(0), 0.0, "An IMU below this may be at rest. 0 is never."),
    "doubts_rest": Setting(BOOLEAN, False, "Such rest is only a story, for the bank to weigh."),
}

SOURCE: Section = {
    **SUBSCRIPTION,
    "read": Named(
        Setting(Type("path or paths", _paths), None, "Binds a name to a field, or to a vector.")
    ),
    "optional": Setting(BOOLEAN, False, "It may fall silent, and a bag may lack its topic."),
    "each": Setting(TEXT, None, "An array field. Paths then start at each of its elements."),
    "only": {
        "field": Setting(TEXT, None, "Under `each`, on a shared topic: what names an element."),
        "table": Setting(TEXT, None, "A message that names no row of this is not this sensor's."),
    },
    "define": Named(Setting(EXPRESSION, None, "A sub-expression for this sensor alone.")),
    "valid": Setting(EXPRESSION, True, "A message for which this is false is refused."),
    "checks": Named(
        {
            "holds": Setting(EXPRESSION, REQUIRED, "Like `valid`, with its own words."),
            "says": Setting(TEXT, REQUIRED, "What is wrong if it does not hold, and the mend."),
        }
    ),
    "when": Setting(EXPRESSION, True, "A message for which this is false is skipped."),
    "channels": Named(CHANNEL),
    "covariance": Setting(
        Type("path or list", _covariance), None, "Full noise covariance, flat, row by row."
    ),
    "keep": Named(Setting(EXPRESSION, None, "A number held for the whole model; 0 before.")),
    "start": Named(START),
    "spare": {
        "states": Setting(NAMES, "", "States that neither its update nor its tolerance moves."),
        "when": Setting(EXPRESSION, True, "They are spared while this is true."),
    },
    "reports": REPORTS,
    "terms": Named(TERM),
    "parts": Named(PART),
    "mistakes": Named(MISTAKE),
    "infer_terms": Setting(BOOLEAN, True, "Add the terms that its equations suggest to `terms`."),
    "mount_frame": Setting(TEXT, "header.frame_id", "Field that names the frame of `mount`."),
}

MODEL: Section = {
    "states": Setting(NAMES, REQUIRED, "Names of the states, as one string or a list."),
    "angles": Setting(NAMES, "", "States that lie on a circle."),
    "rotations": Setting(NAMES, "", "States that are 3-D rotations."),
    "turns_with": Named(
        {
            "points": Setting(_GROUPS, "", "Places that turn with this rotation or angle: `x y`."),
            "vectors": Setting(_GROUPS, "", "Velocities and the like, along the world's axes."),
            "about": Setting(
                listed(number(), 2), None, "x and y of a lone anchor, which a turn leaves in place."
            ),
        }
    ),
    "constants": Named(Setting(EXPRESSION, None, "A number, or a list of them.")),
    "define": Named(Setting(EXPRESSION, None, "A named sub-expression, in any order.")),
    "tables": Named(
        Named(
            Setting(
                listed(number()),
                None,
                "A row, by integer or text key. Or make `tables.NAME` a CSV file's path.",
            )
        )
    ),
    "plugin": Setting(
        pattern("`module:factory`", r"([^\0]*/)?\w+(\.\w+)*:\w+", "my_robot.model:make"),
        None,
        "Python functions for f and h. Read at start only.",
    ),
    "initial": {
        "mean": Setting(_BY_STATE, None, "The prior at the first message's stamp. 0 if left out."),
        "variance": Setting(_BY_STATE, None, "Its variances."),
        "covariance": Setting(listed(number()), None, "Or its covariance, flat, row by row."),
    },
    "process": {
        "derivative": Setting(_BY_STATE, None, "dx/dt. A state left out stays constant."),
        "max_step": Setting(number(1e-6), 0.05, "Longest Runge-Kutta substep, in seconds."),
        "next": Setting(_BY_STATE, None, "Or the state one `period` later."),
        "period": Setting(number(1e-6, 1e6), None, "Seconds between applications of `next`."),
        "noise": Setting(_BY_STATE, None, "Variance per second, or per step with `next`."),
        "noise_form": Setting(
            choice("diagonal", "integrated"),
            "diagonal",
            "`integrated` also passes a rate's noise, within a step, to the states that it moves.",
        ),
        "max_angle": Setting(
            number(0.01, 2.5), 2.5, "Radians from the mean within which sigma points are kept."
        ),
        "mean": Setting(
            choice("points", "centre"),
            "points",
            "`centre` moves the mean as f does: a doubtful heading then shortens no path.",
        ),
        "noise_scale": Setting(_BY_STATE, 1.0, "A constant that multiplies `noise`."),
        "least_scale": Setting(
            number(0.01, 1),
            1.0,
            "Under `filter.calibrate`: the factor down to which sensors of position may lower "
            "`noise`, and the variances of the rates' sensors with it.",
        ),
    },
    "body": BODY,
    "inputs": Named(SOURCE),
    "sensors": Named(SOURCE),
    "filter": {
        "rule": Setting(
            choice("unscented", "cubature", "gauss_hermite"), "cubature", "Sigma-point rule."
        ),
        "alpha": Setting(POSITIVE, 1.0, "Spread of the unscented points."),
        "beta": Setting(number(), 2.0, "Extra weight of the unscented centre in the covariance."),
        "kappa": Setting(number(), 0.0, "Second scale of the unscented points."),
        "order": Setting(integer(2, 1000), 3, "Gauss-Hermite nodes in each dimension."),
        "tolerance": Setting(
            EXPRESSION,
            0.0,
            "c, in nats per message. 0 is the standard filter. Set at run time too.",
        ),
        "adaptive": Setting(
            BOOLEAN, False, "Learn scales for the noise, and raise c when a sensor surprises."
        ),
        "calibrate": Setting(
            BOOLEAN, False, "Give each sensor and input its error terms. True under a preset."
        ),
        "faults": Setting(
            BOOLEAN, None, "Weigh stories of which sensor is wrong now. True under a preset."
        ),
        "weighting": Setting(
            Type("`measured`, `identity`, or weights by state", _weighting),
            "measured",
            "How the adversary weighs the error.",
        ),
    },
    "time": {
        "history": Setting(number(0, 600), 1.0, "Seconds by which a message may be late."),
        "jump": Setting(POSITIVE, 10.0, "A leap of more seconds than this waits for confirmation."),
        "max_gap": Setting(
            number(0, 1e6), 3600.0, "A longer leap is the clock being set, and moves nothing."
        ),
    },
    "outputs": OUTPUTS,
    "frame_prefix": Setting(
        TEXT, "", "Put before every frame but the map's, for one of several robots: `rover1/`."
    ),
    "state_file": Setting(TEXT, None, "Where the state is saved, and restored from at start."),
    "save_period": Setting(
        number(0), 5.0, "Seconds between saves. One follows on exit. With 0, only `~/save` saves."
    ),
    "persist": Setting(NAMES, "", "`keep` names that are saved with the state, such as a datum."),
    "accept_leg_starts": Setting(
        BOOLEAN, True, "Let `~/leg_start` replace the node's whole state. Set it false on a robot."
    ),
    "autostart": Setting(BOOLEAN, True, "Configure and activate without a lifecycle manager."),
}

ROS_KEYS = ("use_sim_time", "qos_overrides", "start_type_description_service")
"""Parameters that every ROS node has. They may share the file, and are no part of the model."""
