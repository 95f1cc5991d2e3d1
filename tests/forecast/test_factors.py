"""The monthly residuals and their posterior, on series whose law is known."""

import numpy as np
import pytest
import torch
from networks import AS_OF, live_rows, plain_matrices, scrambled, small_book

from rollcast.forecast.chunks import Plan
from rollcast.forecast.draws import DrawnForecaster, scaled_to, split_draws
from rollcast.forecast.factors import OddsPosterior
from rollcast.forecast.forecaster import Forecaster
from rollcast.forecast.residuals import Residuals
from rollcast.markov.discrete.chain import propagate
from rollcast.markov.discrete.maturity import enforce_maturity
from rollcast.model.head import cycle_loadings
from rollcast.states import LOAN_STATES, StateSpace

SPACE = StateSpace(("good", "default"), ("default",), default="default")


def test_a_months_shift_and_precision_are_those_of_a_binomial():
    end = np.arange(2000) % 1000 < np.repeat([30, 20], 1000)
    month, chances = np.repeat([5, 7], 1000), np.tile([0.98, 0.02], (2000, 1))
    found = Residuals.measure(SPACE, month, 0 * month, end * 1, chances, np.ones(2000))
    assert found.months == [5, 7]
    assert found.shifts[0] == pytest.approx([10 / 19.6, 0], abs=1e-9)
    assert found.precisions[0] == pytest.approx([19.6, 19.6])
    assert found.moves == [[1950, 50]]


def test_the_precision_allows_for_sampling_the_quiet_months():
    random, month = np.random.default_rng(0), np.arange(400).repeat(1000)
    end = random.random(len(month)) < 0.02
    kept = end | (random.random(len(month)) < 0.02)
    month, end = month[kept], end[kept] * 1
    chances, weights = np.tile([0.98, 0.02], (len(end), 1)), np.where(end, 1.0, 50)
    found = Residuals.measure(SPACE, month, 0 * month, end, chances, weights)
    assert np.std(found.shifts[0] * np.sqrt(found.precisions[0])) == pytest.approx(1, abs=0.12)


def record(months, factor, precision=1e4, last=AS_OF - 1):
    random, series = np.random.default_rng(3), [0.0]
    for _ in range(months - 1):
        series.append(0.944 * series[-1] + 0.33 * factor * random.standard_normal())
    shifts = np.array(series) + random.standard_normal((3, months)) / np.sqrt(precision)
    span = range(last + 1 - months, last + 1)
    return Residuals([*span], shifts.tolist(), [[precision] * months] * 3, [[1e6] * 7] * 4)


def spreads(residuals):
    """Of the first family's shift three years on: in the expected value, and in the outcome."""
    draws = OddsPosterior(residuals, [], None).draws([None], AS_OF + np.arange(36))
    return [half.std() for half in split_draws(draws.by_family[0, -1, 0])]


def test_the_size_of_a_common_factor_is_found():
    assert spreads(record(240, 0.3))[1] == pytest.approx(0.3, rel=0.35)
    assert spreads(record(240, 0))[1] < 0.12


def test_months_are_the_sample_and_not_rows():
    short, crowded, long = (
        spreads(record(*case))[0] for case in ((24, 0.2), (24, 0.2, 1e6), (240, 0.2))
    )
    assert crowded == pytest.approx(short, rel=0.25)
    assert long < 0.8 * short


def test_each_draw_equals_a_chain_whose_odds_are_shifted_by_hand():
    (panel, macro), network = small_book(), scrambled()
    origins, uncertainty = (
        live_rows(panel)[:3],
        OddsPosterior(record(24, 0.3), network.features.drivers, macro),
    )
    drawn = DrawnForecaster(Forecaster(network, panel, [macro], AS_OF, 18, tile=2000), uncertainty)
    ((members, curves),) = drawn.map(
        lambda c: (c.members, drawn.trajectory(c).curves), Plan.fixed(origins, 18)
    )
    matrices = plain_matrices(network, panel, macro, origins[members], 18).double()
    remaining = torch.from_numpy(panel.numeric["remaining_term"][origins[members]])[:, None]
    enforce_maturity(matrices[..., :4, :], remaining - torch.arange(18), panel.space)
    start = torch.eye(7).double()[panel.state[origins[members]].astype(int)]
    by_family, by_move = uncertainty.draws([macro], AS_OF + np.arange(18))
    assert not by_family[..., 0].any()
    for draw in (0, 1, 400):
        shifts = np.einsum("fij,ft->tij", cycle_loadings(LOAN_STATES), by_family[:, :, 0, draw])
        odds = matrices.clone()
        odds[..., :4, :] *= torch.from_numpy(np.exp(shifts + by_move[..., draw]))
        expected = propagate(start, odds / odds.sum(-1, keepdim=True))
        torch.testing.assert_close(curves[:, :, draw].permute(2, 1, 0), expected, atol=1e-5, rtol=0)


def test_a_samples_draws_are_scaled_to_the_book_by_their_odds():
    found = scaled_to(np.array([0.2, 0, 1]), np.array([[0.5, 0.8], [0, 0], [1, 1]]))
    np.testing.assert_allclose(found, [[0.2, 0.5], [0, 0], [1, 1]])
