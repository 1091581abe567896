"""Settings as ROS parameters: all can be read, and a few can be set."""

import array
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter

from rspkf_ros.errors import RspkfError
from rspkf_ros.model.model import Model
from rspkf_ros.nodes.dispatcher import Dispatcher
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import BOOLEAN, TEXT, Named, Setting, Type, number, validate
from rspkf_ros.parameters.document import Document, Problems, flatten
from rspkf_ros.parameters.model_keys import MODEL, POSITIVE, ROS_KEYS, SOURCE
from rspkf_ros.parameters.snapshot import SNAPSHOT, take_snapshot
from rspkf_ros.presets.preset_keys import KIND, PRESET
from rspkf_ros.presets.robots import preset_named
from rspkf_ros.presets.sensors import KINDS

_SHARED = ("filter.tolerance", "tolerance")
_SNAPSHOT = Setting(TEXT, None, "The model as written, by which a dump loads again.")
_EMPTY: tuple[Any, ...] = (None, [])  # No parameter can hold these.


def take_overrides(node: Any) -> dict[str, Any]:
    """What a node that declares its overrides by itself was given. They are then undeclared."""
    given = {}
    for name, parameter in node.get_parameters_by_prefix("").items():
        value = parameter.value
        if name.partition(".")[0] not in ROS_KEYS:
            given[name] = list(value) if isinstance(value, array.array | tuple) else value
            node.undeclare_parameter(name)
        elif name == "use_sim_time" and value:
            given[name] = value
    return given


def _help(declared: Any, key: str) -> str:
    for part in key.split("."):
        if isinstance(declared, Named):
            declared = declared.entry
        elif isinstance(declared, Mapping):
            declared = declared.get(part)
    return declared.help if isinstance(declared, Setting) else ""


def _plain(value: Any) -> Any:
    """A value that a parameter can hold."""
    if isinstance(value, list | tuple):
        if all(type(item) in (int, float) for item in value):
            return [float(item) for item in value]
        return [str(item) for item in value]
    return float(value) if type(value) is int and abs(value) >= 2**63 else value


def declare(node: Any, values: Mapping[str, Any], declared: Any, read_only: bool = True) -> None:
    """Declare parameters by dotted key, with the help that `declared` has for each."""
    entries = []
    for key, value in values.items():
        descriptor = ParameterDescriptor(
            description=_help(declared, key), read_only=read_only, dynamic_typing=True
        )
        entries.append((key, _plain(value), descriptor))
    node.declare_parameters("", entries, ignore_override=True)


def own_settings(node: Any, given: Mapping[str, Any], declared: Any) -> dict[str, Any]:
    """Check a node's own parameters, fill in their defaults, and declare them."""
    problems = Problems(Document({}))
    # A launch file may set a parameter for every node. One that is nearly ours is a mistake.
    given = {k: v for k, v in given.items() if get_close_matches(k, declared, cutoff=0.75)}
    settings = validate(given, declared, problems)
    problems.check()
    declare(node, {key: value for key, value in settings.items() if value not in _EMPTY}, declared)
    return settings


Setter = Callable[[Any, Any], None]
"""Carries a parameter's value to an estimator."""


def _setters(model: Model) -> dict[str, tuple[Any, Type, Setter]]:
    """The parameters that can be set, each with its first value and its type."""

    def scale(name: str, channel: str | None) -> Setter:
        return lambda e, value: e.set_variance_scale(name, {channel: value} if channel else value)

    tolerance, shared = number(0, limits.TOLERANCE), model.settings["filter"]["tolerance"]
    found: dict[str, tuple[Any, Type, Setter]] = dict.fromkeys(
        _SHARED, (shared, tolerance, lambda e, value: e.set_tolerance(value))
    )
    for source in model.sources:
        key, name, given = model.written_key(source.key), source.name, source.settings
        if key.startswith("sensors."):  # An input would hold its last value for good.
            switch = partial(lambda name, e, value: e.set_enabled(name, value), name)
            found[f"{key}.enabled"] = given["enabled"], BOOLEAN, switch
        if not source.channels:
            continue
        own = partial(lambda name, e, value: e.set_tolerance(value, name), name)
        found[f"{key}.tolerance"] = given["tolerance"], tolerance, own
        if isinstance(given["variance_scale"], dict):
            for channel, value in zip(source.channels, source.variance_scale, strict=True):
                found[f"{key}.variance_scale.{channel}"] = value, POSITIVE, scale(name, channel)
        else:
            found[f"{key}.variance_scale"] = given["variance_scale"], POSITIVE, scale(name, None)
    return found


class ModelParameters:
    """Declares a running model's settings, and carries changes to its estimator."""

    def __init__(self, node: Any, estimator: Any, dispatcher: Dispatcher) -> None:
        self._node, self._estimator, self._dispatcher = node, estimator, dispatcher
        model = estimator.model
        self._setters = _setters(model)
        self._changed: dict[str, Any] = {}
        self._mirroring = False
        writable = {key: value for key, (value, _, _) in self._setters.items()}
        extras = {key: entry for kind in KINDS.values() for key, entry in kind.options.items()}
        declared = {
            **MODEL,
            **PRESET,
            "motion": preset_named(model.document.tree.get("preset")).motion,
            "sensors": Named({**extras, **KIND, **SOURCE}),
            "tolerance": MODEL["filter"]["tolerance"],
        }
        fixed = {
            key: value
            for key, value in (flatten(model.document.tree) | flatten(model.settings)).items()
            # A map may have thousands of rows, and each parameter is announced to every node.
            if key.partition(".")[0] not in (*ROS_KEYS, "tables")
            and key not in writable
            and value not in _EMPTY
        }
        declare(node, fixed, declared)
        declare(node, writable, declared, read_only=False)
        shown = node.get_parameters_by_prefix("")
        values = {
            key: list(p.value) if isinstance(p.value, array.array) else p.value
            for key, p in shown.items()
            if key.partition(".")[0] not in ROS_KEYS
        }
        declare(node, {SNAPSHOT: take_snapshot(model.document, values)}, {SNAPSHOT: _SNAPSHOT})
        node.add_on_set_parameters_callback(self._on_set)

    def follow(self, estimator: Any) -> None:
        """Serve another estimator of the same sensors, with the changes made so far."""
        self._estimator = estimator
        self._apply({})

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        if self._mirroring:
            return SetParametersResult(successful=True)
        changes = {}
        for parameter in parameters:
            try:
                if parameter.name not in self._setters:
                    raise RspkfError("is read at start only. Restart the node.")
                changes[parameter.name] = self._setters[parameter.name][1].convert(parameter.value)
            except RspkfError as error:
                return SetParametersResult(successful=False, reason=f"{parameter.name} {error}")
        self._dispatcher.call(lambda: self._apply(changes))
        for name, twin in (_SHARED, _SHARED[::-1]):
            if name in changes and twin not in changes:
                self._mirroring = True
                self._node.set_parameters([Parameter(twin, value=changes[name])])
                self._mirroring = False
        return SetParametersResult(successful=True)

    def _apply(self, changes: dict[str, Any]) -> None:
        self._changed |= {_SHARED[0] if name in _SHARED else name: v for name, v in changes.items()}
        for name in sorted(self._changed, key=lambda name: name not in _SHARED):  # Own ones win.
            self._setters[name][2](self._estimator, self._changed[name])
