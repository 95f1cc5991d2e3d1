from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rollcast.data.read import read_panel
from rollcast.evaluation import backtest
from rollcast.evaluation.grades import grade_table, jeffreys
from rollcast.evaluation.incidence import aalen_johansen, exact_interval, follow
from rollcast.simulator.book import simulate

DEFAULT, PREPAID = 4, 5
LAST_TRAINED = 12 * 2014 + 10
ORIGINS = [12 * 2008 + 11, 12 * 2014 + 11, 12 * 2017 + 11]


@pytest.fixture(scope="module")
def world():
    book = simulate(8000, seed=5)
    panel = book.panel()
    moves = panel.moves()
    truths = {
        origin: book.true_curves(origin, min(60, int(panel.month.max()) - origin))
        for origin in ORIGINS
    }

    def truth(rows, periods):
        curves = truths[panel.month[rows[0]]]
        return curves.states[np.searchsorted(curves.rows, rows), : periods + 1]

    return SimpleNamespace(panel=panel, moves=moves, truth=truth)


def scaled(forecast, factor):
    return lambda *asked: forecast(*asked) * np.where(np.arange(7) == DEFAULT, factor, 1)


def cohorts_of(world, model):
    return backtest.form_cohorts(world.panel, world.moves, ORIGINS, LAST_TRAINED, model)


def table_of(world, model, **challengers):
    cohorts = cohorts_of(world, model)
    return backtest.backtest_table(world.panel, cohorts, challengers)


def test_the_true_model_passes(world):
    table = table_of(world, world.truth)
    assert set(table["months"]) == {1, 3, 12, 24, 36, 60}
    assert table.groupby("origin")["in_training"].all().tolist() == [True, False, False]
    assert table["predicted"].between(table["low"], table["high"]).all()
    assert (table["flag"] == "").all()


@pytest.mark.parametrize(("factor", "flag"), [(0.6, "too low"), (1.6, "too high")])
def test_a_miscalibrated_model_is_flagged(world, factor, flag):
    table = table_of(world, scaled(world.truth, factor))
    assert (table.query("event == 'default' and months == 60")["flag"] == flag).all()
    assert (table.query("event == 'prepaid'")["flag"] == "").all()


def test_challengers_are_judged_on_a_sample_with_its_error(world):
    table = table_of(world, world.truth, same=world.truth, halved=scaled(world.truth, 0.5))
    model, same, halved = (rows.reset_index() for _, rows in table.groupby("predictor", sort=False))
    assert same["loans"].min() > 3 * backtest.CHALLENGER_LOANS
    gaps = (same["predicted"] - model["predicted"]) / same["sampling_error"]
    assert 0.3 < gaps.std() < 2
    assert (same["flag"] == "").all()
    assert (halved.query("event == 'default' and months == 60")["flag"] == "too low").all()


def test_grades_count_defaults_and_find_low_pds(world):
    true, low = (
        grade_table(world.panel, cohorts_of(world, model))
        for model in (world.truth, scaled(world.truth, 0.4))
    )
    panel = world.panel
    defaulted = panel.month[panel.state == DEFAULT]
    booked = panel.month[panel.offsets[:-1]][panel.loan_of(np.flatnonzero(panel.state == DEFAULT))]
    seen = sum(((booked <= o) & (o < defaulted) & (defaulted <= o + 12)).sum() for o in ORIGINS[1:])
    assert true["defaults"].sum() == pytest.approx(seen)
    assert np.allclose(true["followed"], true["loans"])
    assert true["too_low"].sum() <= 1
    assert low["too_low"].sum() >= 4


def test_jeffreys_is_the_beta_distribution():
    assert jeffreys(0.02, 7, 200) == pytest.approx(stats.beta.cdf(0.02, 7.5, 193.5))


def test_the_interval_is_clopper_pearson():
    for hits in (0, 3, 40):
        expected = stats.binomtest(hits, 40).proportion_ci(0.95, "exact")
        assert exact_interval(hits / 40, 40, 0.05) == pytest.approx(tuple(expected), abs=1e-9)


def test_incidence_of_a_worked_example():
    p, d, r = "performing", "default", "prepaid"
    lives = {"a": [p, d], "b": [p, p], "c": [p, p, r], "d": [p, p, d], "e": [p, p, p, d]}
    rows = [(n, f"2020-0{t + 1}", s) for n, life in lives.items() for t, s in enumerate(life)]
    panel = read_panel(pd.DataFrame(rows, columns=["loan_id", "date", "state"]))
    is_move = np.isin(np.arange(panel.rows), panel.moves())
    counts = follow(panel, is_move, panel.offsets[:-1], 3, np.zeros(5, int))[0]
    share = aalen_johansen(counts, 4).share
    assert share[:, DEFAULT] == pytest.approx([0, 1 / 5, 1 / 5 + 4 / 15, 1 / 5 + 8 / 15])
    assert share[-1, PREPAID] == pytest.approx(4 / 15)


def test_incidence_holds_when_late_loans_are_censored_more():
    matrix = np.array([[0.9, 0.06, 0.0, 0.04], [0.3, 0.45, 0.25, 0.0], [0, 0, 1, 0], [0, 0, 0, 1]])
    truth, random, found = np.linalg.matrix_power(matrix, 12)[0, 2], np.random.default_rng(0), []
    for _ in range(400):
        alive, counts = np.array([400, 0]), np.zeros((12, 4, 4))
        for period in counts:
            period[:2] = random.multinomial(alive, matrix[:2])
            alive = random.binomial(period.sum(0)[:2].astype(int), [0.97, 0.6])
        found.append([values[-1, 2] for values in aalen_johansen(counts, 2)])
    share, size = np.transpose(found)
    low, high = exact_interval(share, size, 0.05)
    assert share.mean() == pytest.approx(truth, rel=0.02)
    assert 0.94 <= ((low <= truth) & (truth <= high)).mean() < 1


def test_origins_are_years_apart_and_start_where_training_ends():
    origins = backtest.choose_origins(np.arange(24000, 24239), 1, LAST_TRAINED)
    assert origins == [24000, 24060, 24120, *range(24179, 24239, 12)]
    assert backtest.choose_origins(np.arange(3, 7), 1, 6) == [3, 4, 5, 6]


def test_a_challenger_chains_each_loan_once():
    chained = []

    def forecast(rows, periods):
        chained.extend(rows)
        return rows[:, None, None] * np.ones((periods + 1, 2))

    once = backtest.chained_once(forecast)
    for rows in ([5, 3], [3, 8, 5], [8]):
        assert once(np.array(rows), 4)[:, -1, 0].tolist() == rows
    assert chained == [5, 3, 8]
    assert once(np.array([3]), 6).shape == (1, 7, 2)
