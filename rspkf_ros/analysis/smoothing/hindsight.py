"""Run the bank over a whole recording, to learn which story was right in the end."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rspkf_ros.analysis.smoothing.reading_log import Block
from rspkf_ros.fusion.engine.runtime import Runtime
from rspkf_ros.fusion.hypotheses.bank_records import Move, Proposal
from rspkf_ros.fusion.inputs.packed_readings import filter_readings
from rspkf_ros.fusion.statuses import Event
from rspkf_ros.jit.records import Matrix, Vector

_RIVALS = int(Event.RIVALS)
_SPAN = 250_000_000  # Nanoseconds for which one figure of a dispute stands.


class Hindsight(NamedTuple):
    """The story that led at the end."""

    start: Vector
    """The prior, with the mistakes that the file turned out to have."""
    moves: Matrix
    """A `Proposal` in each row: its own, and before that its ancestors'."""
    disputed: list[tuple[int, Vector]]
    """If rivals outlast the recording: from which stamp on they add what to each variance."""
    is_searching: bool
    is_guess: bool
    """Whether the search kept beginning anew, so that no one story is as good as their mixture."""


def look_ahead(runtime: Runtime, blocks: Iterable[Block]) -> Hindsight:
    """A mistake was there before it was found, so then the recording is filtered once more."""
    bank = runtime.record.bank
    runtime.reset()
    start, mistakes = runtime.belief.copy(), slice(bank.stands_at + 1, bank.parts_at)
    if not bank.is_on:
        return Hindsight(start, np.zeros((0, Proposal.SIZE)), [], False, False)
    found = _follow(runtime, blocks, start)
    if runtime.belief[mistakes].any():
        start[mistakes] = runtime.belief[mistakes]
        return _follow(runtime, blocks, start)
    return found


def _follow(runtime: Runtime, blocks: Iterable[Block], start: Vector) -> Hindsight:
    bank, header = runtime.record.bank, runtime.record.bank.header
    diagonal = np.diag(runtime.layout.covariance_indices())
    births, disputed = list[Vector](), list[tuple[int, Vector]]()
    runtime.load(start)
    for packed, shift in blocks:
        for stamp, _, events in filter_readings(runtime, packed):
            new = range(len(births) + 1, header.born + 1)
            births += [bank.births[id_ % len(bank.births)].copy() for id_ in new]
            if not events & _RIVALS:
                disputed.clear()
                continue
            more = np.maximum(runtime.belief[diagonal] - bank.filters[header.leader, diagonal], 0)
            if disputed and stamp + shift < disputed[-1][0] + _SPAN:
                np.maximum(disputed[-1][1], more, out=disputed[-1][1])
            else:
                disputed.append((stamp + shift, more))
    moves, id_, is_redone, redone = [], bank.story.id, False, 0
    while id_:
        move = Proposal.over(births[id_ - 1])
        # A search that had to begin anew has found nothing, so its winner is no better than any.
        is_guess = move.move == Move.FACES and move.spread > 0 and not move.x_variance
        moves += [] if is_guess and is_redone else [move.numbers]
        id_, is_redone, redone = move.parent, is_guess, redone + is_guess
    rows_of_moves = np.array(moves[::-1]).reshape(-1, Proposal.SIZE)
    if header.searching and redone > 2:
        return Hindsight(start, rows_of_moves[:0], [], True, True)
    return Hindsight(start, rows_of_moves, disputed, bool(header.searching), False)
