"""Exposure, cash flows, expected credit loss and IFRS 9 stages. Tensors are [periods, loans]."""

import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.contracts import scheduled_share
from rollcast.data.calendar import DAYS_A_MONTH
from rollcast.scoring.book import Loans
from rollcast.states import StateSpace, paying_states

STAGE_2_DAYS, STAGE_3_DAYS = 30, 90


def days_late(space: StateSpace) -> np.ndarray:
    """Days past due in each state: the number in an arrears bucket's name, and at least 30."""
    days = np.zeros(len(space), dtype=int)
    for state in range(len(paying_states(space)), len(space.transient)):
        number = re.search(r"\d{2,3}", space.names[state])
        days[state] = max(int(number[0]) if number else 0, STAGE_2_DAYS, days[state - 1])
    return days


def days_at_default(space: StateSpace, default_at: int) -> int:
    """`default_at`, or a month past the last bucket where a user's own buckets end sooner."""
    days = days_late(space).max()
    return default_at if days >= STAGE_3_DAYS else min(default_at, int(days) + DAYS_A_MONTH)


def cumulative_loss(marginal_pd: Tensor, lgd: Tensor, exposure: Tensor, discount: Tensor) -> Tensor:
    """Σ_t marginal PD × LGD × exposure × discount, up to each period."""
    return (marginal_pd * exposure * discount).cumsum(0) * lgd


def discount_factors(rate: Tensor, periods: Tensor) -> Tensor:
    """(1 + rate)^-periods, for a rate per period."""
    return torch.exp(-periods * torch.log1p(rate))


class Schedule(NamedTuple):
    """What the contracts say, from the origin (period 0) on. No scenario changes it."""

    balance: Tensor  # of a loan that has paid every instalment due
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
    paid = torch.minimum(months + behind - lag, (unpaid - 1).nan_to_num(0.0)).clamp(min=0)
    paid[0] = 0
    return Schedule(
        balance=balance * scheduled_share(rate, unpaid, months + behind),
        at_default=balance * scheduled_share(rate, unpaid, paid),
        discount=discount_factors(monthly, months),
        interest=monthly * step,
    )


def cash_flows(curves: Tensor, plan: Schedule, space: StateSpace) -> Tensor:
    """The book's [periods, 4] exposure, interest, principal and defaulted exposure.

    Principal is whatever leaves the exposure other than by default, so it includes prepayments,
    and principal and defaults add up to the opening balance.
    """
    paying = paying_states(space)
    on_time = sum(curves[:, state] for state in paying) * plan.balance
    exposure = on_time.sum(1)
    if late := range(len(paying), len(space.transient)):
        exposure += (sum(curves[:, state] for state in late) * plan.at_default).sum(1)
    defaulted = (default_curve(curves, space).diff(dim=0) * plan.at_default[1:]).sum(1)
    principal = -exposure.diff() - defaulted
    return torch.stack([exposure[1:], on_time[:-1] @ plan.interest, principal, defaulted], dim=1)


def default_curve(curves: Tensor, space: StateSpace) -> Tensor:
    return curves[:, space.index(str(space.default))]


def stages(loans: Loans, space: StateSpace, pd_12m: np.ndarray, pd_rise: float) -> np.ndarray:
    """Stage 3 from 90 days or in default; 2 from 30 days, after a default, or by a rise in PD."""
    days = days_late(space)[loans.state]
    impaired = (days >= STAGE_3_DAYS) | (loans.state >= len(space.transient))
    worsened = (days >= STAGE_2_DAYS) | loans.cured | (pd_12m >= pd_rise * loans.origination_pd)
    return np.select([impaired, worsened], [3, 2], 1).astype(np.int8)


def provision(
    loans: Loans, space: StateSpace, stage: np.ndarray | None, year: np.ndarray, life: np.ndarray
) -> np.ndarray:
    """Each loan's ECL from its 12-month and lifetime losses. Without stages (CECL), lifetime."""
    at_once = loans.lgd * loans.balance.clip(min=0)
    if stage is None:
        return np.where(loans.state >= len(space.transient), at_once, life)
    return np.select([stage == 3, stage == 2], [at_once, life], year)
