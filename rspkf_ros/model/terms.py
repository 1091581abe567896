"""A model's error terms: which there are, and where they lie after its own states."""

import re
from typing import NamedTuple

from rspkf_ros.errors import RspkfError, suggest
from rspkf_ros.parameters import limits, term_priors
from rspkf_ros.parameters.document import Problems, Tree

SCALE, OFFSET, SLOW, DELAY, MOUNT = "scale", "offset", "slow", "delay", "mount"
MOUNT_PARTS = ("x", "y", "z", "roll", "pitch", "yaw")
CRAB = "mount_yaw"
"""On an input with no channels, it turns the way that the robot travels."""

POOL = 12
"""The most landmarks of one sensor that have a slow error's state at one time."""

_NAME = re.compile(rf"({SCALE}|{OFFSET}|{SLOW})_\w+|{DELAY}|{MOUNT}_({'|'.join(MOUNT_PARTS)})")


class Term(NamedTuple):
    """A channel reads (1 + scale) h(state at t - delay, through the mount) + offset + slow."""

    source: str
    name: str
    of: tuple[str, ...]
    """The channels or held values that it acts on. An offset may act on a state's rate."""
    settings: Tree
    places: tuple[int, ...]
    """In the mean. None if it is fixed. A slow error has `slots` for each channel, in turn."""
    slots: int = 1

    @property
    def effect(self) -> str:
        """SCALE, OFFSET, SLOW, DELAY or MOUNT."""
        return self.name.partition("_")[0]

    @property
    def is_added(self) -> bool:
        """False if the model has it among its own states."""
        return self.settings["state"] is None


def lay_out_terms(settings: Tree, states: list[str], problems: Problems) -> list[Term]:
    """Check every source's `terms`, and give places to those that are to be learnt."""
    terms, size = list[Term](), len(states)
    for section in ("inputs", "sensors") if settings["filter"]["calibrate"] else ():
        for source, entry in settings[section].items():
            for name in entry["terms"] if entry["calibrate"] else ():
                with problems.at(f"{section}.{source}.terms.{name}"):
                    term = _term(settings, section, source, name)
                    if not term.is_added:
                        term = term._replace(places=(_state(term.settings["state"], states),))
                    elif _is_free(term):
                        count = term.slots * len(term.of) if term.effect == SLOW else 1
                        term = term._replace(places=tuple(range(size, size + count)))
                        size += count
                    _check_one_slow_error(term, terms)
                    terms += [term] if term.places or term.settings["mean"] else []
    if size - len(states) > limits.TERMS:
        message = f"would add {size - len(states)} terms, and {limits.TERMS} is the most."
        problems.add("filter.calibrate", f"{message} Give some sensors 'calibrate: false'.")
    return terms


def _check_one_slow_error(term: Term, earlier: list[Term]) -> None:
    for other in earlier if term.effect == SLOW and term.places else ():
        if (other.source, other.effect) == (term.source, SLOW) and set(other.of) & set(term.of):
            raise RspkfError(f"its channel has a slow error already. Set '{other.name}' instead.")


def _state(name: str, states: list[str]) -> int:
    if name not in states:
        raise RspkfError(f"'{name}' is not a state. {suggest(name, states)}")
    return states.index(name)


def _is_free(term: Term) -> bool:
    deviation = term.settings["deviation"]
    return bool(term.settings["ratio"] if deviation is None else deviation)


def _term(settings: Tree, section: str, source: str, name: str) -> Term:
    entry = settings[section][source]
    given, (effect, _, rest) = entry["terms"][name], name.partition("_")
    if not _NAME.fullmatch(name):
        forms = f"scale_NAME, offset_NAME, slow_NAME, delay, or mount_ and {' '.join(MOUNT_PARTS)}"
        raise RspkfError(f"is no term. Name it {forms}.")
    term = Term(source, name, tuple(given["of"] or [rest]), given, ())
    if not term.is_added:
        return term
    offered = [*entry["channels"]]
    if effect in (SCALE, OFFSET):
        offered += entry["keep"] or (entry["read"] if section == "inputs" else ())
        offered += settings["states"] if effect == OFFSET and given["of"] else ()
    elif effect != SLOW:
        term = term._replace(of=tuple(given["of"] or offered))
    if not offered and name != CRAB:
        raise RspkfError("needs a channel. Give the opposite delay or mount to the sensors.")
    for missing in (part for part in term.of if part not in offered):
        known = suggest(name, [other for other in entry["terms"] if other != name] or offered)
        raise RspkfError(f"acts on '{missing}', which is no channel or held value here. {known}")
    if given["deviation"] is None and effect != SLOW:
        raise RspkfError("needs a 'deviation'. Give 0 to fix it at its 'mean'.")
    if effect == SCALE and given["mean"] <= -1:
        raise RspkfError("a mean of -1 or less leaves no reading. Flip a sign with 'factor: -1'.")
    if effect != SLOW:
        return term
    if given["mean"]:
        raise RspkfError("a slow error has no 'mean'. Give that to an offset.")
    if (table := given["table"]) is not None and table not in settings["tables"]:
        raise RspkfError(f"there is no table '{table}'. {suggest(table, settings['tables'])}")
    subjects = len(settings["tables"][table]) if table else POOL if entry["each"] else 1
    usual = term_priors.LONE_SLOW_ERROR if subjects == 1 else term_priors.LANDMARK_SLOW_ERROR
    ratio = usual if given["ratio"] is None else given["ratio"]
    return term._replace(slots=min(subjects, POOL), settings=given | {"ratio": ratio})
