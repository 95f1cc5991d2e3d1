"""Σ log exp(Q(xₙ)Δₙ)[iₙ, jₙ] and its derivatives by the components' rates."""

from typing import NamedTuple

import numpy as np

from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.models import mix
from rollcast.markov.continuous.uniformisation import probabilities_and_slopes, series_length

BATCH_FLOATS = 150_000  # a batch's series should stay in the processor's cache
TINY = 1e-100  # stands in for a probability of 0, so that an optimiser can step back from it


class Likelihood(NamedTuple):
    value: float
    gradient: np.ndarray  # [V, moves]
    outer_product: np.ndarray  # Σ score scoreᵀ over the flattened rates; empty unless asked for
    impossible: float  # how many intervals have probability 0


def likelihood_at(rates: np.ndarray, data: Intervals, outer_product: bool = False) -> Likelihood:
    """The log-likelihood of [V, moves] rates. It is fastest on merged intervals."""
    components, size = from_moves(rates, data.allowed), len(data.allowed)
    value, impossible, gradient = 0.0, 0.0, np.zeros(rates.shape)
    outer = np.zeros((rates.size, rates.size) if outer_product else (0, 0))
    terms = series_length(-components.min() * data.typical_gap, size)
    terms_of = _continuously_observed if data.exact == "all" else _panel_observed
    length = max(BATCH_FLOATS // (terms * size), 64)
    for first in range(0, len(data), length):
        batch = data.take(slice(first, first + length))
        logs, scores, ruled_out = terms_of(mix(batch.weights, components), batch)
        value += batch.count @ logs
        impossible += batch.count @ ruled_out
        gradient += (batch.weights.T * batch.count) @ scores.T
        if outer_product:
            shares = np.ascontiguousarray(batch.weights.T) * np.sqrt(batch.count)
            flat = (shares[:, None] * scores).reshape(rates.size, -1)
            outer += flat @ flat.T
    return Likelihood(float(value), gradient, outer, float(impossible))


def log_likelihood(components: np.ndarray, data: Intervals) -> float:
    """The log-likelihood of [V, K, K] components: -∞ if they rule out something observed."""
    result = likelihood_at(components[:, data.allowed], data)
    return -np.inf if result.impossible else result.value


def _panel_observed(generators: np.ndarray, data: Intervals) -> tuple[np.ndarray, ...]:
    observed = data.gap, data.start, data.end, data.dated
    chance, slopes = probabilities_and_slopes(generators, *observed)
    floored = chance.clip(min=TINY)
    return np.log(floored), slopes[data.allowed] / floored, chance <= 0


def _continuously_observed(generators: np.ndarray, data: Intervals) -> tuple[np.ndarray, ...]:
    """A stay of Δ in i and then a move to j has the density exp(Q[i, i] Δ) Q[i, j]."""
    rows = np.arange(len(data))
    rate = np.where(data.start == data.end, 1, generators[data.start, data.end, rows])
    floored = rate.clip(min=TINY)
    logs = generators[data.start, data.start, rows] * data.gap + np.log(floored)
    source, target = np.nonzero(data.allowed)
    scores = (source[:, None] == data.start) * ((target[:, None] == data.end) / floored - data.gap)
    return logs, scores, rate <= 0
