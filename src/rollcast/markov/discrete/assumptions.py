"""Tests of the two things that a plain chain assumes: no memory and no drift.

Both ask, state by state, whether groups of moves share one row of probabilities. The groups
are the previous states in one test and the periods in the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

DRAWS = 999
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ChiSquare(NamedTuple):
    """Each field has an entry per starting state, and then one for all states together.

    `sparse` marks where Cochran's rule fails, so that the χ² distribution is a poor guide.
    `p_monte_carlo` needs no such rule: it ranks the statistic among random tables with the same
    margins. Both p-values are NaN where there is nothing to test.
    """

    statistic: Tensor
    df: Tensor
    p_value: Tensor
    sparse: Tensor
    p_monte_carlo: Tensor


def second_order_matrix(triples: Tensor, fallback: Tensor) -> Tensor:
    """The MLE p(k, i, j) from [previous, from, to] counts.

    A pair (k, i) that was never seen takes row i of the first-order matrix `fallback`.
    """
    pairs = triples.sum(-1, keepdim=True)
    return torch.where(pairs > 0, triples / pairs, fallback)


def pearson_order_test(triples: Tensor, matrix: Tensor | None = None) -> ChiSquare:
    """χ²_i = Σ_k m_ki Σ_j (p(k,i,j) - p(i,j))² / p(i,j), from [previous, from, to] counts.

    df = (K - 1 - z₁)(K - 1 - z₂), where z₁ and z₂ count the empty margins into and out of i,
    structural zeros among them. p(i, j) is pooled from the same triples unless `matrix` is given.
    """
    return _compare_groups(triples, _pearson, matrix)


def likelihood_ratio_test(counts: Tensor) -> ChiSquare:
    """Λ = 2 Σ_t Σ_ij n_ij(t) log(p_ij(t) / p_ij), from [period or segment, from, to] counts.

    df = Σ_i (T_i - 1)(K_i - 1), for the T_i periods in which a move starts from i and the
    K_i states that such moves reach.
    """
    return _compare_groups(counts, _deviance, None)


def _pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return ((observed - expected) ** 2 / expected).sum((-2, -1))


def _deviance(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (2 * special.rel_entr(observed, expected).sum((-2, -1))).clip(min=0)


def _compare_groups(counts: Tensor, measure: Statistic, matrix: Tensor | None) -> ChiSquare:
    size = counts.shape[1]
    statistic, df = np.zeros(size + 1), np.zeros(size + 1, dtype=np.int64)
    sparse, null = np.zeros(size + 1, dtype=bool), np.zeros((size + 1, DRAWS))
    generator = np.random.default_rng(0)
    for state, table in enumerate(counts.double().transpose(0, 1).cpu().numpy()):
        row = table.sum(0) if matrix is None else matrix[state].double().cpu().numpy()
        reached = (row > 0) | (table.sum(0) > 0)
        table = table[table.sum(1) > 0][:, reached]
        if min(table.shape) < 2:
            continue
        expected = np.outer(table.sum(1), row[reached] / row.sum())
        statistic[state] = measure(table, expected)
        df[state] = (table.shape[0] - 1) * (table.shape[1] - 1)
        sparse[state] = expected.min() < 1 or (expected < 5).mean() > 0.2
        if matrix is None and (table == table.round()).all():
            margins = table.sum(1).astype(np.int64), table.sum(0).astype(np.int64)
            random_tables = stats.random_table.rvs(*margins, size=DRAWS, random_state=generator)
            null[state] = measure(random_tables, expected)
        else:
            null[state] = np.nan
    statistic[-1], df[-1], sparse[-1] = statistic.sum(), df.sum(), sparse.any()
    null[-1] = null.sum(0)
    as_large = (null >= statistic[:, None] * (1 - 1e-9)).sum(1)
    drawn = np.where((df > 0) & ~np.isnan(null[:, 0]), (1 + as_large) / (1 + DRAWS), np.nan)
    fields = statistic, df, stats.chi2.sf(statistic, df), sparse, drawn
    return ChiSquare(*(torch.as_tensor(field, device=counts.device) for field in fields))
