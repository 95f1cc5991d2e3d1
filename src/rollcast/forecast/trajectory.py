"""State distributions month by month, and each loan's fundamental matrix."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.contracts import Contract
from rollcast.features.economy import Economy
from rollcast.features.outlook import roll_forward
from rollcast.forecast.folded import FoldedDecoder
from rollcast.forecast.lives import solve_rows
from rollcast.markov.chain import advance
from rollcast.markov.maturity import enforce_maturity, forbid_maturity
from rollcast.states import StateSpace

# Periods whose outlook is computed at once; ended loans are dropped between blocks.
PERIODS_AT_ONCE = 12


class Chunk(NamedTuple):
    """Loans that share an origin. `members` index the origins that were asked for."""

    members: np.ndarray
    z: Tensor  # [width, loans]
    contract: Contract
    state: Tensor
    # Periods to run: descending, and each either the first or a multiple of PERIODS_AT_ONCE.
    ends: np.ndarray
    remaining: np.ndarray  # the contract's, on the host
    whole_life: bool
    origin: int


class Trajectory(NamedTuple):
    """In float64, with loans last. `flows` sums π_h[i] P_h[i, j] over the periods."""

    curves: Tensor  # [periods + 1, K, loans], starting at the origin
    flows: Tensor | None  # [transient, K, loans]


@torch.no_grad()
def follow_chunk(
    decoder: FoldedDecoder, economy: Economy, space: StateSpace, chunk: Chunk, with_flows: bool
) -> Trajectory:
    """π_h = π_0 P_0 … P_(h-1), one month's matrices at a time.

    `space` is the network's, or that with `matured` added. For a whole life, what little is still
    alive at a loan's end is absorbed as its last matrix would in time.
    """
    _, z, contract, state, ends, term, whole_life, _ = chunk
    terms, live, periods = decoder.model.features.terms, len(space.transient), int(ends[0])
    curves = z.new_empty(periods + 1, len(space), len(state), dtype=torch.float64)
    curves[0] = torch.arange(len(space), device=z.device)[:, None] == state
    flows = curves.new_zeros(live, len(space), len(state)) if whole_life or with_flows else None
    rule = terms.maturity_window, terms.step
    active, endings, emitted = 0, [], len(decoder.model.space)
    for first in range(0, periods, PERIODS_AT_ONCE):
        stop = min(first + PERIODS_AT_ONCE, periods)
        if active != (running := int((ends > first).sum())):
            active, work = running, decoder.workspace(running)
            rows = curves.new_empty(live, len(space), active)
            by_loan = rows.permute(2, 0, 1)
            contract = Contract(*(field[:active] for field in contract))
        ahead = torch.arange(first, stop, device=z.device)[:, None] * terms.step
        inputs = decoder.inputs(roll_forward(contract, economy, ahead, terms))
        # The leading loans whose term stays out of sight in this block need only half the rule.
        in_sight = (stop - 1) * terms.step + max(terms.maturity_window, terms.step)
        far = int((np.minimum.accumulate(term[:active]) > in_sight).sum())
        near = slice(far, active) if np.isfinite(term[far:active]).any() else None
        remaining = contract.remaining - ahead
        for offset, period in enumerate(range(first, stop)):
            features = [values[:, offset] for values in inputs]
            rows[:, :emitted] = decoder.rows_at(period, z[:, :active], features, work)
            if emitted < len(space):
                rows[:, emitted:] = 0
            forbid_maturity(by_loan[:far], space)
            if near:
                left = remaining[offset, near]
                enforce_maturity(by_loan[near], left, space, *rule, outlasting=terms.outlasting)
            _fill_next(curves[period : period + 2, :, :active], rows, flows)
        ending = slice(int((ends > stop).sum()), active)
        if ending.start < active:
            endings.append((stop, ending, rows[..., ending].clone()))
    for stop, ending, rows in endings:
        if whole_life and flows is not None:
            _absorb_rest(curves[stop, :, ending], rows, flows[..., ending])
        curves[stop + 1 :, :, ending] = curves[stop, :, ending]
    return Trajectory(curves, flows)


def _fill_next(pair: Tensor, rows: Tensor, flows: Tensor | None) -> None:
    """Fill the second of two [K, loans] distributions from the first."""
    (before, after), live = pair, len(rows)
    # Rows sum to 1 only to float32 precision, which would leak mass over 360 months.
    mass = before[:live] / rows.sum(1)
    after[:live], after[live:] = 0, before[live:]
    advance(mass.T, rows.permute(2, 0, 1), after.T)
    if flows is not None:
        flows[..., : rows.shape[-1]].addcmul_(rows, mass[:, None])


def _absorb_rest(last: Tensor, rows: Tensor, flows: Tensor) -> None:
    live = len(rows)
    rows = rows / rows.sum(1, keepdim=True)
    visits = (last[:live].T[..., None] * solve_rows(rows).fundamental).sum(1).T
    rest = visits[:, None] * rows
    flows += rest
    last[live:] += rest[:, live:].sum(0)
    last[:live] = 0
