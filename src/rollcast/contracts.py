"""What a loan's contract says about the months ahead."""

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


def scheduled_share(rate: Tensor, remaining: Tensor, paid: Tensor) -> Tensor:
    """The share of today's balance left after `paid` more level monthly instalments.

    (1 - (1+r)^-(n-paid)) / (1 - (1+r)^-n), with `rate` in percent a year and n = `remaining`.
    Without a rate the balance falls in a straight line; without a term it does not fall.
    """
    force = torch.log1p(rate.nan_to_num(0.0).clamp(min=1e-6) / 1200)
    term = remaining.clamp(min=1)
    share = torch.expm1(force * (paid - term).clamp(max=0)) / torch.expm1(-force * term)
    return share.nan_to_num(1.0)
