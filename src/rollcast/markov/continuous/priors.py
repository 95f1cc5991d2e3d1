"""Gamma priors on rates."""

from dataclasses import dataclass

import numpy as np

from rollcast.errors import InputError
from rollcast.markov.continuous.intervals import Intervals

PASS_THROUGH = 0.2  # the prior share of moves that go straight on to a further state


@dataclass
class Prior:
    """Each move's rate is Gamma(shape, rate): `shape` moves seen in `rate` years.

    Without `rate`, the prior is centred on `smoothed_rates`. In a model with covariates, that
    rate is the move's usual level, and each component is the level times a Gamma(pooling,
    pooling) factor, so that a thin regime borrows from the others. With pooling=0 each
    component has the Gamma(shape, rate) prior by itself.
    """

    shape: float = 0.5  # of the Gamma prior on each rate, in moves
    rate: float | None = None  # of that prior, in years; None centres it on a smoothed fit
    pooling: float = 2.0  # how firmly the economies share a level

    def __post_init__(self) -> None:
        for name, value in (("shape", self.shape), ("rate", self.rate)):
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"prior.{name}={value} must be above 0.")
        if not 0 <= self.pooling < np.inf:
            raise InputError(f"prior.pooling={self.pooling} must be 0 or more.")

    def rates(self, components: np.ndarray, data: Intervals) -> np.ndarray:
        """The Gamma rate parameter of each move, given the maximum likelihood components."""
        if self.rate is not None:
            return np.full(data.allowed.sum(), self.rate)
        return self.shape / smoothed_rates(components, data)


def smoothed_rates(components: np.ndarray, data: Intervals) -> np.ndarray:
    """The fitted rates of the average economy, with some weight moved on to further states.

    So AAA → D, never seen, gets a small rate from AAA → A and A → D, whatever the order of the
    states. A move that no route explains gets its share of half a move in the years observed.
    """
    allowed, years = data.allowed, data.tallies()[1]
    shares = (years + 1e-9) / (years + 1e-9).sum(0)
    rates = np.einsum("vi,vij->ij", shares, components) * allowed
    exits = rates.sum(1, keepdims=True)
    jumps = rates / exits.clip(min=1e-300)
    onward = np.linalg.solve(np.eye(len(jumps)) - PASS_THROUGH * jumps, jumps) * allowed
    smoothed = exits * onward / onward.sum(1, keepdims=True).clip(min=1e-300)
    fallback = 0.5 / (allowed.sum(1).clip(min=1) * (years.sum(0) + data.typical_gap))
    return np.where(smoothed > 1e-14, smoothed, fallback[:, None])[allowed]
