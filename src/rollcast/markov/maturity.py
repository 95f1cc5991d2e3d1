"""The contract's last word on a projected transition matrix."""

import re
from dataclasses import replace

from torch import Tensor

from rollcast.states import StateSpace

ARREARS = re.compile(r"dpd|late|arrear|delinq|past.?due|overdue|forecl|(?<!\d)(30|60|90)", re.I)


def with_maturity(space: StateSpace) -> StateSpace:
    """The state space with a `matured` state, which loans that have a term need."""
    if "matured" in space.absorbing:
        return space
    return replace(space, names=(*space.names, "matured"), absorbing=(*space.absorbing, "matured"))


def paying_states(space: StateSpace) -> list[int]:
    """The transient states in which a loan is repaid at its term: all but arrears buckets."""
    best, *others = space.transient
    return [
        space.index(name) for name in (best, *others) if name == best or not ARREARS.search(name)
    ]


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
    if "prepaid" in space.absorbing:
        prepaid = rows[..., space.index("prepaid")]
        closing = max(window, step)
        closes, runs_on = (
            flag.to(rows.dtype) for flag in (remaining <= closing, remaining > closing)
        )
        relabelled = (prepaid * closes).addcmul_(matured, runs_on, value=-1)
        matured += relabelled
        prepaid -= relabelled
    is_due = (remaining <= step).to(rows.dtype)
    for state in paying_states(space):
        repaid = rows[..., state] * is_due
        matured += repaid
        rows[..., state] -= repaid
    return rows
