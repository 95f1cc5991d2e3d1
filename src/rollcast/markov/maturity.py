"""The end of a term: its own cohort matrices, and the contract's last word in a projection."""

import torch
from torch import Tensor

from rollcast.markov.counts import COHORT_PRIOR, transition_matrix
from rollcast.states import StateSpace, paying_states, payoff_states

PHASES = 4
PHASE_PRIOR_MOVES = 5.0
LATE_SHARE = 0.2  # of loans that are expected, before any are seen, to outlast their term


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


def phase_matrices(counts: Tensor, space: StateSpace, window: int, step: int) -> Tensor:
    """Smoothed cohort matrices of [PHASES, K, K] counts. No allowed move gets probability 0.

    The last phases are smoothed towards the contract: a young book has seen no maturity, yet will.
    """
    matrices = [ordinary := transition_matrix(counts[0], space, COHORT_PRIOR)]
    for seen, left in zip(counts[1:], (max(window, step), step, 0), strict=True):
        due = enforce_maturity(ordinary.clone(), torch.tensor(left), space, window, step)
        prior = PHASE_PRIOR_MOVES * torch.lerp(due, ordinary, LATE_SHARE)
        matrices.append(transition_matrix(seen, space, prior))
    return torch.stack(matrices)
