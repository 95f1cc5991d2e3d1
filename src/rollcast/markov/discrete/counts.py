"""Counting moves, and the matrices that counts imply. Layout is [..., from, to]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rollcast.errors import InputError
from rollcast.states import StateSpace

COHORT_PRIOR = 0.5  # Jeffreys' pseudo-count for each allowed move


def tally(indices: Sequence[Tensor], shape: Sequence[int], weights: Tensor | None = None) -> Tensor:
    """A float64 table of `shape` with how often, or with what weight, each index tuple occurs.

    Every index must lie within its axis.
    """
    cells = math.prod(shape)
    flat = indices[0].to(torch.int32 if cells < 2**31 else torch.int64, copy=True)
    for index, length in zip(indices[1:], shape[1:], strict=True):
        flat.mul_(length).add_(index)
    weights = None if weights is None else weights.double()
    return torch.bincount(flat, weights, minlength=cells).double().reshape(*shape)


def allowed_mask(space: StateSpace, device: torch.device | None = None) -> Tensor:
    """The [K, K] mask of possible moves."""
    return torch.tensor(space.allowed(), device=device)


def check_allowed(counts: Tensor, space: StateSpace, source: str = "The data") -> None:
    """Refuse [..., K, K] counts that hold a move which the state space rules out."""
    total = counts.reshape(-1, len(space), len(space)).sum(0)
    broken = ((total > 0) & ~allowed_mask(space, counts.device)).nonzero().tolist()
    if broken:
        moves = ", ".join(
            f"{space.names[i]} → {space.names[j]} ({float(total[i, j]):,.10g})" for i, j in broken
        )
        raise InputError(
            f"{source} holds moves that are forbidden: {moves}. Allow them, or correct the data."
        )


def posterior(counts: Tensor, space: StateSpace, prior: float | Tensor = 0.0) -> Tensor:
    """The Dirichlet parameters n + α of each row, and 0 where a move is forbidden.

    `prior` is the pseudo-count α of each allowed cell: a number or a [K, K] matrix.
    """
    check_allowed(counts, space)
    pseudo = torch.as_tensor(prior, dtype=torch.float64, device=counts.device)
    if not (pseudo.isfinite() & (pseudo >= 0)).all():
        raise InputError("The prior holds pseudo-counts, which must be finite and 0 or more.")
    return (counts.double() + pseudo) * allowed_mask(space, counts.device)


def transition_matrix(counts: Tensor, space: StateSpace, prior: float | Tensor = 0.0) -> Tensor:
    """The posterior mean (n_ij + α_ij) / Σ_j (n_ij + α_ij) in float64; with no prior, the MLE.

    Absorbing rows are identity rows. A row with neither counts nor prior is the limit of a
    vanishing scalar prior: even over its allowed moves.
    """
    mass = posterior(counts, space, prior)
    even = allowed_mask(space, counts.device).double()
    mass = torch.where(mass.sum(-1, keepdim=True) > 0, mass, even)
    return mass / mass.sum(-1, keepdim=True)


def unvisited(counts: Tensor, space: StateSpace) -> Tensor:
    """The [..., K] mask of transient states that no move starts from."""
    live = torch.tensor([name in space.transient for name in space.names], device=counts.device)
    return live & (counts.sum(-1) == 0)
