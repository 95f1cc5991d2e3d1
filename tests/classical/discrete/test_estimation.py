from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from coded import warns
from scipy import stats

from rollcast import estimate
from rollcast.classical.discrete import counting
from rollcast.classical.discrete.assumptions import order_test, stationarity_test
from rollcast.classical.discrete.estimation import EstimateSettings, estimate_panel
from rollcast.data.loans.panel import Panel
from rollcast.errors import InputError
from rollcast.markov.discrete import assumptions
from rollcast.states import StateSpace

SPACE = StateSpace(("A", "B", "C", "D"), ("D",), (("A", "D"),), "D")
MATRIX = np.array([[0.7, 0.2, 0.1, 0], [0.3, 0.4, 0.2, 0.1], [0.2, 0.3, 0.3, 0.2], [0, 0, 0, 1]])
WORSE = np.array([[0.6, 0.25, 0.15, 0], [0.2, 0.4, 0.25, 0.15], *MATRIX[2:]])


def simulate(seed, loans=600, months=6, stressed=lambda month, previous: False):
    random = np.random.default_rng(seed)
    paths = np.zeros((loans, months), np.int8)
    paths[:, 0] = random.integers(0, 3, loans)
    for t in range(months - 1):
        worse = np.reshape(stressed(t, paths[:, max(t - 1, 0)]), (-1, 1))
        rows = np.where(worse, WORSE[paths[:, t]], MATRIX[paths[:, t]])
        paths[:, t + 1] = (random.random((loans, 1)) > rows.cumsum(1)[:, :-1]).sum(1)
    month = np.tile(np.arange(months, dtype=np.int32) + 12 * 2020, loans)
    ids, ended = pa.array(map(str, range(loans))), ((paths == 3).cumsum(1) > 1).ravel()
    return Panel(SPACE, ids, np.arange(loans + 1) * months, month, paths.ravel(), ended, {}, {})


def estimated(panel, **settings):
    return estimate_panel(panel, EstimateSettings(**settings))


@pytest.fixture(scope="module")
def book():
    """A shuffled table with gaps, and the same moves found with pandas."""
    panel, random = simulate(0, loans=300), np.random.default_rng(1)
    rows = pd.DataFrame(
        {
            "loan_id": panel.loan_of(np.arange(panel.rows)),
            "month": panel.month % 12 + 1,
            "state": np.array(SPACE.names)[panel.state],
            "balance": random.integers(1, 1000, panel.rows),
            "region": random.choice(["east", "west", None], panel.rows),
        }
    )[~panel.ended].sample(frac=0.9, random_state=0)
    later = rows.assign(month=rows.month - 1)[["loan_id", "month", "state"]]
    moves = rows.merge(later.rename(columns={"state": "to"}))
    return rows.assign(date="2020-0" + rows.month.astype(str)).drop(columns="month"), moves


def crosstab(moves, *rows, weight=None):
    values = 1 if weight is None else moves[weight]
    sums = moves.assign(n=values).pivot_table("n", [*rows, "state"], "to", "sum", fill_value=0)
    return sums.reindex(columns=list(SPACE.names), fill_value=0)


def assert_shares(matrices, counts):
    shares = counts.div(counts.sum(axis=1), axis=0)
    assert matrices.loc[shares.index].to_numpy() == pytest.approx(shares.to_numpy())


@pytest.mark.parametrize("weight", [None, "balance"])
def test_pooled_cohort_and_segment_matrices_equal_pandas(book, weight, monkeypatch):
    monkeypatch.setattr(counting, "BLOCK_ROWS", 100)
    table, moves = book
    result = estimate(table, weight=weight, by="region")
    moves = moves.assign(period="2020-0" + (moves.month + 1).astype(str)).fillna("(blank)")
    assert (result.counts[:3].to_numpy() == crosstab(moves).to_numpy()).all()
    assert result.matrix.loc["D"].tolist() == [0, 0, 0, 1]
    assert_shares(result.matrix, crosstab(moves, weight=weight))
    assert_shares(result.cohorts.matrices, crosstab(moves, "period", weight=weight))
    assert_shares(result.segments.matrices, crosstab(moves, "region", weight=weight))


def test_second_order_matrices_equal_pandas(book):
    table, moves = book
    earlier = moves.assign(month=moves.month + 1)[["loan_id", "month", "state"]]
    triples = moves.merge(earlier.rename(columns={"state": "previous"}))
    assert_shares(estimate(table).second_order.matrices, crosstab(triples, "previous"))


def test_weighted_priors_and_intervals_do_not_depend_on_the_currency(book):
    tables = book[0], book[0].assign(balance=book[0].balance * 1000)
    one, other = (estimate(table, weight="balance", prior=1).intervals for table in tables)
    pd.testing.assert_frame_equal(one, other)


def test_two_scores_and_three_spend_bands_give_six_states():
    random = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [range(300), ["2020-01", "2020-02"]], names=["loan_id", "date"]
    )
    columns = {"state": random.choice(["good", "bad"], 600), "spend": random.integers(0, 9, 600)}
    table = pd.DataFrame(columns, index)
    result = estimate(table, cross="spend", bins={"spend": [3, 6]})
    bands = ["<3", "3 to 6", ">=6"]
    assert result.space.names == tuple(f"{s}:{band}" for s in ("good", "bad") for band in bands)
    crossed = (table.state + ":" + np.array(bands)[table.spend // 3]).to_numpy()
    expected = pd.crosstab(crossed[::2], crossed[1::2]).reindex_like(result.counts)
    assert (result.counts == expected).all().all()


def test_crossing_keeps_absorbing_states_and_structural_zeros():
    panel = simulate(0)
    panel = replace(panel, numeric={"spend": np.random.default_rng(0).random(panel.rows)})
    crossed = estimated(panel, cross="spend", prior=1)
    assert len(crossed.space) == 3 * 3 + 1
    assert crossed.counts["D"].sum() == estimated(panel).counts["D"].sum()
    assert (crossed.matrix["D"] == 0).tolist() == [True] * 3 + [False] * 7


def test_an_unvisited_state_takes_a_matrix_prior(book):
    names = ["D", "X", "A", "B", "C"]
    mask = pd.DataFrame(1, names, names).mul([0, 1, 1, 1, 1], axis=0)
    prior = mask * [0.6, 0.1, 0.1, 0.1, 0.1]
    with warns("unvisited_state", "No move starts from X"):
        result = estimate(book[0], allowed=mask, prior=prior, prior_weight=10)
    assert result.unvisited == ("X",)
    assert result.matrix.loc["X", "D"] == pytest.approx(0.6)
    assert result.matrix.loc["A", "D"] == pytest.approx(6 / (result.counts.loc["A"].sum() + 10))
    assert not result.cohorts.matrices.isna().any().any()


def test_a_forbidden_move_is_named_with_a_loan_that_made_it():
    panel = replace(simulate(0), space=replace(SPACE, forbidden=(("C", "A"),)))
    with pytest.raises(InputError, match=r"C → A \(\d+\).*loan \d+ in 2020-0"):
        estimated(panel)


def test_intervals_cover_the_truth():
    truth = MATRIX[:3][MATRIX[:3] > 0]
    tables = [estimated(simulate(seed, loans=150), level=0.9).intervals for seed in range(30)]
    assert 0.87 < np.mean([(t.lower <= truth) & (truth <= t.upper) for t in tables]) < 0.97


@pytest.mark.parametrize("test", [order_test, stationarity_test])
def test_a_true_assumption_is_rejected_one_time_in_twenty(test, monkeypatch):
    monkeypatch.setattr(assumptions, "DRAWS", 1)
    p_values = np.array([test(simulate(seed)).p_value for seed in range(600)])
    assert 0.03 <= (p_values < 0.05).mean() <= 0.07
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize("test", [order_test, stationarity_test])
def test_the_level_holds_on_sparse_data_too(test, monkeypatch):
    monkeypatch.setattr(assumptions, "DRAWS", 99)
    results = [test(simulate(seed, loans=25, months=12)) for seed in range(400)]
    assert all(result.sparse for result in results)
    assert 0.02 <= np.mean([result.rejects() for result in results]) <= 0.08


def test_memory_and_drift_are_detected():
    for seed in range(5):
        assert order_test(simulate(seed, 3000, stressed=lambda t, before: before > 0)).rejects(0.01)
        assert stationarity_test(simulate(seed, 3000, stressed=lambda t, _: t > 2)).rejects(0.01)


def test_pooled_cohorts_and_too_short_histories():
    result = estimated(simulate(0), cohort="quarterly")
    assert result.cohorts.counts.index.unique("cohort").tolist() == ["2020-03", "2020-06"]
    assert result.tests["stationarity"].df == 2 + 3 + 3
    for test in estimated(simulate(0, months=2)).tests.values():
        assert (test.df, test.rejects()) == (0, False)
        assert "cannot be tested" in str(test)
