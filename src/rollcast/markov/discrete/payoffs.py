"""PD term structures, and what a loan is worth under them. Periods run along the last axis."""

import torch
from torch import Tensor

from rollcast.markov.discrete.chain import cumulative_products
from rollcast.states import StateSpace


def term_structure(matrices: Tensor, space: StateSpace, default: str) -> tuple[Tensor, ...]:
    """The cumulative, marginal and conditional PDs of a [..., T, K, K] sequence.

    Each is [..., starting state, period]: default by the period's end, default within it, and
    default within it for a loan that is still live at its start (NaN if none can be).
    If `default` can cure, its first visit counts.
    """
    target = space.index(default)
    live = matrices.new_tensor([n in space.transient and n != default for n in space.names])
    # Marginals are summed from the flows, since differences of a curve near its limit cancel.
    occupancy = cumulative_products(matrices * live[:, None])[..., :-1, :, :] * live
    marginal = (occupancy * matrices[..., None, :, target]).sum(-1).mT
    return marginal.cumsum(-1), marginal, marginal / occupancy.sum(-1).mT


def expected_payoff(cumulative_pd: Tensor, principal: float, interest: float | Tensor) -> Tensor:
    """S₀(1 - q)(1 + r)^X for X = 1 … T: a loan repaid in one sum, or lost in full.

    `interest` is r per period: a number, or [..., 1] for a rate by starting state.
    """
    periods = cumulative_pd.new_ones(cumulative_pd.shape[-1]).cumsum(0)
    return principal * (1 - cumulative_pd) * (1 + interest) ** periods


def expected_payments(
    cumulative_pd: Tensor, payments: float | Tensor, continuous: bool = False
) -> Tensor:
    """The expected total of a schedule that only default stops, without discounting.

    Each payment falls due at its period's end. With `continuous` it flows evenly through the
    period, while default arrives at the rate λ = -ln(1 - p) for that period's default chance p.
    """
    after = (1 - cumulative_pd).clamp(min=0)
    if not continuous:
        return (payments * after).sum(-1)
    before = torch.cat([torch.ones_like(after[..., :1]), after[..., :-1]], dim=-1)
    chance = torch.where(before > 0, 1 - after / before, 0)
    share_paid = torch.where(chance > 0, chance / -torch.log1p(-chance), 1)
    return (payments * before * share_paid).sum(-1)
