"""Write a preset and its sensors out in the plain format. The user's own keys win."""

from typing import Any

from rspkf_ros.parameters.declare import NAMES, check_name, validate
from rspkf_ros.parameters.document import Problems, Tree
from rspkf_ros.parameters.model_keys import ROS_KEYS
from rspkf_ros.parameters.output_keys import POSE_VALUES
from rspkf_ros.presets.bodies import BODIES
from rspkf_ros.presets.draft import POSITION, Draft, Robot
from rspkf_ros.presets.kinds import STEPS
from rspkf_ros.presets.poses import is_absolute
from rspkf_ros.presets.preset_keys import KIND, KIND_EXTRAS, KINDS, MOTION, PRESET

PRESET_TOLERANCE = 1e-4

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
    given = _section(_section(tree, "initial"), "mean")
    robot = Robot(preset, motion, chosen["datum"], set(given), _section(tree, "tables"))
    robot.add(BODIES[preset](motion) if preset else {"states": own.get("states", [])})
    _add_sensors(robot, [Draft(robot, name, options) for name, options in drafts.items()], problems)
    own["sensors"] = {name: sensor for name, sensor in sensors.items() if name not in kinds}
    if preset:
        _finish_preset(robot, own)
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
    if robot.preset == "inertial":
        robot.driver = next((d.name for d in drafts if d.options["kind"] == "imu"), None)
        if robot.driver is None:
            problems.add("preset", "'inertial' is driven by an IMU. Add a sensor of 'kind: imu'.")
    for draft in drafts:
        with problems.at(draft.key):
            STEPS[draft.options["kind"]][0](draft)
    problems.check()
    absolute = [draft for draft in drafts if is_absolute(draft)]
    has_heading = any({"yaw", "mx", "my"} & set(draft.use) for draft in absolute)
    has_place = any({"x", "y"} <= set(draft.use) for draft in absolute)
    robot.has_speed = any(
        "vx" in draft.use or ("x" in draft.use and draft.options.get("differential"))
        for draft in drafts
    )
    robot.aligns = has_place and not (has_heading or {"yaw", "attitude"} & robot.given)
    robot.aligns &= robot.preset is not None
    in_map = [
        d for d in absolute if d.used((*POSITION[:2], "range")) and d.options["kind"] != "odometry"
    ]
    if robot.preset and any(draft.options.get("ground") is None for draft in in_map):
        robot.add({"outputs": {"odometry": {"frame": "map"}}})
    spared = _reckoned(robot, drafts) if robot.preset else []
    for draft in drafts:
        with problems.at(draft.key):
            STEPS[draft.options["kind"]][1](draft)
            if spared and draft.parts["channels"]:
                draft.parts["spare"] = {"states": " ".join(spared)}
            draft.finish()
    problems.check()


def _reckoned(robot: Robot, drafts: list[Draft]) -> list[str]:
    """The pose states that only the process moves, since no sensor measures them.

    Otherwise a bias that is learnt late would correct the whole path, and odom would jump.
    """
    measured = {
        component
        for draft in drafts
        for component in draft.use
        if not (draft.options.get("differential") and component in POSE_VALUES)
    }
    place = {"x", "y", "range"}
    heading = {*place, "yaw", "mx", "my"}
    told_by = {"x": place, "y": place, "z": {"z", "range"}, "yaw": heading, "attitude_z": heading}
    states = ("x", "y", "yaw") if robot.preset == "planar" else (*POSITION, "attitude_z")
    return [state for state in states if not told_by[state] & measured]


def _finish_preset(robot: Robot, own: Tree) -> None:
    sources = [*_section(robot.tree, "inputs").values(), *_section(robot.tree, "sensors").values()]
    kept = {name for source in sources for name in source.get("keep", ())}
    timers = [f"t < {name}" for name in ("parked_until", "resting_until") if name in kept]
    # A sensor of the user's own does not say when it was heard, so silence cannot be told then.
    hears_all = bool(sources) and not own["sensors"] and not own.get("inputs")
    for source in sources if hears_all else ():
        source["keep"] = {**source.get("keep", {}), "heard_until": f"t + {_SILENCE}"}
    silent = "t > heard_until" if hears_all else "0"
    robot.add({"define": {"parked": " or ".join(timers) or "0", "silent": silent}})
    robot.add({"filter": {"tolerance": PRESET_TOLERANCE}, "process": {"mean": "centre"}})
