"""From a tile's transition matrices to where its loans are, period by period. All in float64."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.devices import put
from rollcast.markov.discrete.chain import Absorption, CanonicalForm, solve_canonical, trapped


class Tile(NamedTuple):
    """Some periods of the loans that are still followed. It holds until the next tile is made."""

    periods: slice  # period 0 is the origin
    loans: slice | Tensor  # places in the chunk
    # [K, periods, paths, loans]: the chance of being in a live state, or of just entering an exit.
    states: Tensor
    flows: Tensor | None  # [live, K, paths, loans]: Σ π_h[i] P_h[i, j] over the periods

    def add_to(self, sums: Tensor, values: Tensor) -> None:
        """Add the [..., loans] values of this tile to those of its whole chunk."""
        if isinstance(self.loans, slice):
            sums[..., self.loans].add_(values)
        else:
            sums.index_add_(-1, self.loans, values)


class Trajectory(NamedTuple):
    """All the tiles of a chunk, put together."""

    curves: Tensor  # [K, periods + 1, paths, loans]: the chance of being in each state
    flows: Tensor  # [live, K, paths, loans]


def chain(rows: Tensor, states: Tensor, lasts: np.ndarray, with_flows: bool) -> Tensor | None:
    """Fill `states` from its first period on, by π_(h+1) = π_h P_h, and give the summed flows.

    `rows` are [live, K, periods, paths, loans], and are overwritten. A loan whose entry of `lasts`
    is one of the periods ends there: what little is still alive is absorbed, as that period's
    matrix would in time.
    """
    live, periods = len(rows), rows.shape[2]
    # Rows sum to 1 only to float32 precision, which would leak mass over 360 months.
    totals = rows.sum(1)
    if len(ending := np.flatnonzero(lasts < periods)):
        last, loans = put(np.stack([lasts[ending], ending]), rows.device)
        final = (
            rows.transpose(2, 3)[..., last, loans] / totals.transpose(1, 2)[:, None, :, last, loans]
        )
        is_over = torch.arange(periods, device=rows.device)[:, None, None] > put(lasts, rows.device)
        totals.masked_fill_(is_over, torch.inf)
    steps = rows.unbind(2), totals.unbind(1), states[:live].unbind(1), states[:, 1:].unbind(1)
    for matrix, total, before, after in zip(*steps, strict=False):
        moved = matrix.mul_(torch.div(before, total, out=total)[:, None])
        torch.sum(moved, 0, out=after)
    flows = rows.sum(2) if with_flows else None
    if len(ending):
        by_path = states[:, 1:].transpose(1, 2)
        arrived = by_path[..., last, loans]
        rest = _flows_to_the_end(arrived[:live], final)
        arrived[live:] += rest[:, live:].sum(0)
        arrived[:live] = 0
        by_path[..., last, loans] = arrived
        if flows is not None:
            flows.index_add_(-1, loans, rest)
    return flows


def _flows_to_the_end(alive: Tensor, rows: Tensor) -> Tensor:
    """The [live, K, ...] flows of the mass `alive`, if these rows held for ever: (π N)ᵢ Pᵢⱼ."""
    visits = (alive.movedim(0, -1)[..., None] * _solve_rows(rows).fundamental).sum(-2)
    return visits.movedim(-1, 0)[:, None] * rows


class TrajectoryBuilder:
    """Keeps every tile of a chunk. Most callers read what they need off each, and keep none."""

    def __init__(self, periods: int, live: int) -> None:
        self.periods, self.live = periods, live

    def add(self, tile: Tile) -> None:
        if tile.periods.start == 0:
            states, _, *rest = tile.states.shape
            self.states = tile.states.new_zeros(states, self.periods + 1, *rest)
            self.flows = tile.states.new_zeros(self.live, states, *rest)
        kept = self.states[:, tile.periods]
        kept[..., tile.loans] = tile.states[:, : kept.shape[1]]
        if tile.flows is not None:
            tile.add_to(self.flows, tile.flows)

    def trajectory(self, tiles: Iterable[Tile] = ()) -> Trajectory:
        """Once, after the last tile."""
        for tile in tiles:
            self.add(tile)
        self.states[self.live :].cumsum_(1)
        return Trajectory(self.states, self.flows)


def mean_matrix(flows: Tensor) -> Tensor:
    """P̄[i] = Σ_h π_h[i] P_h[i] / Σ_h π_h[i] as [from, to, loans], or 0 if i is never visited."""
    occupancy = flows.sum(1, keepdim=True)
    return flows / torch.where(occupancy > 0, occupancy, 1.0)


def solve_lives(flows: Tensor) -> Absorption:
    """N and B of each loan's mean matrix, as [..., transient, ...].

    The row of a loan's current state holds exactly the expected periods in each state and the
    lifetime absorption probabilities of its time-varying chain. The other rows have no such
    meaning, and that of a state never visited is a placeholder.
    """
    return _solve_rows(mean_matrix(flows))


def _solve_rows(rows: Tensor) -> Absorption:
    """Solve [from, to, ...] rows. A trapped state is given no visits rather than endless ones."""
    live = len(rows)
    stay, leave = rows.movedim((0, 1), (-2, -1)).split([live, rows.shape[1] - live], dim=-1)
    stuck = trapped(CanonicalForm(stay, leave))[..., None]
    return solve_canonical(CanonicalForm(stay, torch.where(stuck, 1.0, leave)))
