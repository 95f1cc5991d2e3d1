"""Maximum likelihood over rates that are at least 0."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import Bounds, minimize, nnls

from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.likelihood import Likelihood, likelihood_at
from rollcast.markov.continuous.models import Model, balanced

FASTEST = 25.0  # moves per typical gap; reviews cannot tell such a rate from an infinite one
SETTLED = 1e-7  # stop when a further step promises less log-likelihood than this
CONVERGED = 1e-3  # a fit that stops with more than this promised has failed


class Optimum(NamedTuple):
    components: np.ndarray  # [V, K, K]
    log_likelihood: float
    converged: bool
    iterations: int


def ceiling(data: Intervals) -> float:
    """The highest rate that a fit may reach."""
    return np.inf if data.exact == "all" else FASTEST / data.typical_gap


def maximise_likelihood(data: Intervals, model: Model, max_iterations: int = 1000) -> Optimum:
    """Scoring steps while they gain quickly, then L-BFGS-B for what is left.

    Scoring takes the outer product of the scores as the curvature. That is all but exact in a
    large sample, where passes are costly, and rough in a small one, where they are cheap.
    """
    rates, iterations = crude_rates(data), 0
    here, last_gain = likelihood_at(rates, data, outer_product=True), np.inf
    while True:
        step, gain = _scoring_step(rates, here, data)
        if gain < SETTLED or iterations >= max_iterations:
            break
        moved = None
        if gain < 0.7 * last_gain or gain > 10:
            moved = _line_search(rates, step, here, data)
        if moved:
            (rates, here), used, last_gain = moved, 1, gain
        else:
            before = here.value
            rates, used = _quasi_newton(rates, data, max_iterations - iterations)
            here, last_gain = likelihood_at(rates, data, outer_product=True), np.inf
            if here.value < before + SETTLED:
                gain = _scoring_step(rates, here, data)[1]
                break
        iterations += used
    components = from_moves(balanced(model, rates), data.allowed)
    converged = gain < CONVERGED and not here.impossible
    return Optimum(components, here.value, converged, iterations)


def crude_rates(data: Intervals) -> np.ndarray:
    """Moves per year at risk, pooled over the components and kept above 0, as [V, moves]."""
    moves, years = data.tallies()
    pooled = (moves.sum(0) + 0.1) / (years.sum(0)[:, None] + data.typical_gap)
    return np.tile(pooled[data.allowed].clip(max=ceiling(data) / 2), (len(moves), 1))


def rough_errors(rates: np.ndarray, data: Intervals) -> np.ndarray:
    """The Poisson error √moves / years of each rate, which puts all rates on one scale."""
    years = data.tallies()[1][:, np.nonzero(data.allowed)[0]] + data.typical_gap
    return np.sqrt(rates * years + 0.1) / years


def _scoring_step(rates: np.ndarray, here: Likelihood, data: Intervals) -> tuple[np.ndarray, float]:
    """The best step of the quadratic model that keeps rates ≥ 0, and the gain that it promises."""
    pinned = np.where(here.gradient > 0, rates >= ceiling(data) * (1 - 1e-9), rates <= 0)
    free, step = ~pinned, np.zeros(rates.shape)
    if not free.any():
        return step, 0.0
    scale = rough_errors(rates, data)[free]
    curvature = here.outer_product[np.ix_(free.ravel(), free.ravel())] * np.outer(scale, scale)
    # The ridge settles the directions that the data leave open.
    root = cholesky(curvature + np.diag(1e-4 + 1e-9 * curvature.diagonal()))
    direction = solve_triangular(root, here.gradient[free] * scale, trans="T")
    best, _ = nnls(root, root @ (rates[free] / scale) + direction, maxiter=30 * len(scale))
    step[free] = best * scale - rates[free]
    return step, float((here.gradient * step).sum() / 2)


def _line_search(
    rates: np.ndarray, step: np.ndarray, here: Likelihood, data: Intervals
) -> tuple[np.ndarray, Likelihood] | None:
    for length in (1, 0.5, 0.2):
        trial = (rates + length * step).clip(0, ceiling(data))
        there = likelihood_at(trial, data, outer_product=True)
        if there.value > here.value and not there.impossible:
            return trial, there
    return None


def _quasi_newton(rates: np.ndarray, data: Intervals, iterations: int) -> tuple[np.ndarray, int]:
    scale = rough_errors(rates, data)
    floor = 1e-10  # of an error; at exactly 0 the line search would meet log 0

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        result = likelihood_at(scaled.reshape(scale.shape) * scale, data)
        return -result.value, -(result.gradient * scale).ravel()

    found = minimize(
        loss,
        (rates / scale).ravel().clip(min=floor),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(floor, ceiling(data) / scale.ravel()),
        options={"maxiter": min(iterations, 100), "ftol": 1e-15, "gtol": 1e-6, "maxcor": 30},
    )
    return np.where(found.x > floor, found.x, 0).reshape(scale.shape) * scale, max(found.nit, 1)
