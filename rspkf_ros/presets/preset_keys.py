"""The keys that all presets and all kinds add to the model file. Each declares more of its own."""

from rspkf_ros.parameters.declare import (
    NAMES,
    REQUIRED,
    Named,
    Section,
    Setting,
    choice,
    keyed,
    listed,
    number,
)
from rspkf_ros.parameters.model_keys import MESSAGE_TYPE, POSITIVE, SOFT, SUBSCRIPTION, TERM
from rspkf_ros.presets.robots import PRESETS
from rspkf_ros.presets.sensors import KINDS

_BY_COMPONENT = keyed(POSITIVE, "component")

PRESET: Section = {
    "preset": Setting(
        choice(*PRESETS),
        None,
        "A ready process model, tuned by `motion`.",
    ),
    "datum": Setting(
        listed(number(), 3),
        None,
        "Latitude, longitude and altitude of the origin. Else the first fix.",
    ),
}

KIND: Section = {
    "kind": Setting(choice(*KINDS), REQUIRED, "A ready sensor model."),
    **SUBSCRIPTION,
    "type": Setting(MESSAGE_TYPE, None, "One of the kind's types. Else the topic's own."),
    "gate": SUBSCRIPTION["gate"]._replace(default=SOFT),
    "mtbf": SUBSCRIPTION["mtbf"]._replace(
        help="Mean seconds between faults of each of its parts. 0 is never. An odometer has 50."
    ),
    "use": Setting(NAMES, None, "The components to fuse, along the base's or the world's axes."),
    "variance": Setting(_BY_COMPONENT, None, "Replaces the message's covariance."),
    "default_variance": Setting(_BY_COMPONENT, None, "Stands in where the message's is zero."),
    "bias": Setting(NAMES, None, "Components with a bias state, `NAME_bias_COMPONENT`."),
    "bias_variance": Setting(_BY_COMPONENT, None, "Its initial variance."),
    "bias_noise": Setting(keyed(number(0), "component"), None, "The variance it gains per second."),
    "scale": Setting(NAMES, "", "Components with a scale state, `NAME_scale_COMPONENT`."),
    "scale_variance": Setting(POSITIVE, 0.01, "Its initial variance."),
    "offset": Setting(keyed(number(), "component"), None, "Taken off each reading."),
    "factor": Setting(keyed(number(), "component"), None, "Then multiplies it. -1 flips an axis."),
    "range": Setting(
        keyed(POSITIVE, "component"), None, "Readings this large, on its own axes, are clipped."
    ),
    "terms": Named(TERM),
    "units": Setting(NAMES, "", "`degrees` for turn rates in °/s, and `g` for accelerations in g."),
}
