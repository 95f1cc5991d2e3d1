"""What is read off one chunk's curves: each loan's figures, and the chunk's monthly totals."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.errors import InputError
from rollcast.forecast.lives import solve_lives
from rollcast.forecast.trajectory import Trajectory
from rollcast.loss.exposure import Schedule, cash_flows, default_curve
from rollcast.loss.loans import Loans
from rollcast.loss.provision import cumulative_loss
from rollcast.states import StateSpace, payoff_states

FLOWS = ("exposure", "interest", "principal", "defaulted_exposure")


class Clock(NamedTuple):
    """Spans in periods of `step` months."""

    step: int
    year: int
    horizon: int | None
    reported: int  # periods in the monthly tables


def lifetime_columns(space: StateSpace) -> list[str]:
    return [
        "pd_lifetime",
        "prepay_lifetime",
        "expected_life",
        *(f"months_{name}" for name in space.transient),
        *(f"absorb_{name}" for name in space.absorbing),
    ]


def at(curves: Tensor, period: int | None) -> Tensor:
    """Curves are level after their end."""
    return curves[-1 if period is None else min(period, len(curves) - 1)]


def loan_figures(
    trajectory: Trajectory, state: Tensor, space: StateSpace, clock: Clock
) -> dict[str, Tensor]:
    """[loans] values by column. Lifetime columns come only with a whole life's flows."""
    curves, live = trajectory.curves, len(space.transient)
    pd = default_curve(curves, space)
    figures = {"pd_12m": at(pd, clock.year), "pd_horizon": at(pd, clock.horizon)}
    if trajectory.flows is None:
        return figures
    solved = solve_lives(trajectory.flows)
    own = torch.arange(len(state), device=state.device), state.clamp(max=live - 1)
    is_live = (state < live)[:, None]
    months = clock.step * solved.fundamental[own] * is_live
    absorbed = torch.where(is_live, solved.probabilities[own], curves[0, live:].T)
    prepaid = curves[-1, [space.index(name) for name in payoff_states(space)]].sum(0)
    values = pd[-1], prepaid, months.sum(1), *months.T, *absorbed.T
    return figures | dict(zip(lifetime_columns(space), values, strict=True))


def check_absorbed(trajectory: Trajectory, temperature: float) -> None:
    """A very low temperature can round every way out of arrears down to nothing."""
    if not bool((trajectory.curves[-1].sum(0) - 1).abs().max() < 1e-6):
        raise InputError(
            f"Some loans never leave arrears, or their inputs are too extreme to compute with, at "
            f"temperature {temperature:g}. Raise the temperature, check the scenario, or set a "
            "horizon."
        )


def loan_losses(
    curves: Tensor, plan: Schedule, loans: Loans, space: StateSpace, clock: Clock, whole_life: bool
) -> dict[str, Tensor]:
    """The 12-month and lifetime loss. A loan without a term lives to the horizon."""
    lgd = torch.as_tensor(loans.lgd, device=curves.device)
    marginal = default_curve(curves, space).diff(dim=0)
    loss = cumulative_loss(marginal, lgd, plan.at_default[1:], plan.discount[1:])
    life = len(loss) if whole_life or clock.horizon is None else clock.horizon
    return {"loss_12m": loss[min(clock.year, life) - 1], "loss_lifetime": loss[life - 1]}


def monthly_totals(
    curves: Tensor, plan: Schedule, loans: Loans, space: StateSpace, clock: Clock
) -> np.ndarray:
    """[reported periods, 2 K + FLOWS]: loans by state, today's balance by state, and flows."""
    kept = min(len(curves), clock.reported + 1)
    curves = curves[:kept]
    plan = Schedule(plan.balance[:kept], plan.at_default[:kept], plan.discount, plan.interest)
    balance = torch.as_tensor(loans.balance, device=curves.device).nan_to_num(0.0)
    stocks = torch.cat([curves[1:].sum(-1), curves[1:] @ balance], dim=1).cpu().numpy()
    flows = cash_flows(curves, plan, space).cpu().numpy()
    rest = (0, clock.reported + 1 - kept), (0, 0)
    return np.hstack([np.pad(stocks, rest, mode="edge"), np.pad(flows, rest)])
