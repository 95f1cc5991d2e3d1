from dataclasses import replace

import numpy as np
import pytest
from ctmc_samples import ALLOWED, BASE, SLOPE, intervals
from scipy.linalg import expm
from scipy.optimize import approx_fprime, minimize

from rollcast.markov.continuous import information
from rollcast.markov.continuous.generators import fault, from_moves, with_diagonal
from rollcast.markov.continuous.information import uncertainty
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.likelihood import likelihood_at, log_likelihood
from rollcast.markov.continuous.mle import maximise_likelihood
from rollcast.markov.continuous.models import Homogeneous, Linear

LINEAR = Linear(("x",), (-1,), (1,))
ONE_WAY = np.array([[False, True], [False, False]])


def by_scipy(rates, data):
    generators = np.tensordot(data.weights, from_moves(rates.reshape(-1, 4), data.allowed), 1)
    rows, gap = np.arange(len(data)), data.gap[:, None, None]
    chances = expm(generators * gap)
    if data.exact == "absorption":
        chances[:, :, 2] = (chances @ generators)[:, :, 2]
    if data.exact == "all":
        stay = np.exp(np.einsum("nii->ni", generators * gap))
        chances = stay[:, :, None] * np.where(np.eye(3), 1, generators)
    return data.count @ np.log(chances[rows, data.start, data.end])


@pytest.mark.parametrize("exact", ["none", "absorption", "all"])
def test_value_and_gradient_match_scipy(exact):
    rng = np.random.default_rng(0)
    data = replace(intervals(LINEAR, rng.uniform(-1, 1, (60, 1))), exact=exact)
    rates = rng.uniform(0.05, 9, (2, 4))
    found = likelihood_at(rates, data)
    assert found.value == pytest.approx(by_scipy(rates, data), rel=1e-11)
    slopes = approx_fprime(rates.ravel(), by_scipy, 1e-7, data)
    np.testing.assert_allclose(found.gradient.ravel(), slopes, rtol=1e-4, atol=1e-5)


def test_a_remote_move_in_a_short_gap_keeps_its_relative_accuracy():
    ladder = with_diagonal(np.eye(9, k=1))
    counts = np.zeros((9, 9))
    counts[0, 7] = 1
    data = Intervals.from_counts(counts, ladder > 0, 0.001)
    poisson = 7 * np.log(0.001) - 0.001 - np.log(5040)
    assert log_likelihood(ladder[None], data) == pytest.approx(poisson, rel=1e-10)
    assert log_likelihood(0 * ladder[None], data) == -np.inf


def test_equal_intervals_share_their_work():
    data = intervals(LINEAR, np.tile([-1.0, 0, 1], 2000)[:, None])
    assert len(data) == 3 * 3 * 2 * 3
    assert data.count.sum() == 6000


def test_one_rate_has_its_closed_form_estimate_and_error():
    data = Intervals.from_counts([[900, 100], [0, 0]], ONE_WAY, 2)
    found = maximise_likelihood(data, Homogeneous())
    assert found.converged
    assert found.components[0, 0, 1] == pytest.approx(-np.log(0.9) / 2, rel=1e-4)
    error = uncertainty(found.components, data, Homogeneous()).errors(np.ones(1))
    assert error == pytest.approx(np.sqrt(0.1 / 0.9 / 1000) / 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_sparse_fit_is_as_good_as_a_general_optimiser_s(seed):
    data = intervals(LINEAR, np.tile([-1.0, 0, 1], 20)[:, None], seed)
    found = maximise_likelihood(data, LINEAR)
    peer = minimize(lambda r: -by_scipy(r, data), np.full(8, 0.2), bounds=[(1e-9, 20)] * 8)
    assert found.converged
    assert found.log_likelihood > -peer.fun - 1e-5


def test_two_covariates_are_recovered_within_either_kind_of_error(monkeypatch):
    model, slopes = Linear(("x", "y"), (-1, -1), (1, 1)), (0.7 * SLOPE, -0.4 * SLOPE)
    data = intervals(model, np.random.default_rng(0).integers(-1, 2, (12_000, 2)), slopes=slopes)
    found = maximise_likelihood(data, model)
    terms = model.coefficients @ found.components[:, ALLOWED]
    observed = uncertainty(found.components, data, model)
    monkeypatch.setattr(information, "HESSIAN_BUDGET", 0)
    outer = uncertainty(found.components, data, model)
    assert observed.method != outer.method and not observed.unidentified.any()
    errors = np.array([observed.errors(row) for row in model.coefficients])
    np.testing.assert_allclose([outer.errors(row) for row in model.coefficients], errors, rtol=0.1)
    z = (terms - np.array([BASE, *slopes])[:, ALLOWED]) / errors
    assert np.abs(z).max() < 3.5 and 0.5 < z.std() < 1.6


def test_a_wider_range_binds_the_slopes():
    wide = Linear(("x",), (-6,), (6,))
    found = maximise_likelihood(intervals(wide, np.tile([-1.0, 1], 2000)[:, None]), wide)
    assert found.converged and fault(found.components) is None
    assert found.components[0, 0, 1] == 0  # left free, A → B would be negative at x = -6


def test_a_rate_that_runs_away_is_not_identified():
    data = Intervals.from_counts([[0, 30], [0, 0]], ONE_WAY)
    found = maximise_likelihood(data, Homogeneous())
    errors = uncertainty(found.components, data, Homogeneous())
    assert errors.unidentified.all() and np.isnan(errors.errors(np.ones(1))).all()


def test_rates_of_which_only_the_ratio_shows_are_not_identified():
    data = Intervals.from_counts([[60, 40], [60, 40]], ~np.eye(2, dtype=bool))
    found = maximise_likelihood(data, Homogeneous())
    assert uncertainty(found.components, data, Homogeneous()).unidentified.all()
