"""The contract rolled forward along a macro path: all that the model sees after the origin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rollcast.contracts import Contract, scheduled_share
from rollcast.features.economy import FADING_SUM_DECAY, NOTE_RATE_STEP, NOTE_RATES, Economy
from rollcast.markov.maturity import PHASES, phase_of

# Scales are in months, a few times apart, so that sums of their codes draw any smooth curve.
HORIZON_SCALES = (0.1, 2.0, 6.0, 18.0, 54.0)  # the first marks the origin's own move
AGE_SCALES, TERM_SCALES = (4, 16, 64), (6, 60)
OVERDUE_STEPS = (1, 3)  # months: a late last instalment, and a loan that cannot repay
STEP_HEIGHT = 0.25  # so that standardising cannot make a rare step the largest input by far
LEAST_LOG_OWED = -3  # 5% of the principal: the last instalments would swamp the scale
MOST_LOG_LTV = 1  # 272%: a wild price or LTV must not set the scale
REFINANCING_GAPS = (0, 0.75, 1.5)  # points of incentive around which borrowers begin to act
REFINANCING_SLOPE = 3  # a point: each of those steps spreads over about 1.5 points
BURNOUT_SCALE = 24  # points × months passed up, at which the code for eagerness has halved


class Outlook(NamedTuple):
    """Features come first: each field is [features, *shape]."""

    unsigned: Tensor
    adverse: Tensor  # more is worse
    phase: Tensor  # one-hot: the maturity window, the last period, past the term


@dataclass(frozen=True)
class Terms:
    """Which parts of the contract and the economy a book has, and how it counts time."""

    columns: list[str]
    has_market_rate: bool
    price_sign: int | None  # None without house prices
    usual_ltv: float
    maturity_window: int
    step: int
    outlasting: float = 0.0  # see outlasting_trust
    overdue_steps: Sequence[int] = ()  # months past the term, for a book that has such loans

    @property
    def ageing(self) -> list[int]:
        """Which way each of the first unsigned inputs, the contract's clocks, goes with time."""
        age = [-1] * len(AGE_SCALES) * ("age" in self.columns)
        return age + [*[1] * len(TERM_SCALES), -1] * ("remaining_term" in self.columns)


def horizon_basis(months: Tensor) -> Tensor:
    """A saturating code for the distance from the origin, as [..., scales]."""
    return torch.stack([torch.exp(-months / scale) for scale in HORIZON_SCALES], dim=-1)


def roll_forward(contract: Contract, economy: Economy, ahead: Tensor, terms: Terms) -> Outlook:
    """The outlook `ahead` months after the origin. `ahead` is whole and broadcasts with [loans]."""
    now = contract.origin + ahead
    remaining = contract.remaining - ahead
    age = contract.age.clamp(min=0)
    # An instalment is always left, so a loan in arrears past its term still owes something.
    paid = torch.minimum(ahead, (contract.remaining - 1).clamp(min=0))
    share = scheduled_share(contract.rate, contract.remaining, paid).log()
    life = age.nan_to_num(0.0)
    owed = share + scheduled_share(contract.rate, contract.remaining + life, life).log()

    unsigned, adverse = [], _marks_since(economy, contract.origin, now)
    if "age" in terms.columns:
        unsigned += [1 / (1 + (age + ahead) / scale) for scale in AGE_SCALES]
    if "remaining_term" in terms.columns:
        unsigned += [1 / (1 + remaining.clamp(min=0) / scale) for scale in TERM_SCALES]
        unsigned.append(owed.clamp(min=LEAST_LOG_OWED))
        unsigned += [STEP_HEIGHT * (1 - n - remaining).clamp(0, 1) for n in terms.overdue_steps]
    if "balance" in terms.columns:
        unsigned.append(contract.balance.clamp(min=1).log() + share)
    if terms.has_market_rate:
        unsigned += _refinancing(contract, economy, now)
    if terms.price_sign is not None:
        marked = economy.log_prices[contract.opened] - economy.log_prices[now]
        if "ltv" in terms.columns:
            ltv = contract.ltv.nan_to_num(terms.usual_ltv).clamp(min=1)
            marked = (marked + owed + (ltv / 100).log()).clamp(max=MOST_LOG_LTV).exp()
        (adverse if terms.price_sign else unsigned).append(marked * (-terms.price_sign or 1))

    reached = phase_of(remaining, terms.maturity_window, terms.step)
    phase = [reached == number for number in range(1, PHASES)]
    return Outlook(*(_stacked(features, remaining) for features in (unsigned, adverse, phase)))


def _stacked(features: list[Tensor], like: Tensor) -> Tensor:
    if not features:
        return like.new_zeros(0, *like.shape)
    stacked = like.new_empty(len(features), *like.shape)
    for row, feature in zip(stacked, features, strict=True):
        row.copy_(feature)
    return stacked


def _refinancing(contract: Contract, economy: Economy, now: Tensor) -> list[Tensor]:
    """The incentive, and how much of it has been passed up since origination and the origin."""
    incentive, recent = (contract.rate - rates[now] for rates in economy.market_rates)
    top = len(NOTE_RATES) - 1.001  # just under the grid's end, so that a cell lies above
    position = (contract.rate.nan_to_num(0.0) / NOTE_RATE_STEP).clamp(0, top)
    below = position.long()

    def summed(month: Tensor) -> Tensor:
        cell = month * len(NOTE_RATES) + below
        sums = economy.incentive_sums
        return torch.lerp(sums.take(cell), sums.take(cell + 1), position - below)

    total = summed(now)
    passed_up = (total - summed(since) for since in (contract.opened, contract.origin))
    steps = [torch.sigmoid(REFINANCING_SLOPE * (recent - gap)) for gap in REFINANCING_GAPS]
    return [incentive, *steps, *(1 / (1 + points / BURNOUT_SCALE) for points in passed_up)]


def _marks_since(economy: Economy, origin: Tensor, now: Tensor) -> list[Tensor]:
    """The fading sum since the origin, and the peak's rise above the origin."""
    span = now - origin
    faded = (
        economy.fading_sums[now] - (FADING_SUM_DECAY**span)[..., None] * economy.fading_sums[origin]
    )
    level = torch.log2(span + 1.5).long()  # ⌊log₂ of the months⌋, safe from rounding
    peak = torch.maximum(economy.peaks[level, now], economy.peaks[level, origin + 2**level - 1])
    return [*faded.unbind(-1), *(peak - economy.peaks[0, origin]).unbind(-1)]
