"""What one nominal run shows: unusable messages, and a tolerance too large for the density."""

import math
from typing import NoReturn

import numpy as np

from rspkf_ros.adversary.density.normaliser import by_probing
from rspkf_ros.adversary.density.target import Target
from rspkf_ros.adversary.density.trace import WITHHELD
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.statuses import STATUSES, Event, Status
from rspkf_ros.health.invalid_causes import ANY_CAUSE
from rspkf_ros.health.mends import ADVICE
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.limits import TOLERANCE

REACH = 10.0
"""In standard deviations of the prediction. M_t's integrand must still be falling there."""

BOUNDED = (
    "the filter can be further wrong than its covariance allows for, so the least favorable "
    "density does not exist or cannot be sampled. The adversary's reward was bounded"
)

_FAR = 1e4


def _when(target: Target, message: int) -> str:
    stamps = target.packed.stamps
    name = target.model.sources[target.packed.sources[message]].name
    return f"'{name}' at {(stamps[message] - stamps[0]) / 1e9:g} s"


def raise_not_finite(target: Target) -> NoReturn:
    """Explain why `Target.reference` has failed."""
    place = min(target.reached, len(target.packed.stamps) - 1)
    raise RspkfError(
        f"Simulating the model gave no finite result by {_when(target, place)}. Take fewer "
        "steps, or look for a division, root or logarithm near its limit."
    )


def why_nominal(model: Model) -> str:
    """The warning for a run in which no tolerance is spent."""
    sensors = [source for source in model.sources if source.channels]
    tolerant = [s.name for s in sensors if s.preparation.tolerance.number != 0]
    if tolerant:
        return (
            f"No message of {', '.join(tolerant)} spent any tolerance, so the data is nominal. "
            "Take more --steps, or see what became of them with 'rspkf check MODEL BAG'."
        )
    own = [s for s in sensors if s.settings["tolerance"] is not None]
    own.sort(key=lambda source: source.is_input)
    if len(own) < len(sensors):
        return "The tolerance is zero, so the data is nominal. Set filter.tolerance."
    return (
        "Each sensor has a tolerance of its own, which is zero, so the data is nominal. Set "
        f"{model.written_key(own[0].key)}.tolerance, or pass --tolerance."
    )


def usable_messages(target: Target, warnings: list[str]) -> np.ndarray:
    """Which messages the filter takes. A source with none is an error."""
    if not target.reference():
        raise_not_finite(target)
    status = np.where(target.trace.status == WITHHELD, Status.SKIPPED, target.trace.status)
    for index, source in enumerate(target.model.sources):
        own = status[target.packed.sources == index]
        bad = own[own >= Status.INVALID]
        worst = int(own.max(initial=0)) if not len(bad) else int(np.bincount(bad).argmax())
        key = target.model.written_key(source.key)
        advice = ADVICE.get(worst, "").replace("{variance}", f"a variance under {key}")
        advice = advice.replace("{detail}", ANY_CAUSE)
        if worst in ADVICE and Status.USED not in own:
            raise RspkfError(
                f"The filter refuses every message of '{source.name}': {advice}. Fields that no "
                "channel measures are zero, unless --like or --input gives them."
            )
        if len(bad):
            warnings.append(
                f"Left out {len(bad):,} messages of '{source.name}' ({STATUSES[worst]}): {advice}."
            )
    if target.runtime.record.events & Event.RUNAWAY:
        warnings.append(
            "A variance runs away, so some updates spend no tolerance. Set filter.weighting to "
            "'measured', or lower c."
        )
    return status < Status.INVALID


def _growth(target: Target, reach: float, cap: float = math.inf) -> tuple[float, int]:
    probe, target.trace.cap = by_probing(target.trace, reach), cap
    finite = target.reference(probe)
    target.trace.cap = math.inf
    return probe.growth if finite else math.inf, probe.steepest


def largest_tolerance(target: Target) -> float:
    """The largest cap on c under which the density exists, rounded down to two digits. Or 0."""
    low, high = 1e-12, TOLERANCE
    if _growth(target, REACH, low)[0] >= 1:
        return 0.0
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if _growth(target, REACH, middle)[0] < 1 else (low, middle)
    unit = 10.0 ** (math.floor(math.log10(low)) - 1)
    return math.floor(low / unit) * unit


def density_exists(target: Target) -> bool:
    """Whether M_t is finite at every update of one nominal run."""
    return all(source.linear for source in target.model.sources) or _growth(target, REACH)[0] < 1


def check_existence(target: Target, warnings: list[str]) -> None:
    """Refuse a tolerance at which M_t is infinite. With a linear h it never is."""
    if all(source.linear for source in target.model.sources):
        return
    growth, message = _growth(target, REACH)
    if growth >= 1:
        largest = largest_tolerance(target)
        source = target.model.sources[target.packed.sources[message]]
        own = source.settings["tolerance"] is not None
        key = target.model.written_key(source.key if own else "filter")
        mend = (
            f"The largest that works is {largest:.2g}. Lower {key}.tolerance."
            if largest
            else "No tolerance above zero works, though --nominal and --fault do."
        )
        raise RspkfError(
            "The tolerance is too large for the least favorable density to exist: for "
            f"{_when(target, message)}, the reward for a large error outgrows its cost. {mend} "
            "A narrower prior, or a model that bends less, allows more, and --bounded allows any."
        )
    growth, message = _growth(target, _FAR)
    if growth >= 1:
        warnings.append(
            f"For {_when(target, message)}, the normalising integral grows again far beyond "
            f"{REACH:g} standard deviations of the prediction. That part is left out of it."
        )
