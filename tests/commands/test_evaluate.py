import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rollcast
from rollcast.data.loans.splits import split_moves
from rollcast.evaluation import measure
from rollcast.simulator.book import simulate

QUICK = {"trainer": {"max_epochs": 1, "progress": False}, "challengers": []}
STATES = ["performing", "dpd30", "dpd60", "dpd90", "default", "prepaid", "matured"]


@pytest.fixture(scope="module")
def book():
    return simulate(400, seed=0)


@pytest.fixture(scope="module")
def run(book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluate")
    book.loans.to_csv(folder / "loans.csv", index=False)
    split = {"test_from": "2015-01", "validation_share": 0.3}
    run = rollcast.train(folder / "loans.csv", book.macro, split=split, **QUICK)
    run.save(folder / "run")
    return run


@pytest.fixture(scope="module")
def result(run):
    return rollcast.evaluate(run, segments=["purpose", "credit_score"])


def losses(moves):
    chances = moves[[f"p_{name}" for name in STATES]].to_numpy()
    return -np.log(chances[np.arange(len(moves)), moves["to"].map(STATES.index)])


def test_the_files_agree_with_each_other_and_the_loans(cli, run, book, tmp_path):
    printed = cli("evaluate", f"run={run.folder}", "evidence=false", f"out={tmp_path}")
    assert "simulated transitions" in printed
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == [
        "audit.json", "metrics.json", "moves.parquet",
    ]  # fmt: skip
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    moves = pd.read_parquet(tmp_path / "moves.parquet")
    assert list(moves) == ["loan_id", "date", "from", "to", *(f"p_{name}" for name in STATES)]
    loans = book.loans.astype({"date": str, "state": str, "loan_id": str})
    arrivals = loans[loans["loan_id"].duplicated() & (loans["date"] >= "2015-01")]
    assert np.array_equal(moves[["loan_id", "date", "to"]], arrivals[["loan_id", "date", "state"]])
    assert metrics["nll"] == pytest.approx(losses(moves).mean())
    gap = metrics["differences"]["cohort"]
    assert gap["mean"] == pytest.approx(metrics["nll"] - metrics["baselines"]["cohort"])
    assert gap["low"] < gap["mean"] < gap["high"]
    true = book.true_probabilities(arrivals.index.to_numpy() - 1)
    expected = losses(moves.assign(**{f"p_{n}": p for n, p in zip(STATES, true.T, strict=True)}))
    assert metrics["truth_nll"] == pytest.approx(expected.mean())


def test_scores_by_state_are_those_of_the_moves(result):
    table = result.by_state.query("predictor == 'model'").set_index("from")
    for state, moves in result.moves.groupby("from"):
        chances = moves.filter(regex="^p_").to_numpy()
        happened = moves["to"].to_numpy()[:, None] == np.array(STATES)
        worse = slice(STATES.index(state) + 1, 5)
        risk, fell = chances[:, worse].sum(1), happened[:, worse].any(1)
        auc = stats.mannwhitneyu(risk[fell], risk[~fell]).statistic / fell.sum() / (~fell).sum()
        assert table.loc[state, "nll"] == pytest.approx(losses(moves).mean())
        assert table.loc[state, "brier"] == pytest.approx(((chances - happened) ** 2).sum(1).mean())
        assert table.loc[state, "auc_worse"] == pytest.approx(auc, abs=0.01)
    assert (result.by_state.query("predictor == 'cohort'")["auc_worse"] == 0.5).all()


def test_roll_rates_and_calibration_are_those_of_the_moves(result, book):
    moves = result.moves[result.moves["from"] == "performing"]
    moves = moves.assign(
        purpose=moves["loan_id"].map(book.loans.groupby("loan_id").purpose.first())
    )
    rolls = result.roll_rates.query("`from` == 'performing' and event == 'prepaid'")
    for by in ("date", "purpose"):
        table = rolls[rolls["by"] == by].set_index("group")
        assert table["predicted"].to_dict() == pytest.approx(
            moves.groupby(by)["p_prepaid"].mean().to_dict()
        )
        assert table["actual"].to_dict() == pytest.approx(
            (moves["to"] == "prepaid").groupby(moves[by]).mean().to_dict()
        )
    assert rolls.groupby("by")["moves"].sum().to_dict() == dict.fromkeys(
        ["age", "credit_score", "date", "purpose"], len(moves)
    )
    bins = result.calibration.query("`from` == 'performing' and event == 'prepaid'")
    assert bins["moves"] @ bins["predicted"] == pytest.approx(moves["p_prepaid"].sum())
    assert bins["predicted"].is_monotonic_increasing


def test_backtests_start_from_the_one_month_forecast_of_unseen_loans(result, run):
    first = result.backtests.query("predictor == 'model' and months == 1 and event == 'prepaid'")
    moves = result.moves[result.moves["date"] == "2015-01"]
    row = first.set_index("origin").loc["2014-12"]
    assert not row["in_training"]
    assert row["loans"] == len(moves)
    assert row["observed"] == pytest.approx((moves["to"] == "prepaid").mean())
    assert row["predicted"] == pytest.approx(moves["p_prepaid"].mean(), rel=0.05)
    validation = run.panel.month[split_moves(run.panel, run.settings.split).validation]
    assert first["in_training"].any()
    for row in first[first["in_training"]].itertuples():
        assert row.loans == (validation == run.panel.calendar.parse(row.origin, "")).sum()


def test_small_blocks_give_the_same_result(run, result, monkeypatch):
    monkeypatch.setattr(measure, "BLOCK_ROWS", 5000)
    again = rollcast.evaluate(run, segments=["purpose", "credit_score"], origins=["2016-06"])
    for name in ("moves", "overview", "by_state", "roll_rates", "importance"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(result, name), atol=1e-4)
    assert set(again.backtests["origin"]) == {"2016-06"}


def test_other_loans_since_a_month_and_at_another_temperature(run, book, result):
    loans = book.loans[book.loans["loan_id"].astype(str) < "SIM00000100"].iloc[:-1]
    plain = rollcast.evaluate(run, loans, since="2018-01", evidence=False)
    assert plain.moves["date"].min() == "2018-01"
    assert plain.truth_nll is None
    shared = plain.moves.merge(result.moves, on=["loan_id", "date"])
    assert np.allclose(shared["p_prepaid_x"], shared["p_prepaid_y"], rtol=1e-4)
    hot = rollcast.evaluate(run, loans, since="2018-01", evidence=False, temperature=3)
    assert hot.nll > 2 * plain.nll


def test_trained_moves_are_warned_of(run, book):
    with pytest.warns(rollcast.RollcastWarning, match="were trained on"):
        result = rollcast.evaluate(run, run.settings.data.path, since="2013-01", evidence=False)
    assert "were trained on" in result.metrics["warnings"][0]
    assert result.audit["diagnostics"][0]["code"] == "in_sample_moves"


def test_missing_lightgbm_is_a_note(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    fitted = replace(run, challengers=run.challengers | {"lightgbm": None})
    result = rollcast.evaluate(fitted, evidence=False)
    assert list(result.baselines) == ["cohort"]
    assert "LightGBM is missing" in result.notes[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["since=2030-01"], "nothing to measure"),
        (["origins=[1990-01]"], "no held-out loan moves on from 1990-01"),
        (["segments=[porpose]"], "Did you mean 'purpose'?"),
        (["evidence=false", "origins=[2015-01]"], "shape the evidence"),
    ],
)
def test_bad_settings_leave_nothing(refused, run, tmp_path, settings, message):
    assert message in refused("evaluate", f"run={run.folder}", *settings, f"out={tmp_path}/out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("exit", "default", "loans", "events"),
    [(None, None, 60, None), ("C", None, 60, {"C"}), ("C", "C", 60, {"C"}), ("C", "C", 6, None)],
)
def test_own_states_in_numbered_quarters(tmp_path, exit, default, loans, events):
    states = np.random.default_rng(0).choice(["A", "B", "C"], (loans, 5), p=[0.6, 0.3, 0.1])
    rows = [(f"L{loan}", period + 1, state) for (loan, period), state in np.ndenumerate(states)]
    table = pd.DataFrame(rows, columns=["loan_id", "date", "state"])
    data = {"states": ["A", "never", "B", "C"], "absorbing": [exit] if exit else [], "period": 3}
    data |= {"default": default, "payoffs": [exit] if exit and not default else None}
    run = rollcast.train(table, data=data, split={"test_share": 0.5}, **QUICK)
    result = rollcast.evaluate(run, out=tmp_path)
    assert "No measured transition starts from never" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    assert set(result.moves["date"]) <= {"2", "3", "4", "5"}
    if events is None:
        assert result.backtests is None
        assert "There are no backtests" in result.notes[0]
    else:
        assert set(result.backtests["event"]) == events
        assert set(result.backtests["months"]) == {3, 12}
    assert (result.grades is not None) == bool(default and events)


def test_backtests_follow_no_loan_that_was_trained_on(run, result):
    panel, inside = run.panel, result.backtests.query("in_training")
    months = panel.month[split_moves(panel, run.settings.split).validation]
    assert len(inside)
    for origin, loans in inside.groupby("origin")["loans"].first().items():
        assert loans == (months == panel.calendar.parse(origin, "origin")).sum()
