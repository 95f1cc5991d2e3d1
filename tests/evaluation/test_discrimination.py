"""Gini, KS, backtests by segment and responses, against SciPy and plain sums."""

import numpy as np
import pytest
from scipy import stats

import rollcast
from rollcast.data.read import read_panel
from rollcast.evaluation.discrimination import ipcw_outcomes, ranking

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

ORIGIN = "2008-06"


@pytest.fixture(scope="module")
def tape():
    """Without the loans that leave it early for no known reason."""
    rows = rollcast.simulate(1500, seed=0).loans.astype({"loan_id": str, "state": str, "date": str})
    rows["date"], rows["loan_id"] = rows["date"].str[:7], "new" + rows["loan_id"]
    last = rows.groupby("loan_id")[["state", "date"]].transform("last")
    return rows[last["state"].isin(["default", "prepaid", "matured"]) | (last["date"] == "2019-12")]


@pytest.fixture(scope="module")
def result(run, tape):
    return rollcast.evaluate(run, tape.query("'2003' < date < '2011'"), origins=[ORIGIN])


@pytest.fixture(scope="module")
def cohort(run, tape):
    loans = rollcast.score(run, tape.query("date > '2003'"), as_of=ORIGIN, horizon=24).loans
    lost = tape.query("state == 'default'").groupby("loan_id")["date"].min()
    today = tape.query("date == @ORIGIN")[["loan_id", "purpose"]]
    return (
        loans.query("state != 'default'").merge(today).assign(lost=lambda t: t["loan_id"].map(lost))
    )


@pytest.mark.parametrize(
    ("months", "column", "end"), [(12, "pd_12m", "2009-06"), (24, "pd_horizon", "2010-06")]
)
@pytest.mark.parametrize("population", ["all", "performing"])
def test_without_censoring_the_figures_are_scipy_s(result, cohort, months, column, end, population):
    loans = cohort if population == "all" else cohort.query("state == 'performing'")
    bad, good = (loans[column][(loans["lost"] <= end) == is_so] for is_so in (True, False))
    rows = result.discrimination.query("months == @months & population == @population")
    found = rows.set_index("predictor").loc["model"]
    auc = stats.mannwhitneyu(bad, good).statistic / len(bad) / len(good)
    assert (found["defaults"], found["censored"]) == (len(bad), 0)
    assert found[["auc", "gini", "ks"]].tolist() == pytest.approx(
        [auc, 2 * auc - 1, stats.ks_2samp(bad, good).statistic]
    )
    assert "cohort" in set(rows["predictor"])


def test_ties_weights_and_the_standard_error():
    random = np.random.default_rng(0)
    pds, copies = random.integers(8, size=600) / 10, random.integers(1, 4, 600)
    lost = random.random(600) < pds
    bad, good = (np.repeat(pds[side], copies[side]) for side in (lost, ~lost))
    found = ranking(pds, lost, copies)
    assert found.auc == pytest.approx(
        stats.mannwhitneyu(bad, good).statistic / len(bad) / len(good)
    )
    assert found.ks == pytest.approx(stats.ks_2samp(bad, good).statistic)
    draws = [ranking(pds, lost, random.poisson(size=600)).gini for _ in range(500)]
    assert ranking(pds, lost, np.ones(600)).gini_error == pytest.approx(np.std(draws), rel=0.1)


def test_weights_undo_censoring_that_depends_on_the_state():
    panel = read_panel(rollcast.simulate(6000, seed=2).loans)
    origins = np.flatnonzero(
        (panel.month % 60 == 0) & panel.is_live(slice(None)) & (panel.month < 12 * 2016)
    )
    whole = np.append(panel.starts_move(), False)
    cut = whole & (np.random.default_rng(0).random(panel.rows) > 0.12 * (panel.state > 0))
    true, seen = (ipcw_outcomes(panel, moves, origins, 24) for moves in (whole, cut))
    true_share, share, naive = (
        np.average(own.has_defaulted[:, -1], weights=weights[:, -1])
        for own, weights in ((true, true.weights), (seen, seen.weights), (seen, seen.weights > 0))
    )
    assert share == pytest.approx(true_share, rel=0.15)
    assert naive < 0.7 * true_share
    np.testing.assert_allclose(seen.weights.mean(0), 1, rtol=1e-3)


def test_backtests_by_balance_and_segment_are_plain_means(result, cohort):
    cohort = cohort.assign(seen=cohort["lost"] <= "2009-06")

    def means(loans):
        both = loans[["seen", "pd_12m"]].astype(float)
        return [*both.mean(), *np.average(both, 0, loans["balance"])]

    columns = ["observed", "predicted", "observed_by_balance", "predicted_by_balance"]
    wanted = "months == 12 & event == 'default'"
    whole = result.backtests.query(f"{wanted} & predictor == 'model'")[columns]
    np.testing.assert_allclose(whole, [means(cohort)], rtol=1e-5)
    segments = result.segment_backtests.query(wanted)
    found = segments.query("by == 'purpose'")[columns]
    np.testing.assert_allclose(
        found, [means(own) for _, own in cohort.groupby("purpose")], rtol=1e-5
    )
    assert {"balance", "vintage"} < set(segments["by"])


def test_a_response_is_the_pd_of_the_book_with_that_input_changed(run, tape):
    rows = tape[tape["loan_id"].isin(tape.query("date == @ORIGIN")["loan_id"][:150])]
    table = rollcast.evaluate(run, rows, origins=[ORIGIN]).sensitivity

    def mean_pds(book, **options):
        loans = rollcast.score(run, book, as_of=ORIGIN, horizon=12, explain=False, **options).loans
        return loans.query("state == 'performing'").groupby("scenario")["pd_12m"].mean().tolist()

    score = table.query("input == 'credit_score'").iloc[0]
    assert [score["pd_12m"]] == pytest.approx(
        mean_pds(rows.assign(credit_score=float(score["value"]))), rel=1e-5
    )
    jobless = table.query("input == 'unemployment'")
    assert jobless["pd_12m"].is_monotonic_increasing
    shock = {"unemployment": float(jobless["value"].iloc[-1])}
    assert jobless["pd_12m"].iloc[-1] == pytest.approx(mean_pds(rows, shocks=shock)[1], rel=1e-5)
