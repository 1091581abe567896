"""The calibrations that a model's sensors can take, and how each is written."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros.analysis.recording import Recording
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.document import Tree

DELAY, FACTOR, OFFSET, ANCHOR_BIAS, MOUNT = "delay", "factor", "offset", "anchor_bias", "mount"

_MOST_ANCHORS = 32
_MOUNT_PLACES = ("x", "y", "z", "roll", "pitch", "yaw")
_PLACED = {"x", "y", "range"}


class Term(NamedTuple):
    """One number of one sensor. Its value is a change to what the model has."""

    source: int
    key: str
    places: tuple[str, ...]
    """The components, the anchor, or the part of the mount."""
    step: float
    """A small change: the least that is worth writing is a quarter of it."""
    unit: str = ""

    def label(self, model: Model) -> str:
        """Such as `uwb: factor of range`."""
        joint = " " if self.key == MOUNT else " of "
        what = joint.join(filter(None, (self.key, ", ".join(self.places))))
        return f"{model.sources[self.source].name}: {what}"


def written(model: Model, source: int) -> Tree:
    """A source's settings as the file has them."""
    section, _, name = model.written_key(model.sources[source].key).partition(".")
    return model.document.tree[section][name]


def by_component(model: Model, source: int, key: str) -> dict[str, float]:
    """A setting that is one number, or one for each component or anchor."""
    options: Any = written(model, source)
    if isinstance(given := options.get(key) or {}, dict):
        return {str(name): value for name, value in given.items()}
    names = model.sources[source].channels
    return dict.fromkeys(
        model.settings["tables"][options["anchors"]] if key == ANCHOR_BIAS else names, given
    )


def find_mounts(recording: Recording) -> dict[int, list[float]]:
    """x y z roll pitch yaw of each source that has a mount, from the file or from tf."""
    packed, mounts = recording.packed, {}
    for index, source in enumerate(recording.estimator.model.sources):
        own = np.flatnonzero(packed.sources == index)
        if not source.type.endswith("Stamped") and source.type.startswith("geometry_msgs/"):
            continue  # With no header, a probe has no frame by which to pass it a mount.
        if source.settings["mount"] is not None:
            mounts[index] = list(source.settings["mount"])
        elif "mount" in source.transforms and len(own):
            at = packed.starts[own, None] + 7 * source.transforms.index("mount") + np.arange(7)
            if not np.ptp(poses := packed.values[at], axis=0).any():
                mounts[index] = [*poses[0, :3], *_euler(Rotation.from_quat(poses[0, 3:]))]
    return mounts


def _euler(rotation: Rotation) -> list[float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # At a pitch of 90°, any of the equal answers will do.
        return rotation.as_euler("xyz").tolist()


def find_terms(model: Model, heard: Sequence[int], mounted: Sequence[int]) -> list[Term]:
    """For the sources that were heard. Of two that explain the same, the earlier is likelier."""
    terms = [term for index in heard for term in _of_kind(model, index, heard)]
    terms = [term for term in terms if term.key != MOUNT or term.source in mounted]
    # Only differences of delay show, so of two sensors one stands for both.
    timed = heard if len(heard) > 2 else heard[: len(heard) - 1]
    terms += [Term(index, DELAY, (), 0.04, " s") for index in timed]
    order = [FACTOR, OFFSET, "yaw_offset", DELAY, ANCHOR_BIAS, MOUNT]
    gyro = [written(model, index).get("kind") == "imu" for index in range(len(model.sources))]
    return sorted(terms, key=lambda term: (order.index(term.key), gyro[term.source]))


def _of_kind(model: Model, index: int, heard: Sequence[int]) -> Iterator[Term]:
    options, source = written(model, index), model.sources[index]
    kind, used = options.get("kind"), set(source.channels)
    others = {name for other in heard if other != index for name in model.sources[other].channels}
    drives = kind == "imu" and source.key.startswith("inputs.")
    if kind is None or len(heard) < 2 and kind != "range":
        return
    speeds = tuple(name for name in ("vx", "vy", "vz") if name in used)
    scaled: list[tuple[str, ...]] = [speeds] if speeds else []
    scaled += [("range",)] * ("range" in used)
    if (drives or "vyaw" in used) and (kind != "imu" or others & {*_PLACED, "yaw"}):
        scaled.append(("vyaw",))
    for names in scaled:
        if f"{source.name}_scale_{names[0]}" not in model.states:
            yield Term(index, FACTOR, names, 0.01)
    for name, step, unit in (("range", 0.05, " m"), ("vyaw", 5e-4, " rad/s")):
        if name in used and f"{source.name}_bias_{name}" not in model.states:
            yield Term(index, OFFSET, (name,), step, unit)
    for anchor in list(model.settings["tables"].get(options.get("anchors"), ()))[:_MOST_ANCHORS]:
        yield Term(index, ANCHOR_BIAS, (anchor,), 0.05, " m")
    absolute = not (options.get("relative") or options.get("differential"))
    if kind == "imu" and "yaw" in used and absolute and others & {*_PLACED, "yaw"}:
        yield Term(index, "yaw_offset", (), 0.02, " rad")
    aimed = drives and ("side_speed" in used or "vy" in others)
    aimed |= "vy" in used or (kind in ("pose", "odometry") and "yaw" in used and absolute)
    for name in ("yaw", "pitch")[: aimed * (1 + (drives or "vz" in used))]:
        yield Term(index, MOUNT, (name,), 0.02, " rad")
    if used & _PLACED or "vy" in used:
        yield from (Term(index, MOUNT, (name,), 0.1, " m") for name in "xy")


def current(model: Model, term: Term, mounts: Mapping[int, list[float]]) -> float:
    """What the model has for this term."""
    if term.key == MOUNT:
        return mounts[term.source][_MOUNT_PLACES.index(term.places[0])]
    if not term.places:
        return written(model, term.source).get(term.key, 0.0)
    return by_component(model, term.source, term.key).get(term.places[0], float(term.key == FACTOR))


def settings_for(
    model: Model,
    mounts: Mapping[int, list[float]],
    changes: Mapping[Term, float],
    digits: int = 15,
) -> dict[str, Any]:
    """The settings, by dotted key, that make these changes. A factor's change is a share of it."""
    settings: dict[str, Any] = {}
    for term, change in changes.items():
        key = f"{model.written_key(model.sources[term.source].key)}.{term.key}"
        if term.key == MOUNT:
            mount = _moved(settings.get(key, mounts[term.source]), term.places[0], change)
            settings[key] = [round(value, digits) + 0.0 for value in mount]
        elif not term.places:
            settings[key] = round(current(model, term, mounts) + change, digits)
        else:
            values = settings.setdefault(key, by_component(model, term.source, term.key))
            for name in term.places:
                old = values.get(name, float(term.key == FACTOR))
                new = old * (1 + change) if term.key == FACTOR else old + change
                values[name] = round(new, digits + 1)
    return settings


def _moved(mount: list[float], part: str, change: float) -> list[float]:
    """Turns are about the base's own axes."""
    step = change * np.eye(6)[_MOUNT_PLACES.index(part)]
    if part != "pitch":
        return (np.array(mount) + step).tolist()
    turned = Rotation.from_rotvec(step[3:]) * Rotation.from_euler("xyz", mount[3:])
    return [*map(float, mount[:3]), *_euler(turned)]
