"""The fitted LGD, on simulated defaults whose losses follow a known law."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rollcast
from rollcast.data.loans.settings import DataSettings
from rollcast.loss.fitted import AGE, LOG_EXPOSURE, LOG_LTV
from rollcast.loss.settings import LossRecords
from rollcast.loss.workouts import read_workouts

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

QUICK = {"trainer": {"max_epochs": 0}, "challengers": [], "split": {"test_from": "2015-01"}}


@cache
def book():
    """Workouts take two years, and until then their loss stands at 0."""
    simulated = rollcast.simulate(4000)
    loans, prices = simulated.loans.copy(), simulated.macro.set_index("date")["hpi"]
    first = loans.groupby("loan_id")[["date", "balance"]].transform("first")
    value = (
        first["balance"]
        / loans["ltv"]
        * 100
        * loans["date"].map(prices)
        / first["date"].map(prices)
    )
    mean = expit(-0.3 + 1.5 * np.log(loans["balance"].clip(lower=1) / value) + 0.4 * loans["noise"])
    closed = pd.PeriodIndex(loans["date"], freq="M") + 24
    is_closed = (loans["state"] == "default") & (closed <= "2019-12")
    loans["lost"] = np.random.default_rng(0).beta(60 * mean, 60 * (1 - mean)) * is_closed
    return simulated, loans.assign(closed=closed.astype(str).where(is_closed))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    simulated, loans = book()
    folder = tmp_path_factory.mktemp("losses")
    loans.to_parquet(folder / "loans.parquet")
    losses = {"column": "lost", "resolved": "closed"}
    rollcast.train(folder / "loans.parquet", simulated.macro, losses=losses, **QUICK).save(
        folder / "run"
    )
    return rollcast.load(folder / "run")


def test_the_law_is_found_from_the_workouts_that_had_ended(run):
    weights = {entry.name: entry.weight for entry in run.severity.inputs}
    assert weights == pytest.approx({LOG_LTV: 1.5, "noise": 0.4}, rel=0.1)
    defaults = book()[1].query("state == 'default' and date < '2015-01'")
    assert run.severity.resolved == (defaults["closed"] < "2015-01").sum()
    assert run.severity.resolved + run.severity.censored == len(defaults)
    assert not {"lost", "closed"} & {*run.schema.numeric, *run.schema.categorical}


def test_a_forecast_lgd_equals_the_formula_month_by_month(run):
    simulated, loans = book()
    inputs = [
        *run.severity.inputs,
        run.severity.inputs[0]._replace(name=AGE, weight=0.01, centre=30, low=0, high=60),
        run.severity.inputs[0]._replace(name=LOG_EXPOSURE, weight=-0.2, centre=11, low=0, high=20),
        run.severity.inputs[0]._replace(
            name="unemployment", source="economy", weight=0.1, centre=6, high=99
        ),
    ]
    run = replace(run, severity=replace(run.severity, inputs=inputs))
    name = loans.query("date == '2008-01' and age == 9 and remaining_term > 99")["loan_id"].iloc[0]
    own = loans[loans["loan_id"] == name].set_index("date", drop=False).rename_axis(None)
    curves = rollcast.score(run, own[:10], severity="fitted", horizon=80, curves=True).curves
    macro = simulated.macro.set_index("date")
    for row in curves[::13].itertuples():
        now, first = macro.loc[str(pd.Period("2008-01") + row.month)], own.iloc[0]
        value = first["balance"] / first["ltv"] * 100 * now["hpi"] / macro["hpi"][first["date"]]
        seen = {LOG_LTV: np.log(row.exposure / value), LOG_EXPOSURE: np.log(row.exposure)}
        seen |= {AGE: 9 + row.month, "noise": first["noise"], "unemployment": now["unemployment"]}
        parts = [e.weight * (np.clip(seen[e.name], e.low, e.high) - e.centre) for e in inputs]
        assert row.lgd == pytest.approx(expit(run.severity.constant + sum(parts)), rel=1e-6)


def test_evaluation_backtests_it_on_later_defaults(run, tmp_path):
    result = rollcast.evaluate(run, origins=["2018-12"], out=tmp_path)
    defaults, row = (
        book()[1].query("state == 'default' and date >= '2015-01'"),
        result.severity.iloc[0],
    )
    assert [row["resolved"], row["open"]] == defaults[
        "closed"
    ].isna().value_counts().sort_index().tolist()
    assert row["observed"] == pytest.approx(defaults.dropna(subset="closed")["lost"].mean())
    assert row["squared_error"] < row["constant_squared_error"] / 2
    assert ("Severity", "pass") in [found[:2] for found in result.findings]


def test_a_run_in_memory_backtests_its_own_losses_and_the_command_takes_them_too(
    cli, run, tmp_path
):
    simulated, loans = book()
    own = rollcast.train(loans, simulated.macro, losses={"column": "lost"}, **QUICK)
    assert rollcast.evaluate(own, origins=["2018-12"]).severity["resolved"][0] > 0
    given = (
        "losses.column=lost",
        "losses.resolved=closed",
        "losses.features=[dti]",
        "challengers=[]",
    )
    printed = cli(
        "train",
        f"data.path={run.settings.data.path}",
        *given,
        "trainer.max_epochs=0",
        f"out={tmp_path}/run",
    )
    assert "× (dti - " in printed


def workouts(table, tmp_path, **records):
    table.to_csv(tmp_path / "losses.csv", index=False)
    records = LossRecords(path=str(tmp_path / "losses.csv"), **records)
    return read_workouts(book()[0].panel(), None, records, DataSettings())


def test_a_table_of_amounts_and_flags_gives_the_same_losses(tmp_path):
    defaults = book()[1].query("state == 'default'")
    owed = book()[1]["balance"].shift()[defaults.index]
    table = pd.DataFrame({"Loan ID": defaults["loan_id"], "Loss": defaults["lost"] * owed})
    table["done"] = np.where(defaults["closed"].isna(), "F", "T")
    found = workouts(table[::-1], tmp_path, unit="amount", resolved="done")
    np.testing.assert_allclose(found.lgd, defaults["lost"])
    np.testing.assert_array_equal(found.is_known(), defaults["closed"].notna())
    for wrong, message in (
        (table, "losses.unit=amount"),
        (pd.concat([table] * 2), "several losses"),
        (table.assign(Loss=-0.3), "mostly negative"),
        (table.assign(**{"Loan ID": "x"}), "none of the"),
    ):
        with pytest.raises(rollcast.InputError, match=message):
            workouts(wrong, tmp_path)
    with pytest.warns(rollcast.RollcastWarning, match="has no Loss for") as caught:
        workouts(table[::2], tmp_path, unit="amount")
    assert [found.message.code for found in caught] == ["missing_realised_losses"]


def test_a_loss_is_not_known_before_the_row_that_books_it():
    panel, loans = book()[0].panel(), book()[1]
    later = loans.query("state == 'default'").assign(date="2018-06", lost=0.9)
    rows = pd.concat([loans.assign(lost=0.1), later, later.assign(date="2018-07")])
    found = read_workouts(panel, rows, LossRecords(column="lost"), DataSettings())
    assert set(found.lgd) == {0.9}
    assert set(found.ended) == {12 * 2018 + 5}
