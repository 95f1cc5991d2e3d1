"""The end of a term: its own cohort matrices, and the contract's last word in a projection."""

import re
from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor

from rollcast.markov.counts import COHORT_PRIOR, tally, transition_matrix
from rollcast.states import StateSpace

ARREARS = re.compile(r"dpd|late|arrear|delinq|past.?due|overdue|forecl|(?<!\d)(30|60|90)", re.I)
PAYOFF = re.compile(r"prepa|paid|payoff|repa|refinanc|redeem", re.I)
PHASES = 4
PHASE_PRIOR_MOVES = 5.0
LATE_SHARE = 0.2  # of loans that are expected, before any are seen, to outlast their term


def with_maturity(space: StateSpace) -> StateSpace:
    """The state space with a `matured` state, which loans that have a term need."""
    if "matured" in space.absorbing:
        return space
    return replace(space, names=(*space.names, "matured"), absorbing=(*space.absorbing, "matured"))


def paying_states(space: StateSpace) -> list[int]:
    """The transient states in which a loan is repaid at its term: those before any arrears."""
    worse = takewhile(lambda name: not ARREARS.search(name), space.transient[1:])
    return [space.index(name) for name in (space.transient[0], *worse)]


def payoff_states(space: StateSpace) -> list[str]:
    """The absorbing states whose names say that the loan was repaid early."""
    exits = (name for name in space.absorbing if name != space.default)
    return [name for name in exits if PAYOFF.search(name) and "unpaid" not in name.lower()]


def forbid_maturity(rows: Tensor, space: StateSpace) -> None:
    """What `enforce_maturity` comes to while the term is far off: every payoff is a prepayment."""
    if "matured" in space.absorbing and (payoffs := payoff_states(space)):
        matured = rows[..., space.index("matured")]
        rows[..., space.index(payoffs[0])].add_(matured)
        matured.zero_()


def enforce_maturity(
    rows: Tensor, remaining: Tensor, space: StateSpace, window: int = 3, step: int = 1
) -> Tensor:
    """Apply the contract, in place, to [..., from, to] rows of transient states.

    `remaining` [...] is the term left in months before the move, or NaN for a loan without one.
    A payoff is `matured` within `window` months of the term and `prepaid` before, and in the
    last period whatever would go on paying matures. Mass is moved and never renormalised,
    which would inflate arrears wherever training saw no maturity.
    """
    if "matured" not in space.absorbing:
        return rows
    remaining = remaining[..., None]
    matured = rows[..., space.index("matured")]
    payoffs = [rows[..., space.index(name)] for name in payoff_states(space)]
    closing = max(window, step)
    if payoffs:
        early = matured * (remaining > closing).to(rows.dtype)
        matured -= early
        payoffs[0] += early
    for payoff in payoffs:
        closed = payoff * (remaining <= closing).to(rows.dtype)
        matured += closed
        payoff -= closed
    is_due = (remaining <= step).to(rows.dtype)
    for state in paying_states(space):
        repaid = rows[..., state] * is_due
        matured += repaid
        rows[..., state] -= repaid
    return rows


def phase_of(remaining: Tensor, window: int, step: int) -> Tensor:
    """0 for most of the term or without one, 1 in the window, 2 in the last period, 3 after."""
    return (remaining <= max(window, step)).char() + (remaining <= step) + (remaining <= 0)


def phase_matrices(
    start: Tensor, end: Tensor, remaining: Tensor, space: StateSpace, window: int, step: int
) -> Tensor:
    """[PHASES, K, K] smoothed cohort matrices of these moves. No allowed move gets probability 0.

    The last phases are smoothed towards the contract: a young book has seen no maturity, yet will.
    """
    shape = PHASES, len(space), len(space)
    counts = tally((phase_of(remaining, window, step), start, end), shape)
    matrices = [ordinary := transition_matrix(counts[0], space, COHORT_PRIOR)]
    for seen, left in zip(counts[1:], (max(window, step), step, 0), strict=True):
        due = enforce_maturity(ordinary.clone(), torch.tensor(left), space, window, step)
        prior = PHASE_PRIOR_MOVES * torch.lerp(due, ordinary, LATE_SHARE)
        matrices.append(transition_matrix(seen, space, prior))
    return torch.stack(matrices)
