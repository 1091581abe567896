"""Error terms in plain words, such as "ranges read 6.9% ± 0.2% long"."""

import math
from itertools import groupby

from rspkf_ros.fusion.errors.learnt_terms import LearntTerm
from rspkf_ros.model.model import Model
from rspkf_ros.model.terms import DELAY, MOUNT, SCALE, SLOW, Term
from rspkf_ros.parameters.fault_priors import MISTAKEN
from rspkf_ros.parameters.term_priors import ODOMETER_SCALE
from rspkf_ros.presets.symbols import ACCELERATION, ANGULAR, LINEAR

_UNLEARNT = 0.9
"""A term that keeps this share of its prior's deviation, and moved by less than half of that, has
learnt nothing worth telling."""

_DEGREES = 180 / math.pi
_PLAIN, _METRES, _ANGLE = (1.0, ""), (1.0, " m"), (_DEGREES, "°")
_UNITS = {
    **dict.fromkeys(("x", "y", "z", "range"), _METRES),
    **dict.fromkeys(("roll", "pitch", "yaw"), _ANGLE),
    **dict.fromkeys(LINEAR, (1.0, " m/s")),
    **dict.fromkeys(ANGULAR, (_DEGREES, "°/s")),
    **dict.fromkeys(ACCELERATION, (1.0, " m/s²")),
}
"""Of the channels of a kind: the factor from SI, and the symbol."""
_SUBJECTS = {"range": "ranges", "speed": "speeds", "position": "positions", "z": "heights"}
_SUBJECTS |= {"yaw": "headings", "vyaw": "yaw rates", "turn": "turn rates"}
_SUBJECTS |= {"curvature": "turn rates", "vroll": "roll rates", "vpitch": "pitch rates"}
_SUBJECTS |= {f"a{axis}": f"accelerations along {axis}" for axis in "xyz"}
_SIDES = {"x": ("ahead of", "behind"), "y": ("left of", "right of"), "z": ("above", "below")}


def _has_kind(model: Model, term: Term) -> bool:
    return "kind" in (model.document.tree.get("sensors") or {}).get(term.source, ())


def unit_of(model: Model, term: Term) -> tuple[float, str]:
    """The factor from the filter's numbers to those in words, and their unit if it is known."""
    if term.effect in (SCALE, DELAY):
        return (100.0, "%") if term.effect == SCALE else (1000.0, " ms")
    if term.effect == MOUNT:
        return _UNITS[term.name.partition("_")[2]]
    if not _has_kind(model, term):
        channels = model.settings["sensors"].get(term.source, {}).get("channels", {})
        is_angle = all(channels.get(name, {}).get("angle") for name in term.of)
        return _ANGLE if is_angle and term.settings["per"] is None else _PLAIN
    if term.name == "offset_steering":
        return _ANGLE
    if term.name in ("offset_curvature", "offset_warming"):
        return _DEGREES, "°/m" if term.name == "offset_curvature" else "°/s"
    is_per_unknown = term.settings["per"] is not None and not term.settings["label"]
    unit = _UNITS.get(term.of[0]) or _UNITS.get(term.name.partition("_")[2], _PLAIN)
    return _PLAIN if is_per_unknown else unit


def _amount(value: float, unit: tuple[float, str], deviation: float | None = None) -> str:
    """To two figures, or as far as the deviation's first."""
    value, symbol = value * unit[0], unit[1]
    if not deviation:
        return f"{float(f'{value:.2g}'):g}{symbol}"
    decimals = max(-math.floor(math.log10(deviation * unit[0])), 0)
    first = f"{value:.{decimals}f}{symbol if symbol in ('%', '°') else ''}"
    return f"{first} ± {deviation * unit[0]:.{decimals}f}{symbol}"


def is_at_prior(learnt: LearntTerm) -> bool:
    """Whether the data have said next to nothing of it."""
    if learnt.term.effect == SLOW:
        return learnt.white_factor == learnt.slow_factor == 1
    moved = abs(learnt.mean - learnt.term.settings["mean"])
    return learnt.deviation >= _UNLEARNT * learnt.prior_deviation >= 2 * moved


def is_far_out(learnt: LearntTerm) -> bool:
    """Whether a term that the filter added is surely one that its prior all but rules out."""
    moved, usual = abs(learnt.mean - learnt.term.settings["mean"]), learnt.prior_deviation
    if learnt.term.effect == SCALE:
        # Against a noisy gyro, wheels' turns seem to read low. Only a skid's prior can judge that.
        usual = max(usual, ODOMETER_SCALE) if learnt.mean < 0 else ODOMETER_SCALE
    width = math.sqrt(2) * max(usual, learnt.deviation)
    return learnt.term.is_added and (math.erfc(moved / width) < MISTAKEN if width else moved > 0)


def sentence(model: Model, learnt: LearntTerm) -> str:
    """To follow its source's name. It has no full stop."""
    term, unit, end = learnt.term, unit_of(model, learnt.term), learnt.term.name.partition("_")[2]
    known = _SUBJECTS.get(end, f"values of {end}") if _has_kind(model, term) else None
    subject = term.settings["label"] or known or f"values of {', '.join(term.of)}"
    still, is_negative = " (still at its prior)" * is_at_prior(learnt), learnt.mean < 0
    if term.effect == SLOW:
        size = f" of {_amount(learnt.deviation, unit)}" * (learnt.deviation > 0)
        lasts = f" that lasts {term.settings['time']:g} s" * term.is_added
        noise = _amount(math.sqrt(learnt.white_factor), _PLAIN)
        rest = still or f", and white noise of {noise} times the stated deviation"
        return f"{subject} have a slow error{size}{lasts}{rest}"
    amount = _amount(abs(learnt.mean), unit, learnt.deviation)
    if term.effect == DELAY:
        return f"stamps are {amount} {'early' if is_negative else 'late'}{still}"
    if term.effect == MOUNT and end in _SIDES:
        return f"it sits {amount} {_SIDES[end][is_negative]} its given mount{still}"
    if term.effect == MOUNT:
        return f"it is turned by {'-' * is_negative}{amount} in {end} from its given mount{still}"
    if known and term.name == "offset_warming":
        way = "falls" if is_negative else "rises"
        return f"its yaw rate's bias {way} by {amount} as it warms up{still}"
    ways = ("long", "short") if known and term.of == ("range",) else ("high", "low")
    per = f" per unit of {term.settings['per']}" * (term.settings["per"] is not None)
    return f"{subject} read {amount} {ways[is_negative]}{per * (unit is _PLAIN)}{still}"


def diagnostic_values(model: Model, learnt: LearntTerm) -> dict[str, float | str]:
    """The numbers are in SI units, as the model's `terms` would give them."""
    key = f"term.{learnt.term.name}"
    values: dict[str, float | str] = {key: learnt.mean, f"{key}.deviation": learnt.deviation}
    if learnt.term.effect == SLOW:
        values[f"{key}.white_factor"] = learnt.white_factor
    return values | {f"{key}.text": sentence(model, learnt)}


def priors(model: Model, source: str) -> str:
    """A source's terms in one line. Neighbours with the same prior share it."""

    def prior(term: Term) -> str:
        given, unit = term.settings, unit_of(model, term)
        if not term.is_added:
            return f"as the state {given['state']}"
        if term.effect == SLOW:
            size = given["deviation"] and _amount(given["deviation"], unit)
            return f"of {size or format(given['ratio'], 'g') + ' × noise'} for {given['time']:g} s"
        mean = _amount(given["mean"], unit) + " " if given["mean"] else ""
        return f"{mean}±{_amount(given['deviation'], unit)}" if term.places else f"{mean}fixed"

    terms = groupby((term for term in model.space.terms if term.source == source), prior)
    return "; ".join(f"{', '.join(term.name for term in same)} {text}" for text, same in terms)
