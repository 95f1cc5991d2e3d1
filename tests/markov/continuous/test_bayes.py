from dataclasses import replace

import numpy as np
import pytest
from ctmc_samples import ALLOWED, BASE
from scipy.linalg import expm
from scipy.signal import lfilter

from rollcast.markov.continuous.bridges import Bridges
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.gibbs import (
    Prior,
    Sampler,
    effective_sample_size,
    r_hat,
    sample_posterior,
    smoothed_rates,
)
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.models import Linear, Regimes
from rollcast.markov.continuous.rebalancing import rebalance

ONE_WAY = np.array([[False, True], [False, False]])


@pytest.mark.parametrize(
    ("start", "end", "exact"),
    [(0, 0, "none"), (0, 2, "none"), (1, 0, "none"), (0, 2, "absorption")],
)
def test_bridges_have_van_loan_s_expected_moves_and_times(start, end, exact):
    paths, years, counts = 60_000, 3, np.zeros((3, 3))
    counts[start, end] = paths
    data = replace(Intervals.from_counts(counts, ALLOWED, years), exact=exact)
    jumps, spent = Bridges(data).draw(BASE[None], np.random.default_rng(0))
    last = BASE[:, end] if exact == "absorption" else np.eye(3)[end]
    integrals = np.zeros((3, 3))
    for i, j in np.ndindex(3, 3):
        block = np.block([[BASE, np.outer(np.eye(3)[i], np.eye(3)[j])], [0 * BASE, BASE]])
        integrals[i, j] = expm(block * years)[start, 3:] @ last
    reach = expm(BASE * years)[start]
    moves = integrals * BASE * ALLOWED
    if exact == "absorption":
        moves[:, end] += reach * last
    np.testing.assert_allclose(jumps[0] / paths, moves / (reach @ last), atol=0.008)
    np.testing.assert_allclose(spent[0] / paths, integrals.diagonal() / (reach @ last), atol=0.015)


def defaults_by_economy(model, x):
    """Of 30 loans in each of three economies, 2, 4 and 12 default within a year."""
    end, count = np.tile([0, 1], 3), np.array([28.0, 2, 26, 4, 18, 12])
    return Intervals(ONE_WAY, 0 * end, end, np.ones(6), count, model.weights(np.repeat(x, 2, 0)))


@pytest.mark.parametrize(
    ("model", "x", "pooling"),
    [
        (Linear(("x",), (-1,), (1,)), [[-1], [0.2], [0.8]], 0),
        (Linear(("x", "y"), (-1, -1), (1, 1)), [[-1, 0], [0, -0.5], [0.8, 1]], 2),
        (Regimes(("x",), ("a", "b", "c")), ["a", "b", "c"], 2),
    ],
)
def test_the_posterior_matches_importance_sampling_from_the_prior(model, x, pooling):
    data, rng = defaults_by_economy(model, x), np.random.default_rng(0)
    size = (200_000, data.weights.shape[1])
    if pooling:
        rates = rng.gamma(1.5, 1 / 5, (size[0], 1)) * rng.gamma(pooling, 1 / pooling, size)
    else:
        rates = rng.gamma(1.5, 1 / 5, size)
    survival = np.exp(-rates @ data.weights.T)
    weight = np.exp(np.log(np.where(data.end, 1 - survival, survival)) @ data.count)
    mean = np.average(rates, 0, weight)
    spread = np.sqrt(np.average((rates - mean) ** 2, 0, weight))
    start = from_moves(np.full((size[1], 1), 0.2), ONE_WAY)
    draws = sample_posterior(data, start, Prior(1.5, 5, pooling), Sampler(2000, 50, 1))[0, ..., 0]
    np.testing.assert_allclose((draws.mean(0) - mean) / spread, 0, atol=0.12)
    np.testing.assert_allclose(draws.std(0), spread, rtol=0.12)


def test_rebalancing_alone_leaves_the_conjugate_posterior_in_place():
    rng, copies = np.random.default_rng(0), 20_000
    exact = rng.gamma([[2 + 1], [2 + 9]], 1 / 4, (2, copies))
    jumps = np.tile([[1], [9]], copies)
    moved = rebalance(exact, jumps, np.eye(2), 2, np.full((2, copies), 4.0), 8, rng)
    assert (moved != exact).mean() > 0.9
    np.testing.assert_allclose(moved.mean(1), [3 / 4, 11 / 4], rtol=0.015)
    np.testing.assert_allclose(moved.var(1), [3 / 16, 11 / 16], rtol=0.05)


def test_a_watched_chain_has_the_gamma_posterior_and_a_seed_repeats_it():
    data = replace(Intervals.from_counts([[15, 5], [0, 0]], ONE_WAY), exact="all")
    start = from_moves(np.ones((1, 1)), ONE_WAY)
    first, second = (sample_posterior(data, start, Prior(1, 5), Sampler(500, 0)) for _ in "ab")
    assert first.mean() == pytest.approx(6 / 25, rel=0.03)
    assert first.var() == pytest.approx(6 / 25**2, rel=0.12)
    np.testing.assert_array_equal(first, second)


def test_the_default_prior_gives_an_unseen_move_the_rate_of_its_route():
    fitted = from_moves(np.array([[0.1, 0, 0.3, 0.1]]), ALLOWED)
    data = Intervals.from_counts(np.eye(3) * 100, ALLOWED)
    down, unseen, up, default = smoothed_rates(fitted, data)
    assert (down + unseen, up + default) == pytest.approx((0.1, 0.4))
    assert unseen / down == pytest.approx(0.2 * 0.25)


def test_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).standard_normal((4, 5000, 1))
    draws = lfilter([1], [1, -0.8], noise, axis=1)
    assert effective_sample_size(draws) == pytest.approx(20_000 * 0.2 / 1.8, rel=0.15)
    assert r_hat(draws) < 1.01
    assert r_hat(noise + np.arange(4)[:, None, None] / 2) > 1.1
    assert r_hat(noise * np.array([1, 1, 1, 5])[:, None, None]) > 1.1
