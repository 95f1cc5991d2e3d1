"""The matrices and intervals that counts of moves imply. Layout is [..., from, to]."""

import math
from collections.abc import Sequence

import scipy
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


def effective_counts(weights: Tensor, squared_weights: Tensor) -> Tensor:
    """Rescale each row of summed weights to Kish's sample size (Σw)² / Σw².

    The shares stay as they are, and priors and intervals no longer depend on the currency.
    """
    squares = squared_weights.sum(-1, keepdim=True)
    return torch.where(squares > 0, weights * weights.sum(-1, keepdim=True) / squares, 0)


def intervals(
    counts: Tensor, space: StateSpace, prior: float | Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """The lower and upper ends of equal-tailed intervals, for each cell of [..., K, K] counts.

    A row with a prior gets the Beta marginals of its Dirichlet posterior. A row without gets
    Clopper-Pearson intervals, which stay honest for a move that was never seen.
    """
    check_level(level)
    hits = posterior(counts, space, prior)
    misses = hits.sum(-1, keepdim=True) - hits
    exact = (hits == counts).all(-1, keepdim=True).double()
    tail = (1 - level) / 2
    lower = _beta_quantile(tail, hits, misses + exact)
    upper = _beta_quantile(1 - tail, hits + exact, misses)
    allowed = allowed_mask(space, counts.device)
    certain = allowed & (allowed.sum(-1, keepdim=True) == 1)
    return torch.where(certain, 1, lower), upper * allowed


def _beta_quantile(share: float, a: Tensor, b: Tensor) -> Tensor:
    """With the limits of a point mass at 0 for a = 0, and at 1 for b = 0."""
    inner = torch.as_tensor(scipy.stats.beta.ppf(share, a.cpu(), b.cpu()), device=a.device)
    return torch.where(a == 0, 0, torch.where(b == 0, 1, inner))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level={level} must lie between 0 and 1, such as 0.95.")
