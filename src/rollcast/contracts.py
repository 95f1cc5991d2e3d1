"""What a loan's contract says about the months ahead."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Shape(NamedTuple):
    """How loans depart from level payments to the term. Each is [loans], and 0 for such a loan."""

    is_straight: Tensor  # equal parts of principal, and not equal instalments
    spell: Tensor  # months from origination in which only interest is paid; may be infinite
    balloon: Tensor  # months by which the amortisation outlasts the term


class Contract(NamedTuple):
    """The terms at the origin, each [loans] and NaN where unknown."""

    rate: Tensor
    age: Tensor
    remaining: Tensor
    balance: Tensor
    ltv: Tensor
    origin: Tensor  # the origin's index in the economy; one entry may serve all loans
    opened: Tensor  # the same for origination, or for the loan's first row without an age
    shape: Shape | None = None


class Amortisation(NamedTuple):
    """Monthly instalments, of which the last `term` repay principal. Each field is [loans]."""

    force: Tensor  # log(1 + r), for the monthly rate r
    term: Tensor
    end: Tensor  # the instalments until nothing is owed, were there no maturity
    annuity: Tensor  # (1 + r)^-term - 1

    @classmethod
    def of(
        cls, rate: Tensor, remaining: Tensor, shape: Shape | None = None, age: Tensor | float = 0
    ) -> Amortisation:
        """`rate` is in percent a year. Without it the balance falls in a straight line."""
        rate, term = rate.nan_to_num(0.0), remaining.clamp(min=1)
        end = term
        if shape is not None:
            rate, end = rate * (1 - shape.is_straight), term + shape.balloon
            term = (end - (shape.spell - age).clamp(min=0)).clamp(min=1)
        force = torch.log1p(rate.clamp(min=1e-6) / 1200)
        return cls(force, term, end, torch.expm1(-force * term))

    def share(self, paid: Tensor) -> Tensor:
        """Of today's balance, after `paid` more instalments. Without a term it does not fall.

        (1 - (1 + r)^-left) / (1 - (1 + r)^-term), where `left` of the `term` are still to come.
        """
        left = (self.force * (paid - self.end).clamp_(max=0)).expm1_()
        return left.div_(self.annuity).clamp_(max=1).nan_to_num_(1.0)


def scheduled_share(
    rate: Tensor, remaining: Tensor, paid: Tensor, shape: Shape | None = None
) -> Tensor:
    """Of the principal, for a loan that is made with `remaining` months."""
    return Amortisation.of(rate, remaining, shape).share(paid)
