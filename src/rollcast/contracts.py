"""What a loan's contract says about the months ahead."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Contract(NamedTuple):
    """The terms at the origin, each [loans] and NaN where unknown."""

    rate: Tensor
    age: Tensor
    remaining: Tensor
    balance: Tensor
    ltv: Tensor
    origin: Tensor  # the origin's index in the economy; one entry may serve all loans
    opened: Tensor  # the same for origination, or for the loan's first row without an age


class Amortisation(NamedTuple):
    """Level monthly instalments. Each field is [loans]."""

    force: Tensor  # log(1 + r), for the monthly rate r
    term: Tensor
    annuity: Tensor  # (1 + r)^-term - 1

    @classmethod
    def of(cls, rate: Tensor, remaining: Tensor) -> Amortisation:
        """`rate` is in percent a year. Without it the balance falls in a straight line."""
        force = torch.log1p(rate.nan_to_num(0.0).clamp(min=1e-6) / 1200)
        term = remaining.clamp(min=1)
        return cls(force, term, torch.expm1(-force * term))

    def share(self, paid: Tensor) -> Tensor:
        """Of today's balance, after `paid` more instalments. Without a term it does not fall.

        (1 - (1 + r)^-(term - paid)) / (1 - (1 + r)^-term)
        """
        left = (self.force * (paid - self.term).clamp_(max=0)).expm1_()
        return left.div_(self.annuity).nan_to_num_(1.0)


def scheduled_share(rate: Tensor, remaining: Tensor, paid: Tensor) -> Tensor:
    return Amortisation.of(rate, remaining).share(paid)
