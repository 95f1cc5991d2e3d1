"""Bayesian regression of a short time series, whose remainder is persistent.

    y(t) = x(t) · coefficients + effect(t) + the period's own shock + noise

The effect is an AR(1) series. Periods are the sample, so a million loans that share a few years of
history are no more evidence on the economy than those years are.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import nnls

# The results are averaged over this grid, by how well each of its points explains the series.
EFFECT_SIZES = 0.15 * 2.0 ** np.arange(-3, 3)
HALF_LIVES, SHOCK_SIZES = (6, 12, 24, 48), (0.02, 0.07, 0.2)


class Normal(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class SeriesFit(NamedTuple):
    coefficients: Normal  # the mean is held at 0 or above
    effects: np.ndarray  # in each period
    half_life: float  # of the effects, in months


def fit_series(
    months: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    x: np.ndarray,
    prior: Normal,
    nuisance: np.ndarray | float = 0.0,
) -> SeriesFit:
    """`noise` is each period's variance, and `x` is [periods, coefficients].

    `nuisance` is the [periods, periods] covariance of whatever else `y` may hold, such as seasons.
    """
    apart, fits, log_probs = np.abs(months[:, None] - months), [], []
    prior_precision = np.linalg.inv(prior.covariance)
    for size, half_life, shock in itertools.product(EFFECT_SIZES, HALF_LIVES, SHOCK_SIZES):
        of_effects = size**2 * 0.5 ** (apart / half_life)
        root = cho_factor(of_effects + np.diag(shock**2 + noise) + nuisance)
        precision = prior_precision + x.T @ cho_solve(root, x)
        target = prior_precision @ prior.mean + x.T @ cho_solve(root, y)
        coefficients = _best_non_negative(precision, target)
        remainder, departure = y - x @ coefficients, coefficients - prior.mean
        weighted = cho_solve(root, remainder)
        misfit = remainder @ weighted + departure @ prior_precision @ departure
        log_det = 2 * np.log(root[0].diagonal()).sum() + np.linalg.slogdet(precision)[1]
        log_probs.append(-(misfit + log_det + np.log(size / 0.15) ** 2) / 2)
        covariance = np.linalg.inv(precision)
        fits.append((coefficients, covariance, of_effects @ weighted, np.log(half_life)))
    weights = np.exp(np.array(log_probs) - max(log_probs))
    mean, covariance, effects, log_half_life = (
        np.tensordot(weights / weights.sum(), np.array(values), 1)
        for values in zip(*fits, strict=True)
    )
    return SeriesFit(Normal(mean, covariance), effects, float(np.exp(log_half_life)))


def _best_non_negative(precision: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The b ≥ 0 that minimises b' precision b / 2 - target' b."""
    if not len(target):
        return target
    root = np.linalg.cholesky(precision)
    return nnls(root.T, np.linalg.solve(root, target))[0]
