import numpy as np
import pytest
from ctmc_samples import ALLOWED, BASE, SLOPE
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.special import kl_div

from rollcast.markov.continuous.cohorts import cohort_targets, frequency_targets
from rollcast.markov.continuous.entropy import Targets, match_targets
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.intervals import Intervals


def default_targets(values, years, weights=(1.0,), evidence=1e7):
    """Default rates from state A."""
    ones = np.ones(len(values), int)
    columns = np.array(years, float), np.outer(ones, weights), np.array(values), evidence * ones
    return Targets(0 * ones, 2 * ones, *columns)


def test_firm_targets_give_the_least_divergence_that_meets_them():
    found = match_targets(BASE[None], default_targets([0.1, 0.45], [1, 5]), 1)

    def misses(rates):
        generator = from_moves(rates, ALLOWED)
        return [expm(generator)[0, 2] - 0.1, expm(5 * generator)[0, 2] - 0.45]

    peer = minimize(
        lambda rates: kl_div(rates, BASE[ALLOWED]).sum(),
        BASE[ALLOWED],
        constraints={"type": "eq", "fun": misses},
        bounds=[(1e-6, None)] * 4,
        tol=1e-13,
    )
    assert found.converged
    np.testing.assert_allclose(found.components[0, ALLOWED], peer.x, atol=1e-4)
    np.testing.assert_allclose(found.after, [0.1, 0.45], atol=1e-6)
    assert found.divergence == pytest.approx(peer.fun, rel=1e-3)


def test_targets_that_are_met_change_nothing_and_zeros_stay():
    met = match_targets(BASE[None], default_targets([expm(BASE)[0, 2]], [1]), 1)
    np.testing.assert_allclose(met.components[0], BASE, atol=1e-9)
    ladder = from_moves(np.array([[0.3, 0, 0.2, 0.25]]), ALLOWED)
    moved = match_targets(ladder, default_targets([0.1], [1]), 1)
    assert moved.components[0, 0, 2] == 0 and moved.after == pytest.approx(0.1, abs=1e-6)


def test_smoothness_carries_a_change_to_an_economy_without_targets():
    prior, targets = np.array([BASE - SLOPE, BASE + SLOPE]), default_targets([0.2], [1], (0, 1))
    rough, smooth = (
        match_targets(prior, targets, weight).components[:, ALLOWED] / prior[:, ALLOWED]
        for weight in (0, 1e4)
    )
    np.testing.assert_allclose(rough[0], 1, atol=1e-6)
    np.testing.assert_allclose(smooth[0], smooth[1], rtol=1e-3)
    assert smooth[0, 1] > 1.2


def test_cohort_rates_allow_for_censoring():
    # Of 100 loans, 10 default in year one and 30 are censored; 12 of the other 60 then default.
    ends = [[2]] * 10 + [[0]] * 30 + [[0, 2]] * 12 + [[0, 0]] * 48
    end = np.concatenate(ends)
    first = np.concatenate([np.arange(len(loan)) == 0 for loan in ends])
    ones = np.ones(len(end))
    found = cohort_targets(Intervals(ALLOWED, 0 * end, end, ones, ones, ones[:, None]), first)
    np.testing.assert_allclose(found.years, [1, 2])
    np.testing.assert_allclose(found.value, [0.1, 1 - 0.9 * 0.8])


def test_an_empty_cell_is_a_target_too():
    found = frequency_targets(Intervals.from_counts([[9, 1, 0], [0, 0, 0], [0, 0, 0]], ALLOWED))
    np.testing.assert_allclose(found.value, [0.9, 0.1, 0])
