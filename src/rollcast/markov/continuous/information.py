"""Standard errors of a maximum likelihood fit, and the rates that the data do not determine."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.likelihood import likelihood_at
from rollcast.markov.continuous.mle import ceiling, rough_errors
from rollcast.markov.continuous.models import Model

# The Hessian takes a pass for each rate. Past this many intervals × rates, the outer product of
# the scores stands in: it takes one pass, and the two agree in large samples.
HESSIAN_BUDGET = 2_000_000
FLAT = 1e-4  # information, as a share of what a continuously observed chain would give


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # [V, moves, V, moves]; rates at 0 are held there
    unidentified: np.ndarray  # bool [V, moves]
    method: str

    def errors(self, combination: np.ndarray) -> np.ndarray:
        """The standard error of Σ_v combination[v] G_v for each move.

        It is NaN where the rate is not identified, or lies at 0 where no normal law holds.
        """
        variance = np.einsum("v,vawa,w->a", combination, self.covariance, combination)
        known = (variance > 0) & ~self.unidentified[combination != 0].any(0)
        return np.sqrt(np.where(known, variance, np.nan))


def uncertainty(components: np.ndarray, data: Intervals, model: Model) -> Uncertainty:
    """Invert the information of the rates that lie strictly between their bounds."""
    rates = components[:, data.allowed]
    scales = rough_errors(rates, data)
    at_ceiling = rates >= 0.99 * ceiling(data)
    free = _independent((rates > 1e-7 * scales) & ~at_ceiling, model)
    among_free, scale = np.ix_(free.ravel(), free.ravel()), np.outer(scales[free], scales[free])
    if len(data) * free.sum() <= HESSIAN_BUDGET:
        method, information = "observed information", _hessian(rates, free, scales, data)
    else:
        outer = likelihood_at(rates, data, outer_product=True).outer_product
        method, information = "outer product of scores", outer[among_free]
    complete = _complete_data_information(rates, data)[among_free] * scale
    shares, directions = eigh(information * scale, complete + 1e-9 * np.eye(len(scale)))
    covariance = np.zeros((rates.size, rates.size))
    covariance[among_free] = (directions / shares.clip(min=FLAT / 100)) @ directions.T * scale
    unidentified, loadings = at_ceiling | _unseen(data, model), directions**2
    unidentified[free] |= loadings[:, shares < FLAT].sum(1) > 0.01 * loadings.sum(1)
    return Uncertainty(covariance.reshape(*rates.shape, *rates.shape), unidentified, method)


def _independent(candidates: np.ndarray, model: Model) -> np.ndarray:
    """The candidates, less each component whose effect on Q(x) earlier ones can make."""
    chosen = np.zeros_like(candidates)
    effects = model.coefficients / np.abs(model.coefficients).max(1, keepdims=True)
    for component, move in np.argwhere(candidates):
        chosen[component, move] = True
        columns = effects[:, chosen[:, move]]
        chosen[component, move] = np.linalg.matrix_rank(columns, tol=1e-10) == columns.shape[1]
    return chosen


def _hessian(
    rates: np.ndarray, free: np.ndarray, scales: np.ndarray, data: Intervals
) -> np.ndarray:
    """Minus the Hessian, by differences of the exact gradient."""
    gradient, rows = likelihood_at(rates, data).gradient, np.zeros((free.sum(), free.sum()))
    for row, place in enumerate(map(tuple, np.argwhere(free))):
        nudged = rates.copy()
        nudged[place] += 1e-6 * scales[place]
        rows[row] = (gradient - likelihood_at(nudged, data).gradient)[free] / (1e-6 * scales[place])
    return (rows + rows.T) / 2


def _complete_data_information(rates: np.ndarray, data: Intervals) -> np.ndarray:
    """Σ Δ w wᵀ / q for each move: about what seeing every move would have told of the rates."""
    information = np.zeros((*rates.shape, *rates.shape))
    for state in np.unique(data.start):
        part = data.take(data.start == state)
        years = part.count * part.gap
        for move in np.flatnonzero(np.nonzero(data.allowed)[0] == state):
            rate = part.weights @ rates[:, move] + 0.1 / years.sum()
            information[:, move, :, move] = (part.weights.T * years / rate) @ part.weights
    return information.reshape(rates.size, -1)


def _unseen(data: Intervals, model: Model) -> np.ndarray:
    """Rates out of a state from which too few kinds of economy were seen to fix them all."""
    unseen = np.zeros((data.weights.shape[1], len(data.allowed)), dtype=bool)
    for state in range(len(data.allowed)):
        weights = data.weights[data.start == state]
        absent = ~weights.any(0)
        rank = np.linalg.matrix_rank(weights.T @ weights, hermitian=True, rtol=1e-12)
        unseen[:, state] = absent | (rank < min(len(model.terms), (~absent).sum()))
    return unseen[:, np.nonzero(data.allowed)[0]]
