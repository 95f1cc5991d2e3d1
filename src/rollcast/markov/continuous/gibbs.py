"""The posterior of the rates, by Gibbs sampling over the unseen paths."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rollcast.errors import InputError
from rollcast.markov.continuous.bridges import Bridges
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.mle import crude_rates
from rollcast.markov.continuous.priors import Prior
from rollcast.markov.continuous.rebalancing import rebalance


@dataclass
class Sampler:
    """Each of `chains` chains discards `burn_in` draws and then keeps `draws`."""

    draws: int = 1000  # kept from each chain
    burn_in: int = 200  # draws that are discarded first
    chains: int = 4  # run side by side
    seed: int = 0  # of the draws

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("burn_in", 0), ("chains", 1), ("seed", 0)):
            if (value := getattr(self, name)) < least:
                raise InputError(f"sampler.{name}={value} must be at least {least}.")

    @property
    def sweeps(self) -> int:
        return self.chains * (self.burn_in + self.draws)


def sample_posterior(
    data: Intervals,
    fitted: np.ndarray,
    prior: Prior,
    sampler: Sampler,
    on_sweep: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """Rates as [chains, draws, V, moves]. Chains start scattered about the `fitted` components."""
    bridges, prior_rates = Bridges(data), prior.rates(fitted, data)
    centre = (fitted[:, data.allowed] + crude_rates(data)) / 2
    draws = np.empty((sampler.chains, sampler.burn_in + sampler.draws, *centre.shape))
    for chain, rng in zip(
        draws, np.random.default_rng(sampler.seed).spawn(len(draws)), strict=True
    ):
        start = centre * rng.lognormal(0, 0.5, centre.shape)
        sweeps = _sweeps(bridges, start, prior, prior_rates, rng)
        for number, rates in enumerate(islice(sweeps, len(chain))):
            chain[number] = rates
            on_sweep()
    return draws[:, sampler.burn_in :]


def _sweeps(
    bridges: Bridges,
    rates: np.ndarray,
    prior: Prior,
    prior_rates: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Given the paths, a rate is Gamma(shape + its moves, rate + the years open to it)."""
    allowed, weights = bridges.data.allowed, bridges.economies
    source, level = np.nonzero(allowed)[0], rates.mean(0)
    rivals = (weights > 0).sum(1).max()  # how many components act at once
    while True:
        jumps, spent = bridges.draw(from_moves(rates, allowed), rng)
        years = (weights.T @ spent)[:, source]
        if rivals > 1:
            shape = prior.pooling or prior.shape
            rate = (prior.pooling / level if prior.pooling else prior_rates) + years
            rates = rebalance(rates, jumps[:, allowed], weights, shape, rate, rivals // 2, rng)
        moves = _attribute(jumps[:, allowed], weights, rates, rng)
        if len(rates) == 1 or not prior.pooling:
            rates = _gamma(prior.shape + moves, prior_rates + years, rng)
        else:
            level = _level_given_rates(level, rates, prior, prior_rates, rng)
            at_risk = (rates / level * years).sum(0)
            level = _gamma(prior.shape + moves.sum(0), prior_rates + at_risk, rng)
            rates = _gamma(prior.pooling + moves, prior.pooling / level + years, rng)
        yield rates


def _gamma(shape: np.ndarray, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    # A small shape can underflow to 0, which would close the move for good.
    return np.maximum(rng.standard_gamma(shape) / rate, 1e-30)


def _attribute(
    jumps: np.ndarray, weights: np.ndarray, rates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Share [economies, moves] jumps among the components that compete to cause them."""
    if len(rates) == 1:
        return jumps.sum(0, keepdims=True)
    economy, move = np.nonzero(jumps)
    odds = weights[economy] * rates.T[move]
    shared = rng.multinomial(jumps[economy, move], odds / odds.sum(1, keepdims=True))
    return np.array([np.bincount(move, column, rates.shape[1]) for column in shared.T])


def _level_given_rates(
    level: np.ndarray,
    rates: np.ndarray,
    prior: Prior,
    prior_rates: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A Metropolis step in log level. Without it, rich data would hold the level in place."""
    pooled = prior.pooling * len(rates)

    def log_density(value: np.ndarray) -> np.ndarray:
        spread = prior.pooling * rates.sum(0) / value
        return (prior.shape - pooled) * np.log(value) - prior_rates * value - spread

    proposal = level * rng.lognormal(0, 2 / np.sqrt(pooled + prior.shape), len(level))
    gain = log_density(proposal) - log_density(level)
    return np.where(gain > -rng.exponential(size=len(level)), proposal, level)
