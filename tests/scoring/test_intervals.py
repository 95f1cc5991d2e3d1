from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import rollcast
from rollcast.forecast import factors

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

FORMAT_1 = Path(__file__).parents[1] / "training/format_1/run"
STRESS = {"shocks": {"slump": {"unemployment": 5, "hpi": -20}}, "horizon": 24, "explain": False}


@pytest.fixture(scope="module")
def book(book_folder):
    return pd.read_csv(book_folder / "loans.csv").query(
        "date == '2014-12' and remaining_term < 100"
    )


@pytest.fixture
def certain(run_folder, monkeypatch):
    """A run that leaves nothing open, so that only the luck of single loans is left."""
    draws = factors.OddsPosterior.draws
    monkeypatch.setattr(
        factors.OddsPosterior, "draws", lambda *a: factors.Draws(*(0 * v for v in draws(*a)))
    )
    return rollcast.load(run_folder)


def test_the_ranges_are_written_and_hold_the_books_own_figures(run_folder, book, tmp_path):
    scores = rollcast.score(run_folder, book, lgd=0.4, intervals=True, out=tmp_path, **STRESS)
    table = pd.read_csv(tmp_path / "intervals.csv", index_col=["scenario", "figure"])
    assert table.loc["baseline"].index.tolist() == ["pd_12m", "pd_horizon", "ecl"]
    own = scores.overview.drop(columns="weight")
    expected = own.loc["slump"].to_dict() | own.diff().iloc[1, 1:].add_suffix("_change").to_dict()
    assert table.loc["slump", "estimate"].to_dict() == pytest.approx(expected)
    assert table.eval("(low <= estimate <= high) and (low < high)").all()
    assert table["outcome_low"].drop(["pd_horizon_change", "ecl_change"], level=1).min() >= 0
    fan = scores.fans.query("month == 24")[["low", "high"]]
    np.testing.assert_allclose(fan, table.xs("pd_horizon", level=1)[["low", "high"]], rtol=1e-6)
    assert "How sure the figures are" in (tmp_path / "report.html").read_text(encoding="utf-8")
    plain = rollcast.score(run_folder, book, lgd=0.4, **STRESS)
    pd.testing.assert_frame_equal(plain.loans, scores.loans)
    assert plain.intervals is None


def copies(book, count):
    one = book[book["state"] == "performing"][:1].assign(state="dpd30", balance=1e5)
    return one.iloc[[0] * count].assign(loan_id=range(count))


def test_the_luck_of_like_loans_is_binomial(certain, book):
    table = rollcast.score(certain, copies(book, 3000), horizon=12, intervals=True).intervals
    row = table.iloc[0]
    assert row[["low", "high"]].tolist() == pytest.approx([row["estimate"]] * 2)
    expected = binom.ppf([0.05, 0.95], 3000, row["estimate"])
    assert (3000 * row[["outcome_low", "outcome_high"]]).tolist() == pytest.approx(expected, abs=3)


def test_one_huge_loan_decides_the_outcome_of_the_loss(certain, book):
    loans = copies(book, 1000)
    loans.iloc[0, loans.columns.get_indexer(["state", "balance"])] = "dpd60", 1e11
    scores = rollcast.score(certain, loans, lgd=0.5, intervals=True)
    huge, row = scores.loans.iloc[0], scores.intervals.iloc[-1]
    assert 0.1 < huge["pd_lifetime"] < 0.9
    assert row["outcome_low"] < 1e-2 * row["estimate"]
    assert row["outcome_high"] == pytest.approx(huge["ecl"] / huge["pd_lifetime"], rel=0.01)


def test_stage_3_is_certain_and_a_change_needs_a_default(certain, book):
    loans = copies(book, 3000).assign(
        state="performing", stage=1 + 2 * (np.arange(3000) % 100 == 7)
    )
    scores = rollcast.score(certain, loans, lgd=0.3, stage_floor="stage", intervals=True)
    assert scores.intervals.iloc[-1]["outcome_low"] >= scores.stages["ecl"][3] * (1 - 1e-9) > 0
    one = rollcast.score(certain, loans[:1], lgd=[0.3, 0.5], intervals=True, **STRESS).intervals
    assert one.iloc[-2][["figure", "outcome_low", "outcome_high"]].tolist() == ["ecl_change", 0, 0]


def test_the_weighted_ecl_has_the_last_row_and_changes_no_other(run_folder, book, tmp_path):
    def scored(weights, **options):
        options |= STRESS | {"lgd": 0.4, "weights": weights}
        return rollcast.score(run_folder, book, intervals=True, **options)

    scores = scored([0.7, 0.3], out=tmp_path)
    table = scores.intervals.set_index(["scenario", "figure"])
    assert table.index[-1] == ("weighted", "weighted_ecl")
    both, (calm, slump) = table.iloc[-1], table.xs("ecl", level=1).itertuples()
    assert both["estimate"] == scores.ecl
    assert calm.low < both["low"] < scores.ecl < both["high"] < slump.high
    # Independent draws would cancel, and give a range a quarter narrower.
    widths = 0.7 * (calm.high - calm.low) + 0.3 * (slump.high - slump.low)
    assert both["high"] - both["low"] == pytest.approx(widths, rel=0.12)
    assert "each as likely as its weight" in (tmp_path / "report.html").read_text(encoding="utf-8")
    only_slump = scored([0, 1]).intervals.set_index(["scenario", "figure"])
    pd.testing.assert_frame_equal(only_slump[:-1], table[:-1], check_exact=True)
    np.testing.assert_allclose(only_slump.iloc[-1], table.loc["slump", "ecl"], rtol=0.01)


def test_the_weighted_outcome_is_that_of_one_scenario_or_the_other(certain, book):
    options = STRESS | {"lgd": [0.1, 0.9], "weights": [0.8, 0.2]}
    table = rollcast.score(certain, copies(book, 3000), intervals=True, **options).intervals
    (calm, slump), both = table.query("figure == 'ecl'").itertuples(), table.iloc[-1]
    assert calm.outcome_low < both["outcome_low"] < calm.estimate
    assert slump.estimate < both["outcome_high"] < slump.outcome_high


def test_a_calm_history_rules_out_neither_no_response_nor_a_large_one(cli, tmp_path):
    cli("simulate", "loans=3000", "sensitivity=0", "recessions=false", f"out={tmp_path}/book")
    loans = pd.read_csv(tmp_path / "book/loans.csv").query("date >= '2018-01'")
    trainer = {"max_epochs": 1}
    run = rollcast.train(loans, tmp_path / "book/macro.csv", trainer=trainer, challengers=[])
    scores = rollcast.score(run, loans, intervals=True, out=tmp_path / "scores", **STRESS)
    rise = scores.intervals.iloc[-1][["low", "high"]] / scores.overview["pd_horizon"].iloc[0]
    assert -0.02 < rise["low"] < 0.05 < 0.2 < rise["high"]
    page = (tmp_path / "scores/report.html").read_text(encoding="utf-8")
    assert "cannot tell the response to slump" in page


def test_a_loans_range_is_that_of_a_book_of_one(run_folder, book):
    one = copies(book, 1)
    found = rollcast.look_up(run_folder, one, "0", horizon=24).intervals
    expected = rollcast.score(run_folder, one, horizon=24, intervals=True).intervals
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-6)


def test_a_run_without_residuals_says_what_it_cannot_give(run_folder, book):
    run = replace(rollcast.load(run_folder), residuals=rollcast.load(FORMAT_1).residuals)
    with pytest.raises(rollcast.InputError, match="kept no monthly residuals"):
        rollcast.score(run, book, intervals=True)
    assert rollcast.look_up(run, copies(book, 1), "0").intervals is None


def test_backtests_give_the_model_a_range_of_outcomes(run_folder):
    table = rollcast.evaluate(run_folder, origins=["2015-12"]).backtests
    assert table["outcome_low"].notna().equals(table["predictor"] == "model")
    long = table.query("predictor == 'model' and months >= 24")
    assert long.eval("outcome_low < predicted < outcome_high").all()
