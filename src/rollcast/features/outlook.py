"""The contract rolled forward along a macro path: all that the model sees after the origin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rollcast.contracts import scheduled_share
from rollcast.features.economy import NOTE_RATE_STEP, NOTE_RATES, STRAIN_DECAY, Economy
from rollcast.markov.maturity import PHASES, phase_of

HORIZON_SCALES = (0.1, 2.0, 6.0, 18.0, 54.0)  # months


class Contract(NamedTuple):
    """The terms at the origin, each [loans] and NaN where unknown."""

    rate: Tensor
    age: Tensor
    remaining: Tensor
    balance: Tensor
    ltv: Tensor
    origin: Tensor  # the origin's index in the economy; one entry may serve all loans
    opened: Tensor  # the same for origination, or for the loan's first row without an age


class Outlook(NamedTuple):
    """Features come first: each field is [features, *shape]."""

    free: Tensor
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


def horizon_basis(months: Tensor) -> Tensor:
    """A saturating code for the distance from the origin, as [..., scales]."""
    return torch.stack([torch.exp(-months / scale) for scale in HORIZON_SCALES], dim=-1)


def roll(contract: Contract, economy: Economy, ahead: Tensor, terms: Terms) -> Outlook:
    """The outlook `ahead` months after the origin. `ahead` is whole and broadcasts with [loans]."""
    now = contract.origin + ahead
    remaining = contract.remaining - ahead
    age = contract.age.clamp(min=0)
    # An instalment is always left, so a loan in arrears past its term still owes something.
    paid = torch.minimum(ahead, (contract.remaining - 1).clamp(min=0))
    share = scheduled_share(contract.rate, contract.remaining, paid).log()
    life = age.nan_to_num(0.0)
    owed = share + scheduled_share(contract.rate, contract.remaining + life, life).log()

    free, adverse = [], _strain(economy, contract.origin, now)
    if "age" in terms.columns:
        free += [1 / (1 + (age + ahead) / scale) for scale in (4, 16, 64)]
    if "remaining_term" in terms.columns:
        free += [1 / (1 + remaining.clamp(min=0) / scale) for scale in (6, 60)]
        free.append(owed.clamp(min=-3))
    if "balance" in terms.columns:
        free.append(contract.balance.clamp(min=1).log() + share)
    if terms.has_market_rate:
        free += _refinancing(contract, economy, now)
    if terms.price_sign is not None:
        marked = economy.log_prices[contract.opened] - economy.log_prices[now]
        if "ltv" in terms.columns:
            ltv = contract.ltv.nan_to_num(terms.usual_ltv).clamp(min=1)
            marked = (marked + owed + (ltv / 100).log()).clamp(max=1).exp()
        (adverse if terms.price_sign else free).append(marked * (-terms.price_sign or 1))

    reached = phase_of(remaining, terms.maturity_window, terms.step)
    phase = [reached == number for number in range(1, PHASES)]
    return Outlook(*(_stacked(features, remaining) for features in (free, adverse, phase)))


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
    position = (contract.rate.nan_to_num(0.0) / NOTE_RATE_STEP).clamp(0, len(NOTE_RATES) - 1.001)
    below = position.long()

    def summed(month: Tensor) -> Tensor:
        cell = month * len(NOTE_RATES) + below
        sums = economy.incentive_sums
        return torch.lerp(sums.take(cell), sums.take(cell + 1), position - below)

    total = summed(now)
    burnout = [
        1 / (1 + (total - summed(since)) / 24) for since in (contract.opened, contract.origin)
    ]
    return [incentive, *(torch.sigmoid(3 * (recent - gap)) for gap in (0, 0.75, 1.5)), *burnout]


def _strain(economy: Economy, origin: Tensor, now: Tensor) -> list[Tensor]:
    """The fading sum since the origin, and the peak's rise above the origin."""
    span = now - origin
    faded = economy.strain[now] - (STRAIN_DECAY**span)[..., None] * economy.strain[origin]
    level = torch.log2(span + 1.5).long()
    peak = torch.maximum(economy.peaks[level, now], economy.peaks[level, origin + 2**level - 1])
    return [*faded.unbind(-1), *(peak - economy.peaks[0, origin]).unbind(-1)]
