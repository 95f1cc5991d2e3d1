"""How sure an estimated transition probability is."""

from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from rollcast.errors import InputError
from rollcast.markov.discrete.counts import allowed_mask, posterior
from rollcast.states import StateSpace


class Interval(NamedTuple):
    lower: Tensor
    upper: Tensor


def effective_counts(weights: Tensor, squared_weights: Tensor) -> Tensor:
    """Rescale each row of summed weights to Kish's sample size (Σw)² / Σw².

    The shares stay as they are, and priors and intervals no longer depend on the currency.
    """
    squares = squared_weights.sum(-1, keepdim=True)
    return torch.where(squares > 0, weights * weights.sum(-1, keepdim=True) / squares, 0)


def intervals(counts: Tensor, space: StateSpace, prior: float | Tensor, level: float) -> Interval:
    """Equal-tailed intervals for each cell of [..., K, K] counts.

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
    return Interval(torch.where(certain, 1, lower), upper * allowed)


def _beta_quantile(share: float, a: Tensor, b: Tensor) -> Tensor:
    """With the limits of a point mass at 0 for a = 0, and at 1 for b = 0."""
    inner = torch.as_tensor(stats.beta.ppf(share, a.cpu(), b.cpu()), device=a.device)
    return torch.where(a == 0, 0, torch.where(b == 0, 1, inner))


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level={level} must lie between 0 and 1, such as 0.95.")
