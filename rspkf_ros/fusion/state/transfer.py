"""Carry an estimate over to a filter whose model differs in a detail, such as a topic's type."""

import numpy as np

from rspkf_ros.fusion.estimator import Estimator


def transfer_state(old: Estimator, new: Estimator) -> None:
    """States, held values and learnt scales are matched by name. Counts start afresh."""
    before, after = old.runtime.filter, new.runtime.filter
    spaces = old.model.space, new.model.space
    shared = [name for name in new.model.states if name in old.model.states]
    theirs, ours = ([space.names.index(name) for name in shared] for space in spaces)
    after.scope[ours] = before.scope[theirs]
    after.covariance[np.ix_(ours, ours)] = before.covariance[np.ix_(theirs, theirs)]
    held = [{"t": space.n, **space.held, **space.built_in} for space in spaces]
    for name in held[0].keys() & held[1].keys():
        after.scope[held[1][name]] = before.scope[held[0][name]]
    new.runtime.adaptation.restore(old.runtime.adaptation.saved())
    vars(new.frames).update(vars(old.frames))
    new.restarts = old.restarts
    if old.begun:
        new.runtime.clock.numbers[:] = old.runtime.clock.numbers
        new.forget()
    else:
        new.restart()
