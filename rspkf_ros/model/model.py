"""A whole model: checked, and compiled when first used."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from os.path import expanduser
from pathlib import Path
from typing import Any

from rspkf_ros.core import rules
from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.expressions.graph import Node, constant
from rspkf_ros.expressions.program import Program
from rspkf_ros.jit.libraries import NotCompiled
from rspkf_ros.jit.programs import compile_programs
from rspkf_ros.jit.records import Vector
from rspkf_ros.messages.reads import require_type, resolve_read
from rspkf_ros.messages.schema import Schema, find_field, parse_path
from rspkf_ros.model.body import build_body
from rspkf_ros.model.outputs import add_frame_prefix, build_outputs
from rspkf_ros.model.plugin import load_plugin, plugin_file
from rspkf_ros.model.prior import add_direct_starts, build_prior
from rspkf_ros.model.process import build_process
from rspkf_ros.model.source import Source
from rspkf_ros.model.source_builder import build_source, tolerance_node
from rspkf_ros.model.space import StateSpace
from rspkf_ros.model.suspects import weighs_faults
from rspkf_ros.model.term_inference import Inference
from rspkf_ros.parameters import limits
from rspkf_ros.parameters.declare import validate
from rspkf_ros.parameters.document import Document, Problems, Tree, merge, nest
from rspkf_ros.parameters.model_keys import MODEL
from rspkf_ros.parameters.parameter_file import NODE_NAME, read_document
from rspkf_ros.parameters.table_files import with_table_files
from rspkf_ros.presets.expand import expand
from rspkf_ros.presets.sensors import KINDS
from rspkf_ros.presets.symbols import DATUM


class Model:
    """A checked model. Make one with `load_model`.

    `document` holds the settings as written, `expanded` the same with presets written out, and
    `settings` those with every default filled in.
    """

    def __init__(self, document: Document) -> None:
        self.document = document = with_table_files(document)
        problems = Problems(document)
        self.expanded = expand(document.tree, problems)
        self.settings = settings = validate(self.expanded, MODEL, problems)
        problems.check()
        if inferred := self._inferred_terms(problems):
            self.expanded = merge(self.expanded, inferred)
            self.settings = settings = validate(self.expanded, MODEL, problems)
        add_direct_starts(settings)
        add_frame_prefix(settings)
        settings["filter"]["faults"] = weighs_faults(settings)
        self.space = space = StateSpace(settings, problems)
        for key, scope in (("constants", space.constants), ("define", space.at_points)):
            for name in settings[key]:
                with problems.at(f"{key}.{name}"):
                    scope.look_up(name)
        plugins: Mapping[str, Any] = {}
        with problems.at("plugin"):
            plugins = self._plugins()
        with problems.at("initial"):
            self.initial_mean, self.initial_covariance = build_prior(space, settings)
        rates: Mapping[int, Node] = {}
        with problems.at("process"):
            self.process = build_process(space, settings["process"], plugins)
            rates = self.process.rates
        with problems.at("filter.order" if self._is_product_rule else "filter"):
            self.rule = self._rule()
        with problems.at("filter.weighting"):
            self.weights = self._weights()
        with problems.at("body"):
            self.body = build_body(space, settings["body"])
        with problems.at("outputs"):
            self.outputs = build_outputs(space, settings["outputs"])
        self.sources = self._sources(rates, plugins, problems)
        for name in (name for name in settings["persist"] if name not in space.held):
            problems.add("persist", f"'{name}' is not kept. {suggest(name, space.held)}")
        problems.check()
        if sum(len(program.nodes) for program in self._programs) > limits.OPERATIONS:
            problems.add("", f"needs over {limits.OPERATIONS:,} operations. Use a plugin.")
        problems.check()
        kernels = self.process.move, *(source.observe for source in self.sources)
        for program in kernels if space.size > space.n else ():
            program.points = self.rule.points.shape[1] + len(program.states_from(space.n))

    def _inferred_terms(self, problems: Problems) -> Tree:
        """Settings that list the terms of each source that leaves them to its equations."""
        entries = {
            (section, name): entry
            for section in ("inputs", "sensors")
            for name, entry in self.settings[section].items()
        }
        if "calibrate" not in (self.expanded.get("filter") or {}):
            for section, name in (key for key, entry in entries.items() if entry["terms"]):
                problems.add(f"{section}.{name}.terms", "needs 'filter.calibrate: true'. Add it.")
        open_ = [key for key, e in entries.items() if e["infer_terms"] and e["calibrate"]]
        if not (open_ and self.settings["filter"]["calibrate"]):
            return {}
        plain, inferred = self.without_terms(), Tree()
        inference = Inference(plain.space, plain.process, plain.sources)
        for source in (s for s in plain.sources if tuple(s.key.split(".", 1)) in open_):
            section = source.key.partition(".")[0]
            given = self.expanded[section][source.name].get("terms") or {}
            terms = merge(inference.terms_of(source), given)
            inferred.setdefault(section, {})[source.name] = {"terms": terms, "infer_terms": False}
        return inferred

    def with_fixed_terms(self) -> "Model":
        """The same model with each error term fixed at its prior mean, so that none is a state."""
        keys = {source.name: self.written_key(source.key) for source in self.sources}
        free = [term for term in self.space.terms if term.is_added and term.places]
        changes = {f"{keys[term.source]}.terms.{term.name}.deviation": 0.0 for term in free}
        return self.changed(changes) if changes else self

    def without_terms(self) -> "Model":
        """The same model with `filter.calibrate` off."""
        calibrates = self.settings["filter"]["calibrate"]
        return self.changed({"filter.calibrate": False}) if calibrates else self

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the entries of the mean."""
        return tuple(self.space.names)

    @property
    def topics(self) -> dict[str, str]:
        """The type of each topic that the model listens to."""
        return {source.topic: source.type for source in self.sources}

    @property
    def files(self) -> list[Path]:
        """Every file that the model was read from or names."""
        named = plugin_file(self.settings["plugin"] or ""), self.settings["state_file"]
        return [*self.document.files, *(Path(expanduser(name)) for name in named if name)]

    def changed(self, changes: Mapping[str, Any]) -> "Model":
        """Another model, such as `model.changed({"filter.tolerance": 0.01})`."""
        return Model(self.document.changed(changes))

    @property
    def open_types(self) -> dict[str, list[str]]:
        """The types that each kind with no `type` could take, beside its usual one."""
        sensors = self.document.tree.get("sensors") or {}
        return {
            name: others
            for name, sensor in sensors.items()
            if "kind" in sensor and "type" not in sensor
            if (others := list(KINDS[sensor["kind"]].types)[1:])
        }

    def with_types(self, types: Mapping[str, str]) -> "Model":
        """The model for topics of these types: a kind with no `type` takes any that it lists."""
        changes = {
            f"sensors.{name}.type": found
            for name, others in self.open_types.items()
            if (found := types.get(self.document.tree["sensors"][name]["topic"])) in others
        }
        return self.changed(changes) if changes else self

    def standard(self) -> "Model":
        """The same model with no tolerance and no adaptation: the standard sigma-point filter."""
        own = [source.key for source in self.sources if source.settings["tolerance"] is not None]
        changes = {f"{self.written_key(key)}.tolerance": 0.0 for key in ("filter", *own)}
        fixed = {"filter.adaptive": False} if self.settings["filter"]["adaptive"] else {}
        return self.changed(changes | fixed)

    def datum(self, belief: Vector) -> tuple[float, ...] | None:
        """Latitude, longitude and altitude of the origin, if it was given or a fix has set it."""
        held = self.space.held
        if all(name in held for name in DATUM):
            datum = tuple(float(belief[held[name]]) for name in DATUM)
            return datum if any(datum) else None
        if all(name in self.settings["constants"] for name in DATUM):
            return tuple(self.space.constants.look_up(name).value for name in DATUM)
        return None

    def written_key(self, key: str) -> str:
        """A source's key in the file: a preset may turn a sensor into an input."""
        section, _, name = key.partition(".")
        moved = section == "inputs" and name not in (self.document.tree.get(section) or {})
        return f"sensors.{name}" if moved else key

    def __reduce__(self) -> Any:
        path = self.document.path  # A worker may run in another folder.
        return Model, (replace(self.document, path=path and path.absolute()),)

    @functools.cached_property
    def library(self) -> Any:
        """The machine code. Programs have addresses once this has been read."""
        return self._load_library(keep=False)

    def keep_library(self) -> None:
        """Load `library` through the cache, so that the next start needs no compiler.

        That is worth it for a node, which has one model, and not for a tuner, which has hundreds.
        """
        self.library = self._load_library(keep=True)

    def _load_library(self, keep: bool) -> Any:
        try:
            return compile_programs(self.programs, keep)
        except NotCompiled:
            path, places = self.document.path, self.document.places
            harmless = {"frame_prefix", "use_sim_time", *self.document.node_settings}
            origins = {
                place.rpartition(":")[0] for key, place in places.items() if key not in harmless
            }
            note = " with the model's overrides written into that file" * (len(origins) > 1)
            raise NotCompiled(
                str(path or "this model"), path.name if path else "MODEL", note
            ) from None

    @property
    def programs(self) -> list[Program]:
        """Every kernel that it may need."""
        outputs = self.outputs
        rare = [*(outputs.places or ()), *outputs.accelerations.values()] if outputs else []
        return [*self._programs, *rare]

    def check_fields(self, schema: Schema, sources: list[Source] | None = None) -> None:
        """Check every field path against message definitions."""
        problems = Problems(self.document)
        for source in self.sources if sources is None else sources:
            with problems.at(f"{source.key}.type"):
                require_type(schema, source.type)
                _check_fields(schema, source, problems)
        problems.check()

    @property
    def _programs(self) -> list[Program]:
        outputs = [self.outputs.centre, self.outputs.spread] if self.outputs else []
        sources = [program for source in self.sources for program in source.programs]
        return [self.process.move, self.process.noise, self.body.motion, *outputs, *sources]

    @property
    def _is_product_rule(self) -> bool:
        return self.settings["filter"]["rule"] == "gauss_hermite"

    def _plugins(self) -> Mapping[str, Any]:
        if self.settings["plugin"] is None:
            return {}
        values = {name: self.space.constants.look_up(name) for name in self.settings["constants"]}
        constants = {
            name: value.value if isinstance(value, Node) else tuple(part.value for part in value)
            for name, value in values.items()
            if isinstance(value, Node | tuple)
        }
        folder = self.document.path.resolve().parent if self.document.path else None
        plugins = load_plugin(self.settings["plugin"], folder, constants)
        known = ["derivative", "next", *self.settings["sensors"]]
        for name in (name for name in plugins if name not in known):
            raise RspkfError(f"the factory returns '{name}'. {suggest(str(name), known)}")
        return plugins

    def _rule(self) -> rules.Rule:
        given, n = self.settings["filter"], self.space.n
        if self._is_product_rule:
            return rules.gauss_hermite(n, given["order"])
        if given["rule"] == "unscented":
            return rules.unscented(n, given["alpha"], given["beta"], given["kappa"])
        return rules.cubature(n)

    def _weights(self) -> list[float] | None:
        """W's diagonal, or None for `measured`."""
        given, space = self.settings["filter"]["weighting"], self.space
        if given == "measured":
            return None
        by_place = space.variances(
            1.0 if given == "identity" else given, space.constants, "filter.weighting"
        )
        weights = [by_place[i].value if i in by_place else 0.0 for i in range(space.n)]
        if not any(weights):
            raise RspkfError("all weights are zero. Give some state a weight, or use 'measured'.")
        return weights

    def _sources(
        self, rates: Mapping[int, Node], plugins: Mapping[str, Any], problems: Problems
    ) -> list[Source]:
        settings, tolerance, sources = self.settings, constant(0), []
        with problems.at("filter.tolerance"):
            given = settings["filter"]["tolerance"]
            tolerance = tolerance_node(self.space.at_mean, given, "filter.tolerance")
        if not settings["inputs"] and not settings["sensors"]:
            problems.add("sensors", "the model listens to nothing. Add a sensor.")
        types: dict[str, str] = {}
        for section in ("inputs", "sensors"):
            for name, entry in settings[section].items():
                key = f"{section}.{name}"
                if section == "sensors" and name in settings["inputs"]:
                    problems.add(key, "an input has this name too. Rename one.")
                if types.setdefault(entry["topic"], entry["type"]) != entry["type"]:
                    problems.add(f"{key}.type", f"the topic is {types[entry['topic']]} above.")
                if entry["gate"] == 0:
                    problems.add(f"{key}.gate", "would refuse everything. Try 0.999.")
                with problems.at(key):
                    plugin = plugins.get(name) if section == "sensors" else None
                    sources.append(
                        build_source(self.space, rates, key, entry, tolerance, plugin, problems)
                    )
        return sources


def _check_fields(schema: Schema, source: Source, problems: Problems) -> None:
    if source.each is not None:
        try:
            find_field(schema, source.type, (*source.each, 0))
        except RspkfError as error:
            problems.add(f"{source.key}.each", str(error).replace(" Remove the [0].", ""))
            return
    for read, key in source.declared.items():
        with problems.at(key):
            found = resolve_read(schema, source.type, source.each, read)
            if found and found[1].type == "string" and read in source.numeric:
                raise RspkfError(
                    f"'{found[1].name}' is text. Use it as a table key, or compare it."
                )
    frames = {"mount": source.settings["mount_frame"], "origin": "header.frame_id"}
    for transform in source.transforms:
        with problems.at(f"{source.key}.mount_frame"):
            path = (*(source.header_at(schema) or ()), *parse_path(frames[transform]))
            if find_field(schema, source.type, path).type != "string":
                raise RspkfError("must be a text field that names a frame. Or give a 'mount'.")


def load_model(source: str | Path | Tree, node: str = NODE_NAME) -> Model:
    """Read and check a parameter file, or the same settings as a dict.

    `node` picks the section of a file that configures several nodes.
    """
    if isinstance(source, Mapping):
        return Model(Document(nest(source)))
    return Model(read_document([Path(source)], node))
