"""Check the settings of a sensor or an input, and turn its expressions into kernels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions import geometry
from rspkf_ros.expressions.graph import (
    Node,
    apply,
    at_mean,
    constant,
    is_affine,
    node,
    reachable,
    select,
)
from rspkf_ros.expressions.parser import ExpressionError, Scope
from rspkf_ros.expressions.program import Program
from rspkf_ros.messages.reads import Read, parse_read, read_value
from rspkf_ros.messages.schema import parse_path
from rspkf_ros.model.plugin import compile_plugin
from rspkf_ros.model.source import TRANSFORMS, Preparation, Source, Start, check_covariance
from rspkf_ros.model.space import StateSpace, held_names
from rspkf_ros.model.term_rewrite import rewrite
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import check_name
from rspkf_ros.parameters.document import Problems, Tree
from rspkf_ros.parameters.model_keys import QUANTITIES

_ZERO, _ABSENT = constant(0), constant(np.nan)


def tolerance_node(scope: Scope, source: Any, key: str) -> Node:
    """c, checked if it is a constant."""
    tolerance = scope.number(source, key)
    if not 0 <= (tolerance.number or 0) <= limits.TOLERANCE:
        raise ExpressionError(f"must be from 0 to {limits.TOLERANCE:g}. Try 0.001.", key)
    return tolerance


class _Builder:
    def __init__(self, space: StateSpace, key: str, settings: Tree, problems: Problems) -> None:
        self.space, self.key, self.settings, self.problems = space, key, settings, problems
        self.channels: Tree = settings["channels"]
        self.declared: dict[Read, str] = {}
        values = self._built_in()
        for name in (*settings["read"], *settings["define"]):
            section = "define" if name in settings["define"] else "read"
            with problems.at(f"{key}.{section}.{name}"):
                if check_name(name) in (*space.declared, "t", "dt", "pi"):
                    raise RspkfError(f"the name '{name}' is taken. Rename it.")
                if section == "define" and name in settings["read"]:
                    raise RspkfError(f"'{name}' is under 'read' too. Rename one.")
                values.pop(name, None)
                if section == "read":
                    values[name] = _ZERO  # So that a wrong path is reported once.
                    values[name] = self.read(settings["read"][name], f"{key}.read.{name}")
        self.at_mean, self.at_points = (
            scope.inner(values, settings["define"], f"{key}.define")
            for scope in (space.at_mean, space.at_points)
        )
        if settings["only"]["field"] is not None:
            with problems.at(f"{key}.only.field"):
                self.read(settings["only"]["field"], f"{key}.only.field")
        for name in settings["define"]:
            with problems.at(f"{key}.define.{name}"):
                self.at_points.look_up(name)

    def _built_in(self) -> dict[str, Any]:
        values: dict[str, Any] = {"index": node("read", value="index")}
        for turn, shift in TRANSFORMS.items():
            parts = tuple(node("read", value=(turn, i)) for i in range(7))
            values |= {shift: parts[:3], turn: geometry.Rotation(parts[3:6], parts[6])}
        if self.settings["mount"] is not None:
            pose = geometry.vector(*self.settings["mount"])
            values |= {"lever": pose[:3], "mount": geometry.rpy(*pose[3:])}
        taken = self.space.at_mean.names()
        return {name: value for name, value in values.items() if name not in taken}

    def read(self, given: Any, key: str) -> Any:
        found: list[Read] = []
        value = read_value(given, self.settings["each"] is not None, found)
        self.declared.update(dict.fromkeys(found, key))
        return value

    def number(self, source: Any, key: str, scope: Scope | None = None) -> Node:
        with self.problems.at(f"{self.key}.{key}"):
            return (scope or self.at_mean).number(source, f"{self.key}.{key}")
        return constant(1)

    def value(self, name: str, channel: Tree) -> Node:
        key = f"{self.key}.channels.{name}"
        if (channel["field"] is None) == (channel["value"] is None):
            self.problems.add(key, "needs one 'field', such as 'point.x', or else one 'value'.")
        elif channel["value"] is not None:
            return self.number(channel["value"], f"channels.{name}.value")
        else:
            with self.problems.at(f"{key}.field"):
                if isinstance(value := self.read(channel["field"], f"{key}.field"), Node):
                    return value
                raise RspkfError("a channel is one number. Give one index.")
        return _ZERO

    def models(self, plugin: Any) -> list[Node]:
        missing = [name for name, channel in self.channels.items() if channel["model"] is None]
        results = dict.fromkeys(missing, _ZERO)
        if plugin is not None:
            with self.problems.at(self.key):
                nodes = compile_plugin(plugin, len(missing))(self.at_points)
                results = dict(zip(missing, nodes, strict=True))
        for name in missing if plugin is None else ():
            self.problems.add(f"{self.key}.channels.{name}", "needs a 'model', such as 'x'.")
        return [
            results.get(name) or self.number(c["model"], f"channels.{name}.model", self.at_points)
            for name, c in self.channels.items()
        ]

    def variances(self) -> list[Node]:
        variances = []
        for name, channel in self.channels.items():
            key, given = f"channels.{name}.variance", channel["variance"]
            variance = _ZERO if given is None else self.number(given, key)
            if given is None and self.settings["covariance"] is None:
                self.problems.add(f"{self.key}.{key}", "is missing. Give it, or a 'covariance'.")
            elif given is not None and variance.number is not None and variance.number <= 0:
                self.problems.add(f"{self.key}.{key}", "is zero or negative. Give more than zero.")
            variances.append(variance)
        return variances

    def scales(self) -> tuple[float, ...]:
        given = self.settings["variance_scale"]
        if not isinstance(given, dict):
            return (given,) * len(self.channels)
        for name in (name for name in given if name not in self.channels):
            message = f"'{name}' is not a channel. {suggest(name, self.channels)}"
            self.problems.add(f"{self.key}.variance_scale", message)
        return tuple(given.get(name, 1.0) for name in self.channels)

    def covariance(self, variances: list[Node]) -> list[Node]:
        given, m, key = self.settings["covariance"], len(self.channels), f"{self.key}.covariance"
        if isinstance(given, str):
            rows = [channel["index"] for channel in self.channels.values()]
            side = m if rows == [None] * m else 0
            rows = [i if row is None else row for i, row in enumerate(rows)]
            whole = parse_read(given, self.settings["each"] is not None)
            reads = [whole._replace(cell=(i, j, side)) for i in rows for j in rows]
            self.declared.update(dict.fromkeys(reads, key))
            entries = [node("read", value=read) for read in reads]
        elif len(given) != m * m:
            raise RspkfError(f"has {len(given)} values. {m} channels need {m * m}, row by row.")
        else:
            entries = [self.at_mean.number(entry, key) for entry in given]
            if all(entry.number is not None for entry in entries):
                check_covariance(np.reshape([e.value for e in entries], (m, m)), "it", True)
        for i, variance in enumerate(variances):
            reported = entries[i * m + i]
            entries[i * m + i] = select(apply("==", reported, 0), variance, reported)
        return entries

    def reports(self) -> list[Node]:
        given, key = self.settings["reports"], f"{self.key}.reports"
        values, outputs = given["values"] or {}, [_ABSENT] * (2 * len(QUANTITIES) + 3)
        if not isinstance(values, dict) or values.keys() - set(QUANTITIES):
            raise ExpressionError(f"must be by quantity: {' '.join(QUANTITIES)}.", f"{key}.values")
        for name, source in values.items():
            at = QUANTITIES.index(name)
            value, variance = self.at_mean.evaluate(source, f"{key}.values.{name}", "vector of 2")
            outputs[at] = select(apply("<=", 0, variance), value, _ABSENT)
            outputs[len(QUANTITIES) + at] = variance
        if given["anchor"] is not None:
            outputs[-3:] = self.at_mean.evaluate(given["anchor"], f"{key}.anchor", "vector of 3")
        return [*outputs, self.at_mean.number(given["misfit"], f"{key}.misfit")]

    def gyro_biases(self) -> tuple[int, ...]:
        given, names = self.settings["reports"]["biases"] or {}, self.space.names
        if not isinstance(given, dict) or set(given.values()) - set(names):
            raise ExpressionError("must name a state for each axis.", f"{self.key}.reports.biases")
        return tuple(names.index(given[axis]) if axis in given else -1 for axis in QUANTITIES[3:6])

    def failed_check(self) -> Node:
        failed = _ZERO
        for count, (name, check) in reversed([*enumerate(self.settings["checks"].items(), 1)]):
            holds = apply(
                "<", 0, apply("fabs", self.number(check["holds"], f"checks.{name}.holds"))
            )
            failed = select(holds, failed, constant(count))
        return failed

    def misfit(self, preparation: Preparation, models: list[Node]) -> Node:
        m, total = len(models), _ZERO
        variances = preparation.noise[:: m + 1] if len(preparation.noise) > m else preparation.noise
        rows = preparation.active, preparation.measured, at_mean(models), variances
        for channel, active, value, model, variance in zip(
            self.channels.values(), *rows, strict=True
        ):
            miss = geometry.wrap(value - model) if channel["angle"] else value - model
            total += select(active, miss * miss / variance, _ZERO)
        return total

    def start(self, name: str, rule: Tree) -> list[Node]:
        key, space = f"{self.key}.start.{name}", self.space
        means = space.means(rule["mean"], self.at_mean, f"{key}.mean")
        variances = space.variances(rule["variance"], self.at_mean, f"{key}.variance")
        due = apply("<", 0, apply("fabs", self.number(rule["when"], f"start.{name}.when")))
        return [
            due * int(Start.BEFORE_UPDATE if rule["fuse"] else Start.INSTEAD_OF_UPDATE),
            *(means.get(i) or node("scope", value=i) for i in range(space.size)),
            *(variances.get(i) or constant(-1) for i in range(space.size)),
        ]


def _check_only(space: StateSpace, settings: Tree) -> None:
    field, table = settings["only"]["field"], settings["only"]["table"]
    if not (settings["each"] and field and table):
        raise RspkfError("needs 'each' beside it, and both a 'field' and a 'table'.")
    if table not in space.tables:
        raise RspkfError(f"there is no table '{table}'. {suggest(table, space.tables)}")
    if not parse_read(field, True).in_element:
        raise RspkfError(f"'{field}' is the same for all elements. Name a field of each.")


def build_source(
    space: StateSpace,
    rates: Mapping[int, Node],
    key: str,
    settings: Tree,
    tolerance: Node,
    plugin: Any,
    problems: Problems,
) -> Source:
    """Check one entry of `inputs` or `sensors`. `rates` and `tolerance` are the filter's."""
    section, _, name = key.partition(".")
    is_input, channels = section == "inputs", settings["channels"]
    builder = _Builder(space, key, settings, problems)
    held = held_names(settings, is_input)
    if not (channels or held or settings["start"]):
        problems.add(key, f"does nothing. Give it '{'read' if is_input else 'channels'}'.")
    if settings["each"] and is_input and not settings["keep"] and held:
        problems.add(f"{key}.each", "cannot go with an input, which holds one value. Use an index.")
    if settings["only"]["table"] is not None or settings["only"]["field"] is not None:
        with problems.at(f"{key}.only"):
            _check_only(space, settings)
    if len(channels) > limits.VALUES_PER_MESSAGE:
        raise RspkfError(f"has over {limits.VALUES_PER_MESSAGE} channels. Split the sensor.")
    each, starts = None, {}
    with problems.at(f"{key}.each"):
        each = parse_path(settings["each"]) if settings["each"] else None
    values = [builder.value(*entry) for entry in channels.items()]
    models, noise = builder.models(plugin), builder.variances()
    if settings["covariance"] is not None:
        with problems.at(f"{key}.covariance"):
            noise = builder.covariance(noise)
    if settings["tolerance"] is not None:
        with problems.at(f"{key}.tolerance"):
            tolerance = tolerance_node(builder.at_mean, settings["tolerance"], f"{key}.tolerance")
    for rule, entry in settings["start"].items():
        with problems.at(f"{key}.start.{rule}"):
            starts[space.held[f"{rule}_started"]] = builder.start(rule, entry)
    kept_in = "keep" if settings["keep"] else "read"
    kept = [builder.number(settings["keep"].get(n, n), f"{kept_in}.{n}") for n in held]
    whens = [builder.number(c["when"], f"channels.{n}.when") for n, c in channels.items()]
    valid, applies = (builder.number(settings[test], test) for test in ("valid", "when"))
    if settings["checks"]:
        valid = select(failed_check := builder.failed_check(), _ZERO, valid)
    else:
        failed_check = _ZERO
    reports = builder.reports()
    spares = builder.number(settings["spare"]["when"], "spare.when")
    spared = space.by_state(dict.fromkeys(settings["spare"]["states"]), f"{key}.spare.states")
    sees_world = tuple(map(space.turns.is_seen_by, models, (c["angle"] for c in channels.values())))
    turning_axes = space.turns.axes_of(models, sees_world)
    reads_rate = tuple(space.free_rates(models, rates))
    by_channel = dict(zip(channels, models, strict=True))
    models, unseen, subject = rewrite(space, rates, key, by_channel, builder.at_points)
    models = space.turns.bent(models, turning_axes)

    direct = [valid, tolerance, spares, applies, *whens, *values, *noise, *models, *kept, *reports]
    nodes = reachable([*direct, *(output for rule in starts.values() for output in rule)])
    known = constant(1)
    for row in (row for row in nodes if row.op == "row"):
        known = known * apply("<", row, len(row.value.keys))
    used = [leaf.value for leaf in nodes if leaf.op == "read"]
    transforms = tuple(turn for turn in TRANSFORMS if any((turn, i) in used for i in range(7)))
    reads = tuple(read for read in used if isinstance(read, Read) and not read.in_element)
    element_reads = tuple(read for read in used if isinstance(read, Read) and read.in_element)
    order = [*((turn, i) for turn in transforms for i in range(7)), *reads, *element_reads, "index"]
    slots = {read: slot for slot, read in enumerate(order)}
    computed = [arg for user in nodes if user.op not in ("row", "==", "!=") for arg in user.args]
    preparation = Preparation(
        valid, known, tolerance, spares, applies, subject, failed_check, whens, values, noise
    )
    for given, outputs in zip(settings["start"].values(), starts.values(), strict=False):
        outputs.append(_ZERO if given["at"] == "start" else builder.misfit(preparation, models))
    return Source(
        name=name,
        key=key,
        settings=settings,
        is_input=is_input,
        each=each,
        transforms=transforms,
        reads=reads,
        element_reads=element_reads,
        declared=builder.declared,
        numeric=frozenset(n.value for n in (*computed, *values, *noise) if n.op == "read"),
        channels=tuple(channels),
        spared=tuple(dict.fromkeys(i for state in spared for i in space.place(state))),
        sees_world=sees_world,
        reads_rate=reads_rate,
        turning_axes=turning_axes,
        variance_scale=builder.scales(),
        correlated=settings["covariance"] is not None,
        linear=is_affine(models),
        preparation=preparation,
        prepare=Program(preparation.outputs, reads=slots),
        reports=Program(reports, reads=slots),
        gyro_biases=builder.gyro_biases(),
        observe=Program(models, per_point=True, reads=slots),
        keep=Program(kept, reads=slots),
        keep_places=tuple(space.held[name] for name in held),
        starts=tuple((flag, Program(rule, reads=slots)) for flag, rule in starts.items()),
        terms=tuple(term for term in space.terms if term.source == name),
        unseen_pairs=tuple(unseen),
        unseen=Program(list(unseen.values())),
    )
