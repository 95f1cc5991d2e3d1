"""Each loan's mean matrix, its N and its B, from the flows of its whole life."""

import torch
from torch import Tensor

from rollcast.markov.discrete.chain import Absorption, CanonicalForm, solve_canonical, trapped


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
    return solve_rows(mean_matrix(flows))


def solve_rows(rows: Tensor) -> Absorption:
    """Solve [from, to, ...] rows. A trapped state is given no visits rather than endless ones."""
    live = len(rows)
    stay, leave = rows.movedim((0, 1), (-2, -1)).split([live, rows.shape[1] - live], dim=-1)
    stuck = trapped(CanonicalForm(stay, leave))[..., None]
    return solve_canonical(CanonicalForm(stay, torch.where(stuck, 1.0, leave)))
