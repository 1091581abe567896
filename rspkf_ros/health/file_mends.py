"""The settings that would put into the file what the filter has found."""

from typing import Any

from rspkf_ros.expressions import geometry
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.model.model import Model
from rspkf_ros.model.suspects import Mistake
from rspkf_ros.model.terms import DELAY, SCALE
from rspkf_ros.parameters.fault_priors import LEAST_SCALE

Mend = dict[str, Any]
"""Settings by dotted key."""


def as_yaml(mend: Mend) -> str:
    """Lines that can be pasted under `ros__parameters`."""
    shown = {key: str(v).lower() if isinstance(v, bool) else v for key, v in mend.items()}
    return " and ".join(f"`{key}: {value}`" for key, value in shown.items())


def _value(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text, text)


def mend_of_mistake(runtime: Runtime, mistake: Mistake) -> Mend:
    """A turn is added to the mount that the last message had."""
    model, given = runtime.model, mistake.settings
    index = [source.name for source in model.sources].index(mistake.source)
    source = model.sources[index]
    key, lines = model.written_key(source.key), given["mend"].split(",")
    pairs = (line.partition(":") for line in lines if line.strip())
    mend = {f"{key}.{name.strip()}": _value(value.strip()) for name, _, value in pairs}
    if given["turn"]:
        mount = geometry.vector(*(source.settings["mount"] or [0.0] * 6))
        lever, turn = mount[:3], geometry.rpy(*mount[3:])
        if "mount" in source.transforms:
            at = 7 * source.transforms.index("mount")
            mount = geometry.vector(*runtime.sensors[index].values[at : at + 7].tolist())
            lever, turn = mount[:3], geometry.quaternion(mount[3:])
        turn = geometry.compose(geometry.rpy(*geometry.vector(*given["turn"])), turn)
        mend[f"{key}.mount"] = [round(n.value, 4) + 0.0 for n in (*lever, *geometry.euler(turn))]
    return mend


def mend_of_term(model: Model, learnt: LearntTerm) -> Mend:
    """For a delay, or a kind's scale. Else none."""
    term, source = learnt.term, next(s for s in model.sources if s.name == learnt.term.source)
    given = model.document.tree.get("sensors", {}).get(source.name, {})
    key = model.written_key(source.key)
    if term.effect == DELAY:
        return {f"{key}.delay": round(source.settings["delay"] + learnt.mean, 3)}
    if term.effect != SCALE or "kind" not in given or learnt.mean < 0.9 * LEAST_SCALE:
        return {}
    names = [name for name in term.of if name in source.channels] or [term.name.partition("_")[2]]
    factors = given.get("factor", {})
    old = {name: factors.get(name, 1) if isinstance(factors, dict) else factors for name in names}
    return {f"{key}.factor.{name}": round(old[name] / (1 + learnt.mean), 3) for name in names}
