"""What loans owe in each period, and the cash that follows. Tensors are [periods, loans]."""

from typing import NamedTuple

import torch
from torch import Tensor

from rollcast.contracts import scheduled_share
from rollcast.loss.loans import Loans
from rollcast.loss.stages import days_at_default, days_late
from rollcast.state_names import DAYS_A_MONTH
from rollcast.states import StateSpace, late_states, paying_states


def discount_factors(rate: Tensor, periods: Tensor) -> Tensor:
    """(1 + rate)^-periods, for a rate per period."""
    return torch.exp(-periods * torch.log1p(rate))


class Schedule(NamedTuple):
    """What the contracts say, from the origin (period 0) on. No scenario changes it."""

    balance: Tensor  # of a loan that has paid every instalment due, bar the last
    at_default: Tensor  # at the last paid instalment of a loan that defaults in that period
    discount: Tensor
    interest: Tensor  # [loans]: the rate per period


def schedule(
    loans: Loans, space: StateSpace, periods: int, step: int, default_at: int, device: torch.device
) -> Schedule:
    """A default at `default_at` days past due comes that long after the last payment."""
    days = days_late(space)
    balance, rate, remaining, behind = (
        torch.as_tensor(values, dtype=torch.float64, device=device)
        for values in (
            loans.balance,
            loans.rate,
            loans.remaining,
            days[loans.state] // DAYS_A_MONTH,
        )
    )
    balance, monthly = balance.nan_to_num(0.0).clamp(min=0), rate.nan_to_num(0.0) / 1200
    months = step * torch.arange(periods + 1, dtype=torch.float64, device=device)[:, None]
    lag = max(days_at_default(space, default_at) // DAYS_A_MONTH, step)
    # The instalments that a late loan has missed are still to be paid.
    unpaid = remaining.clamp(min=0) + behind
    most = (unpaid - 1).nan_to_num(0.0).clamp(min=0)  # a live loan owes at least one
    paid = torch.minimum(months + behind - lag, most).clamp(min=0)
    paid[0] = 0
    return Schedule(
        balance=balance * scheduled_share(rate, unpaid, torch.minimum(months + behind, most)),
        at_default=balance * scheduled_share(rate, unpaid, paid),
        discount=discount_factors(monthly, months),
        interest=monthly * step,
    )


def cash_flows(curves: Tensor, plan: Schedule, space: StateSpace) -> Tensor:
    """The book's [periods, 4] exposure, interest, principal and defaulted exposure.

    Principal is whatever leaves the exposure other than by default, so it includes prepayments,
    and principal and defaults add up to the opening balance.
    """
    on_time = sum(curves[:, state] for state in paying_states(space)) * plan.balance
    exposure = on_time.sum(1)
    if late := late_states(space):
        exposure += (sum(curves[:, state] for state in late) * plan.at_default).sum(1)
    defaulted = (default_curve(curves, space).diff(dim=0) * plan.at_default[1:]).sum(1)
    principal = -exposure.diff() - defaulted
    return torch.stack([exposure[1:], on_time[:-1] @ plan.interest, principal, defaulted], dim=1)


def default_curve(curves: Tensor, space: StateSpace) -> Tensor:
    return curves[:, space.index(str(space.default))]
