"""Stress on a history without evidence, and a response that is stated."""

import numpy as np
import pandas as pd
import pytest
from tapes import tape, warned

import rollcast

SLUMP = {"slump": {"unemployment": 5, "hpi": -20}}
QUICK = {"trainer": {"max_epochs": 2, "progress": False}, "challengers": []}
MONTHS = pd.period_range("2017-01", "2021-06", freq="M").astype(str)
CALM = pd.DataFrame({"date": MONTHS}).assign(
    unemployment=(6 - 0.03 * np.arange(54)).round(1), hpi=100 * 1.004 ** np.arange(54)
)


@pytest.fixture(scope="module")
def calm_run():
    return rollcast.train(tape(), CALM, **QUICK)


def score(run, loans, **options):
    options = {"shocks": SLUMP, "weights": [0.5, 0.5], "horizon": 24} | options
    return warned(rollcast.score, run, loans, **options)


def test_a_calm_history_teaches_no_response_and_says_so(calm_run, tmp_path, cli):
    scores, text = score(calm_run, tape(), out=tmp_path / "scores")
    pds = scores.overview["pd_horizon"]
    assert pds["slump"] == pytest.approx(pds["baseline"], rel=1e-3)
    assert "little evidence on unemployment, hpi" in text
    assert scores.facts["little_evidence"] == {"slump": ["unemployment", "hpi"]}
    page = (tmp_path / "scores/report.html").read_text(encoding="utf-8")
    assert "slump<small>little evidence on unemployment, hpi" in page
    assert "The worst scenario" not in page
    assert "Forecasts will respond little or not at all to unemployment, hpi" in page
    assert "evidence" not in score(calm_run, tape(), shocks=None, weights=None)[1]


def test_two_recessions_are_evidence_enough(run_folder, book_folder):
    assert {d.shrinkage_factor for d in rollcast.load(run_folder).model.features.drivers} == {1}
    assert "evidence" not in score(run_folder, book_folder / "loans.csv")[1]


@pytest.mark.parametrize(("name", "factor"), [("unemployment", 1.2), ("hpi", 0.97)])
def test_a_stated_factor_multiplies_the_odds_of_falling_behind(name, factor, calm_run):
    """With no one late yet, the odds in the month after the shock arrives have a closed form."""
    shock = {"slump": {name: SLUMP["slump"][name], "months": 1}}
    options = {"shocks": shock, "response": {name: factor}, "horizon": 12, "curves": True}
    scores, text = score(calm_run, tape(), **options)
    paths = scores.paths.set_index(["scenario", "date"])[name]
    own, usual = paths["slump", "2021-07"], paths["baseline", "2021-07"]
    points = 100 * (own / usual - 1) if name == "hpi" else own - usual
    loan = scores.loans.query("state == 'performing'")["loan_id"].iloc[0]
    curves = scores.curves[scores.curves["loan_id"] == loan].set_index(["scenario", "month"])
    calm, slump = (
        curves.loc[scenario].drop(columns="loan_id") for scenario in ("baseline", "slump")
    )
    assert slump.loc[1].tolist() == pytest.approx(calm.loc[1].tolist())
    # Only the first row of the matrix changes, and in it every way of falling behind alike.
    gain = (slump.loc[2] - calm.loc[2])[["dpd30", "dpd60", "dpd90", "default"]].sum()
    behind = calm.loc[1, ["dpd30", "dpd60", "dpd90", "default"]].sum()
    odds = factor**points * behind / (1 - behind)
    assert gain == pytest.approx(calm.loc[1, "performing"] * (odds / (1 + odds) - behind), rel=0.1)
    assert "evidence" not in text
    assert any("stated" in note for note in scores.notes)


def test_a_stated_response_replaces_the_learnt_one(run_folder, book_folder):
    loans, shock = book_folder / "loans.csv", {"slump": {"unemployment": 5}}
    learnt, none, stated = (
        score(run_folder, loans, shocks=shock, response=response)[0].overview["pd_horizon"]
        for response in (None, {"unemployment": 1}, {"unemployment": 1.2})
    )
    assert learnt["slump"] > learnt["baseline"] == none["baseline"] == stated["baseline"]
    assert none["slump"] == none["baseline"] < stated["slump"] / 1.2


def test_the_commands_take_a_response(calm_run, cli, refused, tmp_path):
    calm_run.save(tmp_path / "run")
    tape().to_csv(tmp_path / "loans.csv", index=False)
    inputs = f"run={tmp_path}/run", f"data.path={tmp_path}/loans.csv", "horizon=12"
    shock, out = "shocks={slump:{unemployment:5}}", f"out={tmp_path}/scores"
    assert "little evidence on" in cli("score", *inputs, shock, out)
    assert "1.1 for each point" in cli("score", *inputs, shock, "response.unemployment=1.1", out)
    one = *inputs, shock, f"id={tape().query('date == date.max()')['loan_id'].iloc[0]}"
    assert cli("loan", *one) != cli("loan", *one, "response.unemployment=1.1")
    assert "unemployment, hpi" in refused("score", *inputs, "response.jobs=1.1", out)
    assert "such as 1.1" in refused("score", *inputs, "response.hpi=-2", out)
    idle = score(calm_run, tape(), shocks=None, weights=None, response={"hpi": 0.9})
    assert "response has no effect" in idle[1]


def test_a_refresh_learns_from_a_first_downturn(calm_run):
    bump = 4 * np.exp(-(((np.arange(54) - 42) / 4) ** 2))
    macro = CALM.assign(unemployment=CALM["unemployment"] + 4 * bump)
    child = warned(rollcast.train, tape(), macro, init=calm_run, **QUICK)[0]
    assert [driver.has_little_evidence for driver in child.model.features.drivers] == [False, True]


def test_tables_are_measured_from_the_first_and_an_index_by_its_level_too(calm_run):
    months = pd.period_range("2021-07", periods=120, freq="M").astype(str)
    prices = CALM["hpi"].iloc[-1] * 1.004 ** np.arange(1, 121)
    flat = pd.DataFrame({"date": months, "unemployment": 4.4, "hpi": prices})
    tables = {"flat": flat, "slide": flat.assign(hpi=prices * 0.998 ** np.arange(1, 121))}
    plain, stated = (
        score(calm_run, tape(), shocks=None, scenarios=tables, horizon=None, response=response)[0]
        for response in (None, {"unemployment": 1.2, "hpi": 0.98})
    )
    assert plain.facts["little_evidence"] == {"slide": ["hpi"]}
    assert stated.overview["pd_12m"]["flat"] == plain.overview["pd_12m"]["flat"]
    assert stated.overview["pd_12m"]["slide"] > plain.overview["pd_12m"]["slide"]
