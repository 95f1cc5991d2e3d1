"""Generators Q, laid out [..., from, to], and the probabilities that they imply."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path

from rollcast.errors import InputError
from rollcast.markov.discrete.chain import cumulative_products


def with_diagonal(rates: ArrayLike) -> np.ndarray:
    """The same off-diagonal rates, with the diagonal that makes each row sum to 0."""
    matrix = np.array(rates, dtype=float)
    states = np.arange(matrix.shape[-1])
    matrix[..., states, states] = 0
    matrix[..., states, states] -= matrix.sum(-1)
    return matrix


def from_moves(rates: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """[..., K, K] generators from the [..., moves] rates of an off-diagonal [K, K] mask."""
    matrix = np.zeros((*rates.shape[:-1], *allowed.shape))
    matrix[..., allowed] = rates
    return with_diagonal(matrix)


def reachable(links: np.ndarray) -> np.ndarray:
    """Whether a [K, K] mask of moves leads from each state to each, in any number of steps."""
    return np.isfinite(shortest_path(np.ascontiguousarray(links, dtype=float), unweighted=True))


def fault(generator: ArrayLike, names: Sequence[str] = ()) -> str | None:
    """The first reason why [..., K, K] matrices are not generators, if there is one."""
    matrix = np.asarray(generator, dtype=float)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        return f"its shape {matrix.shape} is not square"
    if not np.isfinite(matrix).all():
        return "it holds a blank or infinite rate"
    names = names or [f"state {index}" for index in range(matrix.shape[-1])]
    negative = (matrix < -1e-12) & ~np.eye(len(names), dtype=bool)
    if negative.any():
        *_, start, end = place = tuple(np.argwhere(negative)[0])
        return f"the rate {names[start]} → {names[end]} is {matrix[place]:.3g}, below 0"
    sums = matrix.sum(-1)
    unbalanced = np.abs(sums) > 1e-7 * np.maximum(np.abs(matrix).max(-1), 1)
    if unbalanced.any():
        place = tuple(np.argwhere(unbalanced)[0])
        return f"the row of {names[place[-1]]} sums to {sums[place]:.3g}, not 0"
    return None


def validated(generator: ArrayLike, names: Sequence[str] = ()) -> np.ndarray:
    """`generator` in float64 and free of rounding error, or an error that names its fault."""
    if reason := fault(generator, names):
        raise InputError(
            f"This is not a generator: {reason}. Rates between states must be 0 or more, "
            "and each diagonal entry is minus the sum of the others in its row."
        )
    return with_diagonal(np.asarray(generator, dtype=float).clip(min=0))


def checked_years(years: ArrayLike) -> np.ndarray:
    times = np.asarray(years, dtype=float)
    if (wrong := ~(np.isfinite(times) & (times >= 0))).any():
        raise InputError(f"A time must be 0 years or more, not {times[wrong][0]:g}.")
    return times


def transition_matrix(generator: ArrayLike, years: ArrayLike = 1.0) -> np.ndarray:
    """P(t) = exp(Qt). The [...] years broadcast against the [..., K, K] generators."""
    matrix = expm(validated(generator) * checked_years(years)[..., None, None]).clip(min=0)
    return matrix / matrix.sum(-1, keepdims=True)


def path_matrices(generators: ArrayLike, durations: ArrayLike, years: ArrayLike) -> np.ndarray:
    """P(0, t) for each t of `years`, as [..., len(years), K, K].

    The [..., T, K, K] generators hold one after another, each for its duration.
    """
    path, times = validated(generators), checked_years(years)
    ends = np.broadcast_to(checked_years(durations), path.shape[-3]).cumsum()
    if times.max() > ends[-1] + 1e-9:
        raise InputError(
            f"The economic path covers {ends[-1]:g} years, not {times.max():g}. "
            "Extend the path, or shorten the horizon."
        )
    changed = np.moveaxis(np.diff(path, axis=-3), -3, 0).any(tuple(range(1, path.ndim)))
    edges = np.union1d(np.append(ends[:-1][changed].clip(max=times.max()), 0), times)
    if len(edges) == 1:
        edges = np.zeros(2)
    piece = np.searchsorted(ends[:-1], edges[:-1], side="right")
    steps = transition_matrix(path[..., piece, :, :], np.diff(edges))
    products = cumulative_products(torch.from_numpy(steps)).numpy()
    return products[..., np.searchsorted(edges, times), :, :]
