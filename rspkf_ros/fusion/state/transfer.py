"""Carry an estimate over to a filter whose model differs in a detail, such as a topic's type."""

from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.state.saved_state import describe_state
from rspkf_ros.fusion.state.saved_terms import set_belief


def transfer_state(old: Estimator, new: Estimator) -> None:
    """States, terms, held values and learnt scales are matched by name. Counts start afresh."""
    before, after = old.runtime.filter, new.runtime.filter
    spaces = old.model.space, new.model.space
    held = [{"t": space.size, **space.held, **space.built_in} for space in spaces]
    for name in held[0].keys() & held[1].keys():
        after.scope[held[1][name]] = before.scope[held[0][name]]
    set_belief(new, saved := describe_state(old))
    new.runtime.adaptation.restore(saved)
    vars(new.frames).update(vars(old.frames))
    new.restarts = old.restarts
    if old.begun:
        new.runtime.clock.numbers[:] = old.runtime.clock.numbers
        new.forget()
    else:
        new.restart()
