"""What loans owe in each period, and the cash that follows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from rollcast.contracts import Amortisation, Shape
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


class Debts(NamedTuple):
    """What the contracts say, on a device. Each field is [loans], and no scenario changes it."""

    balance: Tensor
    rate: Tensor  # a month
    behind: Tensor  # the instalments that a late loan has missed, which are still to be paid
    last_paid: Tensor  # a live loan owes at least one instalment
    undrawn: Tensor
    discount_rate: Tensor  # a month
    amortisation: Amortisation

    @classmethod
    def of(cls, loans: Loans, space: StateSpace, device: torch.device) -> Debts:
        behind = days_late(space)[loans.state] // DAYS_A_MONTH
        unpaid = loans.remaining.clip(min=0) + behind
        undrawn, discount = (
            0.0 * behind if v is None else v for v in (loans.undrawn, loans.discount_rate)
        )
        known = (
            loans.balance.clip(min=0),
            loans.rate / 1200,
            behind,
            (unpaid - 1).clip(min=0),
            undrawn,
            discount / 1200,
        )
        terms = put(np.nan_to_num(known), device)
        rate, term = put(np.stack([loans.rate, unpaid]), device)
        shape = None if loans.shape is None else Shape(*put(loans.shape.T, device))
        # Missed instalments are paid first, so a spell that has not ended lasts that much longer.
        age = 0 if shape is None else -terms[2] * (shape.spell > 0)
        return cls._make([*terms, Amortisation.of(rate, term, shape, age)])

    def pick(self, chosen: slice | Tensor) -> Debts:
        return tree_map(lambda values: values[chosen], self)

    def on_time(self, months: Tensor) -> Tensor:
        """The balance `months` ahead, of a loan that has paid all that is due, bar the last."""
        paid = (months + self.behind).clamp_(max=self.last_paid).clamp_(min=0)
        return self.amortisation.share(paid).mul_(self.balance)

    def at_default(self, months: Tensor, lag: int) -> Tensor:
        """The balance at the last paid instalment, which is `lag` months before a default."""
        return self.on_time(torch.where(months > 0, months - lag, -torch.inf))
