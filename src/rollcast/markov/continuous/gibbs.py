"""The posterior of the rates, by Gibbs sampling over the unseen paths.

The prior comes first, then the sampler, and last the checks on its [chains, draws, ...] draws:
split R-hat and the effective sample size of Vehtari et al. (2021).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from rollcast.errors import InputError
from rollcast.markov.continuous.bridges import Bridges
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.mle import crude_rates
from rollcast.markov.continuous.rebalancing import rebalance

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
    streams = np.random.default_rng(sampler.seed).spawn(len(draws))
    for chain, rng in zip(draws, streams, strict=True):
        start = centre * rng.lognormal(0, 0.5, centre.shape)
        sweeps = _Gibbs(bridges, prior, prior_rates, rng).sweeps(start)
        for number, rates in enumerate(islice(sweeps, len(chain))):
            chain[number] = rates
            on_sweep()
    return draws[:, sampler.burn_in :]


@dataclass(frozen=True)
class _Gibbs:
    """The draws of one chain."""

    bridges: Bridges
    prior: Prior
    prior_rates: np.ndarray
    rng: np.random.Generator

    def sweeps(self, rates: np.ndarray) -> Iterator[np.ndarray]:
        """Given the paths, a rate is Gamma(shape + its moves, rate + the years open to it)."""
        prior, allowed, weights = self.prior, self.bridges.data.allowed, self.bridges.economies
        source, level = np.nonzero(allowed)[0], rates.mean(0)
        active = (weights > 0).sum(1).max()  # how many components act at once
        while True:
            jumps, spent = self.bridges.draw(from_moves(rates, allowed), self.rng)
            jumps, years = jumps[:, allowed], (weights.T @ spent)[:, source]
            if active > 1:
                shape = prior.pooling or prior.shape
                rate = (prior.pooling / level if prior.pooling else self.prior_rates) + years
                rates = rebalance(rates, jumps, weights, shape, rate, active // 2, self.rng)
            moves = self._attribute(jumps, rates)
            if len(rates) == 1 or not prior.pooling:
                rates = self._gamma(prior.shape + moves, self.prior_rates + years)
            else:
                level = self._level_given_rates(level, rates)
                at_risk = (rates / level * years).sum(0)
                level = self._gamma(prior.shape + moves.sum(0), self.prior_rates + at_risk)
                rates = self._gamma(prior.pooling + moves, prior.pooling / level + years)
            yield rates

    def _gamma(self, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
        # A small shape can underflow to 0, which would close the move for good.
        return np.maximum(self.rng.standard_gamma(shape) / rate, 1e-30)

    def _attribute(self, jumps: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Share [economies, moves] jumps among the components that compete to cause them."""
        if len(rates) == 1:
            return jumps.sum(0, keepdims=True)
        economy, move = np.nonzero(jumps)
        odds = self.bridges.economies[economy] * rates.T[move]
        shared = self.rng.multinomial(jumps[economy, move], odds / odds.sum(1, keepdims=True))
        return np.array([np.bincount(move, column, rates.shape[1]) for column in shared.T])

    def _level_given_rates(self, level: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """A Metropolis step in log level. Without it, rich data would hold the level in place."""
        pooled = self.prior.pooling * len(rates)

        def log_density(value: np.ndarray) -> np.ndarray:
            spread = self.prior.pooling * rates.sum(0) / value
            return (self.prior.shape - pooled) * np.log(value) - self.prior_rates * value - spread

        proposal = level * self.rng.lognormal(0, 2 / np.sqrt(pooled + self.prior.shape), len(level))
        gain = log_density(proposal) - log_density(level)
        return np.where(gain > -self.rng.exponential(size=len(level)), proposal, level)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Near 1 if the halves of all chains agree in location and in spread."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    ratios = [np.divide(*_variances(_normal_halves(values))) for values in (draws, folded)]
    return np.sqrt(np.maximum(*ratios))


def effective_sample_size(draws: np.ndarray) -> np.ndarray:
    """How many independent draws would locate the centre as well."""
    halves = _normal_halves(draws)
    chains, length = halves.shape[:2]
    total, within = _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / (length - 1)
    correlation = 1 - (within - covariance) / total
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum(0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _normal_halves(draws: np.ndarray) -> np.ndarray:
    """Each chain cut in two, with values replaced by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(halves.reshape(-1, *halves.shape[2:]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = halves.var(1, ddof=1).mean(0)
    return within * (1 - 1 / halves.shape[1]) + halves.mean(1).var(0, ddof=1), within
