"""Write a preset and its sensors out in the plain format. The user's own keys win."""

from typing import Any

from rspkf_ros.parameters.declare import NAMES, check_name, validate
from rspkf_ros.parameters.document import Problems, Tree
from rspkf_ros.parameters.model_keys import ROS_KEYS
from rspkf_ros.parameters.output_keys import POSE_VALUES
from rspkf_ros.presets import attitude
from rspkf_ros.presets.bodies import BODIES, UNKNOWN_HEADING
from rspkf_ros.presets.draft import POSITION, Draft, Robot
from rspkf_ros.presets.kinds import STEPS
from rspkf_ros.presets.poses import is_absolute
from rspkf_ros.presets.preset_keys import KIND, KIND_EXTRAS, KINDS, MOTION, PRESET

PRESET_TOLERANCE = "0.01*min(interval, 1)**2"
"""A tolerance inflates by 2√c a message, so this has one effect a second at any rate."""

_SILENCE = 5.0  # Seconds without any message, after which the robot is taken to slow down.


def _section(tree: Any, key: str) -> Tree:
    return tree[key] if isinstance(tree.get(key), dict) else {}


def expand(tree: Tree, problems: Problems) -> Tree:
    """The same model with no `preset` and no `kind`."""
    own = {key: value for key, value in tree.items() if key not in (*ROS_KEYS, *PRESET, "motion")}
    chosen = validate({key: tree[key] for key in PRESET if key in tree}, PRESET, problems)
    preset, sensors = chosen["preset"], _section(tree, "sensors")
    kinds = {name: s for name, s in sensors.items() if isinstance(s, dict) and "kind" in s}
    if "motion" in tree and "preset" not in tree:
        problems.add("motion", "tunes a preset. Add 'preset', or remove this.")
    problems.check()
    if preset is None and not kinds:
        return own
    motion = validate(tree.get("motion"), MOTION[preset], problems, "motion") if preset else {}
    drafts = {name: _options(name, given, problems) for name, given in kinds.items()}
    for key in ("states", "angles", "rotations", "persist"):
        with problems.at(key):
            own |= {key: NAMES.convert(own[key])} if key in own else {}
    problems.check()
    given = (set(_section(_section(tree, "initial"), key)) for key in ("mean", "variance"))
    robot = Robot(
        preset, motion, chosen["datum"], next(given), next(given), _section(tree, "tables")
    )
    bodies = BODIES | {"attitude": attitude.body}
    robot.add(bodies[preset](motion) if preset else {"states": own.get("states", [])})
    _add_sensors(robot, [Draft(robot, name, options) for name, options in drafts.items()], problems)
    own["sensors"] = {name: sensor for name, sensor in sensors.items() if name not in kinds}
    if preset:
        _finish_preset(robot)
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
    declared = {**KIND, **KIND_EXTRAS.get(str(given["kind"]), {})}
    options = validate(given, declared, problems, f"sensors.{name}")
    options["type"] = options["type"] or KINDS.get(options["kind"])
    return options


def _add_sensors(robot: Robot, drafts: list[Draft], problems: Problems) -> None:
    steps = attitude.STEPS if robot.preset == "attitude" else STEPS
    if robot.preset in ("inertial", "attitude"):
        robot.driver = next((d.name for d in drafts if d.options["kind"] == "imu"), None)
        if robot.driver is None:
            problems.add("preset", f"'{robot.preset}' needs an IMU. Add a sensor of 'kind: imu'.")
    for draft in drafts:
        with problems.at(draft.key):
            steps[draft.options["kind"]][0](draft)
    problems.check()
    _survey(robot, drafts)
    absolute = [draft for draft in drafts if is_absolute(draft)]
    in_map = [
        d for d in absolute if d.used((*POSITION[:2], "range")) and d.options["kind"] != "odometry"
    ]
    if robot.preset and any(draft.options.get("ground") is None for draft in in_map):
        robot.add({"outputs": {"odometry": {"frame": "map"}}})
    spared = _reckoned(robot) if robot.preset else []
    for draft in drafts:
        with problems.at(draft.key):
            steps[draft.options["kind"]][1](draft)
            if spared and draft.parts["channels"]:
                draft.parts["spare"] = {"states": " ".join(spared)}
            draft.finish()
    problems.check()


def _survey(robot: Robot, drafts: list[Draft]) -> None:
    """Note what the sensors measure between them."""
    for draft in drafts:
        use = {name for name in draft.use if is_absolute(draft) or name not in POSE_VALUES}
        if "range" in use:
            use = {"z"} if draft.options["ground"] is not None else {"anchor", "range"}
        if draft.options.get("axes") == "world":
            use |= {"world_velocity"}
        robot.measured |= use
        is_gyro = draft.options["kind"] == "imu" and "vyaw" in use
        robot.has_gyro |= is_gyro
        robot.checks_gyro |= bool({"x", "y", "yaw", "mx", "my", "range"} & set(draft.use))
    placed = {"x", "y"} <= robot.measured or {"anchor", "world_velocity"} & robot.measured
    robot.searches = robot.preset is not None and bool(placed)
    for draft in (draft for draft in drafts if draft.options.get("relative")):
        if robot.searches and draft.used(POSITION[:2]):
            # Its frame cannot be tied to a pose that is still being sought.
            draft.options |= {"relative": False, "differential": True}
        else:
            robot.measured |= set(draft.use)


def _reckoned(robot: Robot) -> list[str]:
    """The pose states that only the process moves, since no sensor measures them.

    Otherwise a bias that is learnt late would correct the whole path, and odom would jump.
    """
    place = {"x", "y", "range"}
    heading = {*place, "yaw", "mx", "my", "world_velocity"}
    told_by = {"x": place, "y": place, "z": {"z", "range"}, "yaw": heading, "attitude_z": heading}
    states = ("x", "y", "yaw") if robot.preset == "planar" else (*POSITION, "attitude_z")
    present = [*robot.tree["states"], "attitude_z"]
    return [state for state in states if state in present and not told_by[state] & robot.measured]


def _finish_preset(robot: Robot) -> None:
    robot.add({"define": {"parked": "t < parked_until", "silent": f"t > heard_at + {_SILENCE}"}})
    robot.add({"filter": {"tolerance": PRESET_TOLERANCE}, "process": {"mean": "centre"}})
    body = {"velocity": "velocity", "still_speed": robot.motion.get("still_speed", 0.0)}
    body |= {"position": "x y"} if "x" in robot.tree["states"] else {}
    if robot.searches:
        body |= {"search": True}
        robot.leave_unknown("yaw" if robot.preset == "planar" else "attitude_z", UNKNOWN_HEADING)
    robot.add({"body": body})
