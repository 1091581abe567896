"""A whole conversion: each filter of the files, with its frames and outputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.parameters.declare import BOOLEAN, TEXT, number
from rspkf_ros.parameters.document import Tree, merge
from rspkf_ros.parameters.output_keys import POSE_VALUES
from rspkf_ros.presets.robot_localization.ekf_motion import EkfLayout, control, motion
from rspkf_ros.presets.robot_localization.ekf_sensors import write_sensor
from rspkf_ros.presets.robot_localization.navsat import Navsat, add_fixes, read_navsat, reads_navsat
from rspkf_ros.presets.robot_localization.node_sections import Keys, find_nodes
from rspkf_ros.presets.robot_localization.sensor_keys import Sensor, read_sensors

_PREDICT_FOR = 10.0
_SAME_HERE = (
    *("map_frame", "print_diagnostics", "debug", "debug_out_file", "transform_timeout"),
    *("smooth_lagged_data", "reset_on_time_jump", "permit_corrected_publication"),
)
"""Keys that change no estimate, or ask for what is always done."""
_ALWAYS = (
    "The filter is as theirs, with tolerance 0 and no bias states. For the robust step, run "
    "'rspkf tune' on a recording. docs/migration.md lists the lesser differences.",
    "As in theirs, a covariance of zero counts as constants.least_variance: near certainty.",
)


class Conversion(NamedTuple):
    """The result of an import."""

    models: dict[str, Tree]
    """By the node's name or pattern."""
    notes: list[str]
    """Each thing that did not carry over as it was."""


def convert(paths: Sequence[Path], node: str | None = None) -> Conversion:
    """All the filters of these files, or the one that is named."""
    filters, navsat_keys = find_nodes(paths)
    if node is not None:
        names = [keys.pattern.lstrip("/") for keys in filters]
        filters = [k for k in filters if node.lstrip("/") in (k.name, k.pattern.lstrip("/"))]
        if not filters:
            raise RspkfError(f"{paths[0]} has no filter '{node}'. {suggest(node, names)}")
    if len(filters) > 1 and len({k.name for k in filters if k.name.isidentifier()}) < len(filters):
        raise RspkfError(
            "The filters' names do not tell them apart. Import each by itself, or with --node."
        )
    navsat = read_navsat(navsat_keys) if navsat_keys else None
    models = [_model(keys, navsat) for keys in filters]
    notes = list(_ALWAYS)
    if len(filters) > 1:
        _name_topics(filters, models)
    for keys in filters:
        notes += [f"{keys.name}: {note}" if len(filters) > 1 else note for note in keys.notes]
    if navsat_keys and any("fix" in model["outputs"] for model in models):
        navsat_keys.note_leftovers()
        notes += [f"navsat_transform: {note}" for note in navsat_keys.notes]
    elif navsat_keys:
        notes.append(
            "navsat_transform: not carried over, since no sensor here reads a topic like "
            "odometry/gps. Keep it running for its datum, yaw_offset, declination, fromLL and toLL."
        )
    patterns = ["/**"] if len(filters) == 1 else [f"/**/{keys.name}" for keys in filters]
    return Conversion(dict(zip(patterns, models, strict=True)), notes)


def _model(keys: Keys, navsat: Navsat | None) -> Tree:
    layout = EkfLayout(keys.take("two_d_mode", BOOLEAN, False))
    sensors = read_sensors(keys)
    gps = next(filter(reads_navsat, sensors), None)
    if gps and not navsat:
        keys.note(
            f"{gps.name}: if navsat_transform publishes '{gps.topic}', keep it running, or name "
            "its file too in this command."
        )
    others = [sensor for sensor in sensors if not (navsat and sensor is gps)]
    sources = {n: s for sensor in others for n, s in write_sensor(keys, layout, sensor).items()}
    if not sources and others == sensors:
        raise RspkfError(f"{keys.path} fuses nothing. Set some flag of a NAME_config to true.")
    rate = keys.take("frequency", number(0, 10_000, strict=True), 30.0)
    timeout = keys.take("sensor_timeout", number(0), 1 / rate)
    model = merge(motion(keys, layout), _outputs(keys, others, rate, timeout))
    model = merge({**model, "sensors": sources}, control(keys, layout, list(sources), timeout))
    if navsat and gps:
        model = add_fixes(keys, layout, model, navsat, gps, others)
    _note_unmeasured(keys, layout, {"x", "y", "z"} & set(gps.use) if gps else set(), others)
    keys.drop(*_SAME_HERE)
    keys.note_leftovers()
    return model


def _note_unmeasured(keys: Keys, layout: EkfLayout, fixed: set[str], sensors: list[Sensor]) -> None:
    """What nothing measures is ruled by rounding and by the start, in either filter."""
    told = {*fixed, *layout.measured, *(name for sensor in sensors for name in sensor.use)}
    if loose := [n for n in POSE_VALUES if n in layout.states and not {n, f"v{n}"} & told]:
        keys.note(
            f"{' '.join(loose)}: neither this nor its rate is measured. It may drift without "
            "bound, in theirs too, and not alike. Fuse the rate, even a zero, or set two_d_mode."
        )
    if guessed := [n for n in "xyz" if n in layout.states and n in told and f"v{n}" not in told]:
        keys.note(
            f"{' '.join(guessed)}: the speed along this is not measured, so the result hangs on "
            "the covariance of the positions. Where that is huge, it drifts, and not as theirs."
        )


def _outputs(keys: Keys, sensors: list[Sensor], rate: float, timeout: float) -> Tree:
    def frame(key: str, default: str) -> str:
        return keys.take(key, TEXT, default).lstrip("/")

    odom, base = frame("odom_frame", "odom"), frame("base_link_frame", "base_link")
    world = frame("world_frame", odom)
    if frame("base_link_frame_output", base) != base:
        keys.note(f"base_link_frame_output: not carried over. The output's child is '{base}'.")
    tf = {
        "publish": keys.take("publish_tf", BOOLEAN, True),
        "time_offset": keys.take("transform_time_offset", number(-60, 60), 0.0),
    }
    if world != odom:
        tf["odom_frame"] = odom
    for sensor in sensors if world != odom else ():
        if sensor.family == "odom" and not sensor.mode and {"x", "y", "yaw"} & set(sensor.use):
            keys.note(
                f"{sensor.name}: its pose must be in '{world}' or a frame fixed to that. One in "
                f"'{odom}' is refused, where theirs fed its own output back: "
                f"set {sensor.name}_differential."
            )
    ahead = keys.take("predict_to_current_time", BOOLEAN, False)
    outputs = {
        "odometry": {"frame": world, "child_frame": base},
        "tf": tf,
        "rate": rate,
        "predict_after": 0.0 if ahead else round(min(timeout, _PREDICT_FOR), 6),
        "predict_for": _PREDICT_FOR,
    }
    keys.note(
        f"With no measurement for {_PREDICT_FOR:g} s the outputs pause, where theirs drift on."
    )
    if keys.take("publish_acceleration", BOOLEAN, False):
        outputs["acceleration"] = "acceleration"
        keys.note("publish_acceleration: the angular part of accel/filtered is zero.")
    tree: Tree = {"outputs": outputs}
    if (history := abs(keys.take("history_length", number(-600, 600), 0.0))) > 1:
        tree["time"] = {"history": history}
    return tree | {
        k: True for k in ("use_sim_time", "disabled_at_startup") if keys.take(k, BOOLEAN)
    }


def _name_topics(filters: list[Keys], models: list[Tree]) -> None:
    """Their launch files tell the filters' outputs apart by remapping, to the usual names here."""
    read = {source["topic"].lstrip("/") for m in models for source in m["sensors"].values()}
    topics = [
        "odometry/global"
        if "odom_frame" in model["outputs"]["tf"]
        else ("odometry/filtered" if "odometry/filtered" in read else "odometry/local")
        for model in models
    ]
    for keys, model, topic in zip(filters, models, topics, strict=True):
        own = topic if topics.count(topic) == 1 else f"odometry/{keys.name}"
        model["outputs"]["odometry"]["topic"] = own
        keys.note(f"publishes '{own}'. Change outputs.odometry.topic if you remapped it otherwise.")
