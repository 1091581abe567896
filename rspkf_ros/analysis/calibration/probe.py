"""The innovations of a model whose calibration was changed, value by value.

Compiling a model takes longer than filtering most bags. So one model is compiled, which reads its
calibration from each message, and a trial only fills those numbers in.
"""

import copy
import pickle
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.analysis.calibration.terms import (
    ANCHOR_BIAS,
    DELAY,
    FACTOR,
    MOUNT,
    OFFSET,
    Term,
    by_component,
    settings_for,
)
from rspkf_ros.analysis.forecast import NO_OUTAGES, replay
from rspkf_ros.analysis.recording import Recording, gather, record
from rspkf_ros.bags.reader import Bag
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.estimate import Layout
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Integers, Matrix, Vector
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.limits import PLACED_VARIANCE

_MARK = 1.234567e-9  # Too small a change to matter, whose digits are found in no other number.
_START_CHOICES = 500
_local = threading.local()


def _field_term(term: Term) -> Term:
    """The term whose field carries this one: anchors share the offset's."""
    key, places = (OFFSET, ("range",)) if term.key == ANCHOR_BIAS else term[1:3]
    return Term(term.source, key, places, 0.0)


def _field(term: Term) -> str:
    """No real message has it, so it is read as 0."""
    _, key, places, _, _ = _field_term(term)
    return "_".join(("probed", key, *places))


def _replaced(tree: Any, old: str, new: str) -> Any:
    if isinstance(tree, dict):
        return {key: _replaced(value, old, new) for key, value in tree.items()}
    if isinstance(tree, list):
        return [_replaced(value, old, new) for value in tree]
    return tree.replace(old, new) if isinstance(tree, str) else tree


def _opened(model: Model, terms: list[Term]) -> Model:
    """The model written out, with a field added wherever a kind put one of the terms' numbers."""
    with_fields = {_field_term(term) for term in terms if term.key not in (DELAY, MOUNT)}
    marks = {term: _MARK * (1 + i) for i, term in enumerate(sorted(with_fields))}
    settings = settings_for(model, {}, marks)
    tree = copy.deepcopy(model.changed(settings).expanded)
    for term in marks:
        source, name = model.sources[term.source], _field(term)
        section, _, sensor = source.key.partition(".")
        given, own = settings[f"{model.written_key(source.key)}.{term.key}"], tree[section][sensor]
        for number in {given[place] for place in term.places} or {given}:
            change = f"{number!r}*{name}" if term.key == FACTOR else name
            own = _replaced(own, repr(number), f"({number:.12g} + {change})")
        tree[section][sensor] = own | {"read": {**own["read"], name: f"{name}?"}}
    for term in (term for term in terms if term.key == MOUNT):
        section, _, sensor = model.sources[term.source].key.partition(".")
        tree[section][sensor].pop(MOUNT, None)
    return Model(replace(model.document, tree=tree))


@dataclass(frozen=True)
class Probe:
    """It can be sent to a worker."""

    model: bytes
    opened: bytes
    mounts: dict[int, list[float]]
    terms: list[Term]
    packed: PackedReadings
    widths: Integers
    """The number of channels of each source."""
    start: Vector | None = None

    @property
    def firsts(self) -> Integers:
        """Where each reading's values start in a result, and where the last one's end."""
        counts = self.widths[self.packed.sources] * self.packed.elements
        return np.concatenate([[0], np.cumsum(counts)])

    def _built(self) -> tuple[Model, Runtime]:
        if getattr(_local, "key", None) != self.opened:
            _local.built = pickle.loads(self.model), Runtime(pickle.loads(self.opened), gated=False)
            _local.key = self.opened
        return _local.built

    def filled(self, steps: Vector) -> PackedReadings:
        """The readings with each term but the delays moved by so many of its steps."""
        (model, runtime), packed = self._built(), self.packed
        values, changes = packed.values.copy(), dict(zip(self.terms, steps, strict=True))
        changes = {term: float(count * term.step) for term, count in changes.items()}
        mounts = settings_for(
            model, self.mounts, {t: c for t, c in changes.items() if t.key == MOUNT}
        )
        for term, change in changes.items():
            source, at = (
                runtime.model.sources[term.source],
                packed.starts[:-1][packed.sources == term.source],
            )
            slots = {
                read.path: i for i, read in enumerate(source.reads, 7 * len(source.transforms))
            }
            if term.key == MOUNT and MOUNT in source.transforms:
                mount = mounts[f"{model.written_key(source.key)}.{MOUNT}"]
                pose = [*mount[:3], *Rotation.from_euler("xyz", mount[3:]).as_quat()]
                values[at[:, None] + 7 * source.transforms.index(MOUNT) + np.arange(7)] = pose
            elif term.key == ANCHOR_BIAS:
                code = runtime.model.space.words.find(term.places[0])
                at = at[values[at + slots["header", "frame_id"]] == code]
                # It is taken off after the factor, and the offset before.
                factor = by_component(model, term.source, FACTOR).get("range", 1.0)
                factor *= 1 + sum(c for t, c in changes.items() if t[:2] == (term.source, FACTOR))
                values[at + slots[(_field(term),)]] += change / factor
            elif (_field(term),) in slots:
                values[at + slots[(_field(term),)]] += change
        return packed._replace(values=values)

    def __call__(self, steps: Vector) -> Matrix:
        """Each value's miss and its deviation, as the sensor reads them. NaN if it was not used."""
        model, runtime = self._built()
        delays, factors = np.zeros(len(self.widths)), np.ones((len(self.widths), max(self.widths)))
        for term, count in zip(self.terms, steps, strict=True):
            delays[term.source] += count * term.step * (term.key == DELAY)
            for i, name in enumerate(model.sources[term.source].channels):
                if term.key == FACTOR and name in term.places:
                    # Or shrinking a reading would pass for fitting it.
                    factors[term.source, i] = 1 + count * term.step
        stamps = self.packed.stamps - np.round(delays * 1e9).astype(np.int64)[self.packed.sources]
        order = np.argsort(stamps, kind="stable")
        packed = gather(self.filled(steps)._replace(stamps=stamps), order)
        rows = replay(runtime, packed, len(order), NO_OUTAGES, order[:0], self.start).innovations
        source, firsts = packed.sources[rows.reading], self.firsts
        at = firsts[order[rows.reading]] + rows.element * self.widths[source] + rows.channel
        found = np.full((2, firsts[-1]), np.nan)
        deviations = np.sqrt(rows.spread + rows.noise)
        found[:, at] = [rows.miss, deviations] / factors[source, rows.channel]
        return found


def make_probe(
    recording: Recording, bag: Bag, mounts: dict[int, list[float]], terms: list[Term]
) -> Probe:
    """It starts once the filter has found its place and heading, and takes the readings it used.

    From there it runs with no gate and no search, whose decisions would make the innovations jump
    with the smallest change of a term.
    """
    model = recording.estimator.model
    opened, widths = _opened(model, terms), [max(len(s.channels), 1) for s in model.sources]
    packed = record(opened, bag, has_tf=False).packed
    packed = gather(packed, np.flatnonzero(np.isin(packed.sources, recording.packed.sources)))
    probe = Probe(
        pickle.dumps(model), pickle.dumps(opened), mounts, terms, packed, np.array(widths)
    )
    runtime, count = Runtime(opened), len(packed.stamps)
    marks = np.arange(0, count, count // _START_CHOICES + 1)
    played = replay(runtime, probe.filled(np.zeros(len(terms))), count, NO_OUTAGES, marks)
    places = np.diagonal(Layout(opened.states, runtime.covariance_at).covariance_indices())
    unknown = (played.beliefs[:, places] > PLACED_VARIANCE).sum(axis=1)
    found = (played.beliefs[:, opened.space.built_in["searching"]] == 0) & (unknown == min(unknown))
    first = int(np.argmax(found)) if found.any() else -1
    inputs = np.array([source.key.startswith("inputs.") for source in model.sources])
    kept = inputs[packed.sources] | (np.bincount(played.innovations.reading, minlength=count) > 0)
    kept[: marks[first] + 1] = False
    return replace(probe, packed=gather(packed, np.flatnonzero(kept)), start=played.beliefs[first])
