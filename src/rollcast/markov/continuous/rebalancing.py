"""Metropolis steps that shift a rate among the components that act together.

Gibbs sampling credits each jump to one component, and then draws the components from their
credits. Where many jumps could be anyone's, that hardly moves the slopes. These steps sum over
the credits instead, and follow the curvature of the posterior (manifold Langevin steps).
"""

from typing import NamedTuple

import numpy as np

STEP = 0.8


class _Point(NamedTuple):
    """Each field has the moves first. Drift and curvature are for relative changes of the rates."""

    rates: np.ndarray
    log_density: np.ndarray
    drift: np.ndarray
    root: np.ndarray  # the Cholesky factor of the curvature

    def log_proposal(self, target: np.ndarray) -> np.ndarray:
        noise = np.einsum("avw,av->aw", self.root, target / self.rates - 1 - self.drift) / STEP
        volume = np.log(np.einsum("avv->av", self.root) / self.rates)
        return (volume - noise**2 / 2).sum(1)


def rebalance(
    rates: np.ndarray,
    jumps: np.ndarray,
    weights: np.ndarray,
    shape: float,
    rate: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move each column g of [V, moves] rates under Π_e (w_e · g)^jumps[e] Π_v Gamma(g_v)."""
    eventful = jumps.any(1)
    counts, weights, size = jumps[eventful].T, weights[eventful], len(rates)
    pairs = (weights[:, :, None] * weights[:, None]).reshape(len(weights), size * size)

    def point(g: np.ndarray) -> _Point:
        total = g @ weights.T
        density = (counts * np.log(total)).sum(1) + ((shape - 1) * np.log(g) - rate.T * g).sum(1)
        slope = g * ((counts / total) @ weights - rate.T) + shape
        information = ((counts / total**2) @ pairs).reshape(-1, size, size)
        curvature = information * g[:, None] * g[..., None]
        curvature += (shape + 1) * np.eye(size)
        drift = np.linalg.solve(curvature, slope[..., None])[..., 0] * STEP**2 / 2
        return _Point(g, density, drift, np.linalg.cholesky(curvature))

    here = point(rates.T.copy())
    for _ in range(steps):
        noise = np.linalg.solve(here.root.mT, rng.standard_normal((*here.rates.shape, 1)))
        trial = here.rates * (1 + here.drift + STEP * noise[..., 0])
        inside = (trial > 0).all(1)
        there = point(np.where(inside[:, None], trial, here.rates))
        gain = there.log_density + there.log_proposal(here.rates)
        gain -= here.log_density + here.log_proposal(there.rates)
        accepted = gain > -rng.exponential(size=len(gain))
        for kept, new in zip(here, there, strict=True):
            kept[accepted] = new[accepted]
    return here.rates.T
