"""Loans near maturity: cohort matrices by phase of the term, and the rules that a term imposes."""

import torch
from torch import Tensor

from rollcast.markov.discrete.counts import COHORT_PRIOR, allowed_mask, transition_matrix
from rollcast.states import StateSpace, paying_states, payoff_states

PHASES, LAST_PERIOD = 4, 2
PHASE_PRIOR_MOVES = 5.0
LATE_SHARE = 0.2  # of loans that are expected, before any are seen, to outlast their term


def forbid_maturity(rows: Tensor, space: StateSpace) -> None:
    """`enforce_maturity` for loans far from maturity, where every payoff is a prepayment."""
    if space.forbidden:
        enforce_maturity(rows, rows.new_full((), torch.inf), space)
    elif "matured" in space.absorbing and (payoffs := payoff_states(space)):
        matured = rows[..., space.index("matured")]
        rows[..., space.index(payoffs[0])].add_(matured)
        matured.zero_()


def enforce_maturity(
    rows: Tensor,
    remaining: Tensor,
    space: StateSpace,
    window: int = 3,
    step: int = 1,
    start: Tensor | None = None,
    outlasting: float = 0.0,
) -> Tensor:
    """Apply the contract, in place, to [..., from, to] rows: the first states', or `start`'s.

    `remaining` [...] is the term left in months before the move, or NaN for a loan without one.
    A payoff is `matured` within `window` months of the term and `prepaid` before, and in the
    last period whatever would go on paying matures, but for the share `outlasting`. Mass is moved
    and never renormalised, which would inflate arrears wherever training saw no maturity. It never
    makes a forbidden move: it takes another way of repaying, and failing that stays where it is.
    """
    if "matured" not in space.absorbing:
        return rows
    remaining, matured = remaining[..., None], space.index("matured")
    payoffs = [space.index(name) for name in payoff_states(space)]
    if space.forbidden:
        start = torch.arange(rows.shape[-2], device=rows.device) if start is None else start
        allowed = allowed_mask(space, rows.device)[start]

    def move(source: int, targets: list[int], when: Tensor, share: float = 1.0) -> None:
        for target in targets if space.forbidden else targets[:1]:
            is_open = when & allowed[..., target] if space.forbidden else when
            moved = rows[..., source] * is_open
            rows[..., target].add_(moved, alpha=share)
            rows[..., source].sub_(moved, alpha=share)
            when = when & ~is_open if space.forbidden else when

    is_early, is_closing = remaining > max(window, step), remaining <= max(window, step)
    move(matured, payoffs, is_early)
    if payoffs and start is not None and space.forbidden:
        for state in range(len(space.transient)):
            move(matured, [state], is_early & (start == state))
    for payoff in payoffs:
        move(payoff, [matured], is_closing)
    for state in paying_states(space):
        move(state, [matured, *payoffs], remaining <= step, 1 - outlasting)
    return rows


def maturity_credibility(counts: Tensor, space: StateSpace) -> float:
    """The weight n / (n + k) given to a model's forecast that a loan pays on past its term.

    n is the number of such transitions in the [PHASES, K, K] counts. Without any, the term holds.
    """
    seen = float(counts[LAST_PERIOD:][..., paying_states(space)].sum())
    return seen / (seen + PHASE_PRIOR_MOVES)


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
