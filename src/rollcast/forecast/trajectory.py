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


def chain(
    matrices: Tensor, states: Tensor, last_period: np.ndarray, with_flows: bool
) -> Tensor | None:
    """Fill `states` from its first period on, by π_(h+1) = π_h P_h, and give the summed flows.

    `matrices` are [live, K, periods, paths, loans], and are overwritten by the flows. A loan whose
    `last_period` is one of the periods ends there: what little is still alive is absorbed, as that
    period's matrix would absorb it in time.
    """
    live, periods, device = len(matrices), matrices.shape[2], matrices.device
    # Rows sum to 1 only to float32 precision, which would leak mass over 360 months.
    row_sums = matrices.sum(1)  # [live, periods, paths, loans]
    ending = np.flatnonzero(last_period < periods)
    if len(ending):
        # Keep each such loan's last matrix, [live, K, paths, ending], and let nothing move later.
        last, loans = put(np.stack([last_period[ending], ending]), device)
        last_sums = row_sums.transpose(1, 2)[:, None, :, last, loans]
        last_matrices = matrices.transpose(2, 3)[..., last, loans] / last_sums
        is_over = torch.arange(periods, device=device)[:, None, None] > put(last_period, device)
        row_sums.masked_fill_(is_over, torch.inf)  # dividing by ∞ makes the later flows 0
    steps = matrices.unbind(2), row_sums.unbind(1), states[:live].unbind(1), states[:, 1:].unbind(1)
    for matrix, row_sum, before, after in zip(*steps, strict=False):
        flow = matrix.mul_(torch.div(before, row_sum, out=row_sum)[:, None])  # π_h[i] P_h[i, j]
        torch.sum(flow, 0, out=after)
    flows = matrices.sum(2) if with_flows else None
    if len(ending):
        by_path = states[:, 1:].transpose(1, 2)
        at_end = by_path[..., last, loans]  # [K, paths, ending]
        run_off = _flows_to_the_end(at_end[:live], last_matrices)
        at_end[live:] += run_off[:, live:].sum(0)
        at_end[:live] = 0
        by_path[..., last, loans] = at_end
        if flows is not None:
            flows.index_add_(-1, loans, run_off)
    return flows


def _flows_to_the_end(alive: Tensor, rows: Tensor) -> Tensor:
    """The [live, K, ...] flows of the mass `alive`, if these rows held for ever: (π N)ᵢ Pᵢⱼ."""
    visits = (alive.movedim(0, -1)[..., None] * _solve_rows(rows).fundamental).sum(-2)
    return visits.movedim(-1, 0)[:, None] * rows


class TrajectoryBuilder:
    """Joins the tiles of a chunk. Most callers read what they need off each, and keep none."""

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
        """Call it once, after the last tile, since it sums the absorbed shares in place."""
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
