"""Write a preset and its sensors out in the plain format. The user's own keys win."""

from functools import reduce
from operator import and_
from typing import Any

from rspkf_ros.expressions.algebra import Scalar, minimum, where
from rspkf_ros.parameters import term_priors
from rspkf_ros.parameters.declare import BOOLEAN, NAMES, check_name, validate
from rspkf_ros.parameters.document import Problems, Tree
from rspkf_ros.parameters.fault_priors import CALM_TIME, CREEP
from rspkf_ros.parameters.model_keys import ROS_KEYS, SOURCE
from rspkf_ros.presets.draft import Draft
from rspkf_ros.presets.own_placers import add_own_placers
from rspkf_ros.presets.preset import Preset
from rspkf_ros.presets.preset_keys import KIND, PRESET
from rspkf_ros.presets.robot import Robot
from rspkf_ros.presets.robots import preset_named
from rspkf_ros.presets.sensors import KINDS
from rspkf_ros.presets.symbols import (
    POSITION,
    current,
    heard_at,
    interval,
    parked,
    parked_until,
    silent,
    skids,
    slides,
    t,
    velocity,
    x,
    y,
    z,
)

PRESET_TOLERANCE = 0.01 * minimum(interval, 1) ** 2
"""A tolerance inflates by 2√c a message, so this has one effect a second at any rate."""

_SILENCE = 5.0  # Seconds without any message, after which the robot is taken to slow down.


def _section(tree: Any, key: str) -> Tree:
    return tree[key] if isinstance(tree.get(key), dict) else {}


def expand(tree: Tree, problems: Problems) -> Tree:
    """The same model with no `preset` and no `kind`."""
    own = {key: value for key, value in tree.items() if key not in (*ROS_KEYS, *PRESET, "motion")}
    chosen = validate({key: tree[key] for key in PRESET if key in tree}, PRESET, problems)
    name, sensors = chosen["preset"], _section(tree, "sensors")
    kinds = {key: s for key, s in sensors.items() if isinstance(s, dict) and "kind" in s}
    if "motion" in tree and "preset" not in tree:
        problems.add("motion", "tunes a preset. Add 'preset', or remove this.")
    problems.check()
    if name is None and not kinds:
        return own
    preset = preset_named(name)
    motion = validate(tree.get("motion"), preset.motion, problems, "motion")
    options = {sensor: _options(sensor, given, problems) for sensor, given in kinds.items()}
    for key in ("states", "angles", "rotations", "persist"):
        with problems.at(key):
            own |= {key: NAMES.convert(own[key])} if key in own else {}
    problems.check()
    means, variances = (
        set(_section(_section(tree, "initial"), key)) for key in ("mean", "variance")
    )
    switches = dict.fromkeys(("calibrate", "faults"), name is not None)
    for key, usual in switches.items():
        with problems.at(f"filter.{key}"):
            switches[key] = BOOLEAN.convert(_section(tree, "filter").get(key, usual))
    tables = _section(tree, "tables")
    given = chosen["datum"], means, variances, tables, switches["calibrate"], switches["faults"]
    robot = Robot(name, preset.is_flat, motion, *given)
    robot.has_free_prior = "covariance" not in _section(tree, "initial")
    robot.sources = len(sensors) + len(_section(tree, "inputs"))
    robot.add(preset.equations(motion) if name else {"states": own.get("states", [])})
    if name and preset.has_position:
        add_own_placers(robot, tree, {key: s for key, s in sensors.items() if key not in kinds})
    _add_sensors(robot, preset, [Draft(robot, *entry) for entry in options.items()], problems)
    own["sensors"] = {key: sensor for key, sensor in sensors.items() if key not in kinds}
    if name:
        _finish_preset(robot, preset)
        if "frame" not in _section(_section(own, "outputs"), "odometry"):
            robot.add({"outputs": {"odometry": {"follows_map": True}}})
    for section, key in (("initial", "mean"), ("initial", "variance"), ("process", "noise")):
        if isinstance(_section(own, section).get(key), list):
            problems.add(f"{section}.{key}", "must be by name here, since states are added.")
    if "covariance" in _section(own, "initial"):
        _section(robot.tree, "initial").pop("variance", None)
    robot.add(own)
    return robot.tree


def _options(name: str, given: Tree, problems: Problems) -> Tree:
    with problems.at(f"sensors.{name}"):
        check_name(name)
    kind = KINDS.get(str(given["kind"]))
    declared = {**KIND, **(kind.options if kind else {})}
    plain = {key: value for key, value in given.items() if key in SOURCE and key not in declared}
    own = {key: value for key, value in given.items() if key not in plain}
    options = validate(own, declared, problems, f"sensors.{name}") | {"plain": plain}
    options["type"] = options["type"] or (kind and kind.usual_type)
    options |= {key: None for key in ("mtbf", "timeout") if key not in given}  # The kind's choice.
    options["terms"] = _section(given, "terms")  # As written, since the kind has the defaults.
    return options


def _add_sensors(robot: Robot, preset: Preset, drafts: list[Draft], problems: Problems) -> None:
    kinds = {draft: KINDS[draft.options["kind"]] for draft in drafts}
    if preset.take_imu:
        robot.driver = next((draft.name for draft in drafts if kinds[draft].can_drive), None)
        if robot.driver is None:
            problems.add("preset", f"'{robot.preset}' needs an IMU. Add a sensor of 'kind: imu'.")
    for draft, kind in kinds.items():
        with problems.at(draft.key):
            if kind.needs_position and not preset.has_position:
                taken = " and ".join(f"'{n}'" for n, k in KINDS.items() if not k.needs_position)
                raise draft.fail(
                    "kind", f"'{robot.preset}' takes only {taken}. Use 'preset: inertial'."
                )
            kind.choose(draft)
    problems.check()
    _survey(robot, drafts)
    _find_own_frames(robot, drafts, problems)
    in_map = robot.is_placed_by_hand or any(draft.in_map for draft in drafts)
    if robot.preset and in_map:
        robot.add({"outputs": {"odometry": {"frame": "map"}}})
    spared = _reckoned(robot) if robot.preset and not in_map else []
    for draft, kind in kinds.items():
        with problems.at(draft.key):
            kind.write(draft)
            if spared and draft.parts["channels"]:
                draft.spare(spared)
            draft.finish()
    problems.check()


def _survey(robot: Robot, drafts: list[Draft]) -> None:
    """Note what the sensors measure between them."""
    for draft in drafts:
        robot.measured |= draft.observes
        robot.speedometers += "vx" in draft.observes
        robot.uses[draft.name] = {*draft.use, *draft.observes}
        robot.checks_gyro |= bool({"x", "y", "yaw", "mx", "my", "range"} & set(draft.use))
    placers = [draft for draft in drafts if {"x", "y", "anchor"} & draft.observes]
    if robot.preset and len(placers) == 1 and not placers[0].has_lasting_errors:
        for draft in drafts:  # Each of its errors that lasts would pass for somebody's fault.
            draft.usually(mtbf=0)
    placed = {"x", "y"} <= robot.measured or {"anchor", "world_velocity"} & robot.measured
    robot.searches = robot.preset is not None and bool(placed)
    for draft in (draft for draft in drafts if draft.options.get("relative")):
        if robot.searches and draft.used(POSITION[:2]):
            # Its frame cannot be tied to a pose that is still being sought.
            draft.options |= {"relative": False, "differential": True}
        else:
            robot.measured |= set(draft.use)


def _find_own_frames(robot: Robot, drafts: list[Draft], problems: Problems) -> None:
    """A pose's frame may be its own beside a fix, and beside any position if the user says so."""
    placers = [draft for draft in drafts if {"x", "y"} <= draft.observes]
    has_fix = any(KINDS[draft.options["kind"]].reads("geodetic") for draft in placers)
    for draft in placers if robot.preset and robot.has_free_prior else ():
        wish = draft.options.get("own_frame", False)
        robot.framed |= {draft.name} if wish or (wish is None and has_fix) else set()
    tying = [d for d in placers if d.in_map and not KINDS[d.options["kind"]].reads("markers")]
    for draft in (draft for draft in drafts if draft.options.get("own_frame")):
        if draft.name not in robot.framed or all(d.name in robot.framed for d in tying):
            needs = "a preset, its own x and y, and a fix, point or pose that is in the world"
            problems.add(f"{draft.key}.own_frame", f"needs {needs}. Or use 'relative: true'.")
    problems.check()


def _reckoned(robot: Robot) -> list[Scalar]:
    """The pose states in odom that only the process moves, since no sensor measures them.

    Otherwise a bias that is learnt late would correct the whole path, and odom would jump.
    """
    place = {"x", "y", "range"}
    told_by = {x: place, y: place, z: {"z", "range"}}
    told_by = {state: by for state, by in told_by.items() if str(state) in robot.tree["states"]}
    told_by[robot.heading] = {*place, "yaw", "mx", "my", "world_velocity"}
    return [state for state, by in told_by.items() if not by & robot.measured]


def _finish_preset(robot: Robot, preset: Preset) -> None:
    robot.add({"define": {parked: t < parked_until, silent: t > heard_at + _SILENCE}})
    is_known = len(robot.grip_lost) >= robot.speedometers > 0
    robot.add({"define": {slides: reduce(and_, robot.grip_lost) if is_known else 0}})
    robot.add({"define": {skids: reduce(and_, robot.skidding) if robot.skidding else 0}})
    if robot.roughness:  # A creep that precise positions would show needs no allowance.
        creep = minimum(reduce(minimum, robot.roughness) / CALM_TIME, CREEP)
        robot.add({"process": {"noise": dict.fromkeys((x, y), where(parked, creep, 0))}})
    robot.add({"filter": {"tolerance": PRESET_TOLERANCE, "calibrate": True, "faults": True}})
    robot.add({"process": {"mean": "centre"}})
    if robot.calibrates and robot.searches and not robot.driver:
        robot.add({"process": {"least_scale": term_priors.LEAST_RECKONING}})
    body = {"velocity": velocity, "still_speed": robot.motion.get("still_speed", 0.0)}
    if robot.motion.get("current"):  # What rests in the medium still drifts with it.
        body = {"velocity": velocity - current, "still_speed": 0.0}
    body |= {"position": "x y"} if preset.has_position else {}
    if robot.searches:
        body |= {"search": True}
        robot.leave_heading_unknown()
    robot.add({"body": body})
    is_placed = not robot.measured.isdisjoint(POSITION[:2])
    if robot.anchors and not is_placed and all(row == robot.anchors[0] for row in robot.anchors):
        turner = next(iter(robot.tree["turns_with"]))
        robot.add({"turns_with": {turner: {"about": robot.anchors[0]}}})
