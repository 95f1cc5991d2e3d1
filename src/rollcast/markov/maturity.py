"""The contract's last word on a projected transition matrix."""

import re
from dataclasses import replace
from itertools import takewhile

from torch import Tensor

from rollcast.states import StateSpace

ARREARS = re.compile(r"dpd|late|arrear|delinq|past.?due|overdue|forecl|(?<!\d)(30|60|90)", re.I)
PAYOFF = re.compile(r"prepa|paid|payoff|repa|refinanc|redeem", re.I)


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
