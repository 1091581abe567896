"""From a bag to a plan: the preset, the frames, and a trial run."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np

from rspkf_ros.analysis.drafting.components import CHOOSERS, along_base, drifts, two_digits
from rspkf_ros.analysis.drafting.measures import size
from rspkf_ros.analysis.drafting.mounts import BaseFrame, body_frame
from rspkf_ros.analysis.drafting.plan import Plan
from rspkf_ros.analysis.drafting.roles import find_sensors
from rspkf_ros.analysis.drafting.sightings import choose_markers
from rspkf_ros.analysis.drafting.wheels import choose_wheels
from rspkf_ros.analysis.recording import Recording, record
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.outputs.output_layout import TWIST
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.model.model import load_model
from rspkf_ros.parameters.table_files import POSE_COLUMNS, read_table
from rspkf_ros.presets.sensors import KINDS

_INERTIAL_RATE = 20.0  # Hz. A slower IMU cannot carry the position.
_SIDEWAYS = 0.1
_CHOOSERS = {**CHOOSERS, "markers": choose_markers}


def draft(
    bag: Bag,
    preset: str | None,
    tables: Mapping[str, Path],
    use: Collection[str],
    ignore: Mapping[str, str],
) -> Plan:
    """`use` holds the bag's own names of topics, and `ignore` those with a reason for each.

    `tables` may have the files of `anchors` and of `markers`.
    """
    markers = read_table(tables["markers"], POSE_COLUMNS) if "markers" in tables else {}
    plan = find_sensors(bag, use, ignore, markers)
    base_frame = BaseFrame(bag, plan)
    for signal, entry in plan.sensors:
        entry.set("kind", signal.kind)
        entry.set("topic", signal.topic[1:], f"{signal.rate:.3g} Hz.")
        if signal.type != KINDS[signal.kind].usual_type:
            entry.set("type", signal.type)
        if not signal.stamped:
            entry.set("stamp", "arrival", "Its stamps do not advance.")
        if (gap := float(np.quantile(np.diff(signal.seconds), 0.9))) > 0.6:
            entry.set("timeout", two_digits(4 * gap), "It is slow, so it may be silent for longer.")
        if base_frame.is_foreign(body_frame(signal)) and signal.topic not in use:
            entry.left_out = f"its frame is not on {base_frame.name}, so it may be another robot's."
    for signal, entry in plan.used("force", "linear"):
        base_frame.place(signal, entry, plan)
    plan.set("preset", *((preset, "As asked.") if preset else _preset(plan, base_frame, tables)))
    for name, path in tables.items():
        plan.set(f"tables.{name}", str(path))
    for signal, entry in plan.used():
        if plan.values["preset"] == "attitude" and KINDS[signal.kind].needs_position:
            entry.left_out = "'attitude' has no position."
        choose = choose_wheels if signal.is_unsized else _CHOOSERS[signal.news]
        choose(signal, entry, plan, base_frame)
        if not entry.left_out and (signal.is_geodetic or signal.news in ("field", "pressure")):
            base_frame.place(signal, entry, plan)
    if not plan.used():
        reasons = [f"{s.topic}: {e.left_out}" for s, e in plan.sensors] + plan.unknowns
        reasons += [f"{topic}: {why}" for topic, why in plan.unused.items()]
        raise RspkfError(f"{bag.path} has no sensor to draft a model from. {' '.join(reasons)}")
    _frames(plan, base_frame)
    plan.set("accept_leg_starts", False, "Only a replay test may replace the whole state.")
    return plan


def _preset(plan: Plan, base_frame: BaseFrame, tables: Collection[str]) -> tuple[str, str]:
    speeds = [
        (signal, along_base(signal, entry, base_frame, "linear"))
        for signal, entry in plan.used("linear")
        if signal.has("linear") or signal.has("position") or not signal.has("angular")
    ]
    places = [s for s, _ in plan.used("position") if s.has("position", slice(2)) or s.is_geodetic]
    places += [s for s, _ in plan.used("markers") if "markers" in tables]
    heights = [
        s for s, _ in plan.used() if s.is_in_a_frame and size(np.diff(s["position"][:, 2])) > 0
    ]
    heights += [s for s, _ in plan.used("pressure") if np.nanmax(s["pressure"]) > 1.1e5]
    whole = [(s, e) for s, e in plan.used("force") if s.has("angular") and s.has("force")]
    if whole:
        # The first IMU of a file is the one that drives.
        fastest = max(whole, key=lambda pair: round(pair[0].rate))
        plan.sensors.sort(key=lambda pair: pair[0] is not fastest[0])
    imu = fastest[0] if whole and fastest[0].rate >= _INERTIAL_RATE else None
    climbs = [s for s, v in speeds if size(v[:, 2]) > 0.05 * size(v[:, 0]) + 1e-3]
    climbs += [s for s in heights if s not in places and any(s.has("linear", 2) for s, _ in speeds)]
    if speeds and not climbs:
        return "planar", f"{speeds[0][0].topic} moves over level ground."
    if imu and (speeds or places or ("anchors" in tables and plan.used("range"))):
        return "inertial", f"{imu.topic} is fast enough to carry the pose between corrections."
    if whole and not (speeds or places):
        return "attitude", "Nothing measures a speed or a place, so only the attitude can be known."
    if spatial := climbs or heights:
        return "kinematic", f"{spatial[0].topic} moves in 3-D, and no fast IMU can drive the model."
    return "planar", "Nothing shows motion in 3-D."


def _frames(plan: Plan, base_frame: BaseFrame) -> None:
    if base_frame.name != "base_link":
        plan.set("outputs.odometry.child_frame", base_frame.name, "The base, as the bag names it.")
    odom = next((s.frame for s, _ in plan.used() if s.is_odometry and drifts(s)), "odom")
    fixed = [
        s for s, e in plan.used("position", "range", "markers") if not e.values.get("differential")
    ]
    named = [s.frame for s in fixed if s.is_in_a_frame and s.frame]
    named += [s.frame for s, e in plan.used() if s.is_odometry and "x" in e.values["use"].split()]
    named = [frame for frame in named if "odom" not in frame and not base_frame.is_placed(frame)]
    world = named[0] if named else odom.replace("odom", "map") if fixed else odom
    if world not in ("odom", "map"):
        plan.set("outputs.odometry.frame", world, "The world, as the bag names it.")
    for signal in (s for s in fixed if s.is_in_a_frame and s.frame not in ("", world)):
        if base_frame.frames.look_up(world, signal.frame) is None:
            entry = next(e for s, e in plan.sensors if s is signal)
            entry.left_out = f"nothing ties its frame, {signal.frame}, to {world}."
    if base_frame.is_carried_by(odom) and world != odom:
        reason = f"/tf already has {odom} to {base_frame.name}, so {world} is tied to {odom}."
        plan.set("outputs.tf.odom_frame", odom, reason)
    elif base_frame.is_carried_by(odom):
        reason = f"/tf already has {odom} to {base_frame.name}. If you turn that off, remove this."
        plan.set("outputs.tf.publish", False, reason)


def unusable_topics(plan: Plan, estimator: MonitoredEstimator) -> dict[str, str]:
    """The topics on which a trial run found only invalid messages, with the reason."""
    topics = {entry.name: signal.topic for signal, entry in plan.used()}
    return {
        topics[health.source.name]: f"all of its messages are {health.explain(Status.INVALID)}"
        for health in estimator.health.sources
        if 0 < health.counts[Status.INVALID] == sum(health.counts)
    }


def try_out(plan: Plan, bag: Bag, progress: Callable[[int], object] | None = None) -> Recording:
    """Run the draft. If that shows a vehicle on wheels, say so in the plan and run it again."""
    recording = record(load_model(plan.tree()), bag, progress)
    if plan.values["preset"] != "inertial":
        return recording
    estimator, velocities = recording.estimator, []
    for belief in recording.beliefs[:: max(len(recording.beliefs) // 2000, 1)]:
        outputs = estimator.outputs_of(Estimate(0, "", "", 0.0, 0.0, 0, belief, estimator.layout))
        velocities += [] if outputs is None else [outputs[TWIST][:3].copy()]
    speeds = np.linalg.norm(np.reshape(velocities, (-1, 3)), axis=1)
    moving = speeds > max(0.3, size(speeds) / 3)
    if moving.mean() < 0.1:
        return recording
    across = np.linalg.norm(np.array(velocities)[moving, 1:], axis=1) / speeds[moving]
    if (share := float(np.quantile(across, 0.75))) > _SIDEWAYS:
        return recording
    reason = f"In a trial run, only {share:.0%} of its speed was sideways or upward."
    plan.set("motion.no_side_slip", True, reason)
    plan.set("motion.at_rest", True, "A vehicle on wheels stands still when its IMU is quiet.")
    return record(load_model(plan.tree()), bag, progress)
