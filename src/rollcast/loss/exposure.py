"""What loans owe in each period, on time and at default."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from rollcast.contracts import Schedule
from rollcast.devices import put
from rollcast.loss.loans import Loans
from rollcast.loss.stages import days_at_default, days_late
from rollcast.state_names import DAYS_A_MONTH
from rollcast.states import StateSpace


def discount_factors(rate: Tensor, periods: Tensor) -> Tensor:
    """(1 + rate)^-periods, for a rate per period."""
    return (periods * -torch.log1p(rate)).exp_()


def months_to_default(space: StateSpace, default_at: int, step: int) -> int:
    """From the last instalment paid."""
    return max(days_at_default(space, default_at) // DAYS_A_MONTH, step)


class Exposure(NamedTuple):
    """What loans owe over time, on a device. Each field is [loans], and no scenario changes it."""

    balance: Tensor
    monthly_rate: Tensor
    missed: Tensor  # the instalments that a late loan has yet to pay
    undrawn: Tensor
    monthly_discount_rate: Tensor
    schedule: Schedule  # from the last instalment that was paid

    @classmethod
    def of(cls, loans: Loans, space: StateSpace, device: torch.device) -> Exposure:
        contract, missed = loans.contract, days_late(space)[loans.state] // DAYS_A_MONTH
        undrawn, discount_rate = (
            0 * missed if values is None else values
            for values in (loans.undrawn, loans.discount_rate)
        )
        own = (
            contract.balance.clip(min=0),
            contract.rate / 1200,
            missed,
            undrawn,
            discount_rate / 1200,
        )
        schedule = contract.with_arrears(missed).map(lambda values: put(values, device)).schedule()
        return cls._make([*put(np.nan_to_num(own), device), schedule])

    def pick(self, chosen: slice | Tensor) -> Exposure:
        return tree_map(lambda values: values[chosen], self)

    def on_time(self, months: Tensor) -> Tensor:
        """The balance `months` ahead, of a live loan that has paid all that is due."""
        paid = (months + self.missed).clamp_(min=0)
        return self.schedule.share_while_live(paid).mul_(self.balance)

    def at_default(self, months: Tensor, lag: int) -> Tensor:
        """The balance at the last paid instalment, which is `lag` months before a default."""
        return self.on_time(torch.where(months > 0, months - lag, -torch.inf))
