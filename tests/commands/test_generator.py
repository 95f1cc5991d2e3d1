import json

import numpy as np
import pandas as pd
import pytest
from ctmc_samples import BASE, history, square
from scipy.linalg import expm


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    square([[80, 20, 0], [15, 65, 20], [0, 0, 0]]).to_csv("counts.csv")
    square(expm(BASE)).to_csv("matrix.csv")
    history(200).to_csv("history.csv", index=False)


def read(name):
    return pd.read_csv(f"out/{name}.csv", index_col=0)


def test_counts_give_a_generator_and_its_likelihood(cli, tmp_path):
    assert "A → D has probability 0" in cli("generator", "counts=counts.csv", "out=out")
    fit = json.loads((tmp_path / "out/fit.json").read_text(encoding="utf-8"))
    counts, matrix = pd.read_csv("counts.csv", index_col=0).to_numpy(), expm(read("generator"))
    assert fit["log_likelihood"] == pytest.approx(counts[:2].ravel() @ np.log(matrix[:2]).ravel())
    np.testing.assert_allclose(read("pd").loc[1], matrix[:2, 2])


def test_an_annual_matrix_becomes_a_monthly_one(cli):
    cli("generator", "matrix=matrix.csv", "out=out")
    np.testing.assert_allclose(read("matrix_monthly"), expm(BASE / 12), atol=1e-9)


@pytest.mark.renders
def test_the_pipeline_shows_each_stage_and_follows_a_scenario(cli):
    months = [f"2030-{month:02d}" for month in range(1, 13)]
    pd.DataFrame({"date": months, "x": 1.5}).to_csv("bust.csv", index=False)
    printed = cli(
        *("generator", "data.path=history.csv", "covariates=[x]", "ranges={x:[-1,1.5]}"),
        *("method=pipeline", "sampler.draws=100", "sampler.burn_in=20", "at={x:1.5}"),
        *("scenarios=[bust.csv]", "out=out"),
    )
    assert all(f"{stage}: log-likelihood" in printed for stage in ("mle", "bayes", "entropy"))
    assert list(read("rates").index.unique()) == ["mle", "bayes", "entropy"]
    along = read("pd_scenarios").query("date == '2030-12'")
    np.testing.assert_allclose(along["pd"], read("pd").loc[1])
    intercept, slope = (
        read("coefficients").loc[term, "rate"].iloc[0] for term in ("intercept", "x")
    )
    assert read("generator").loc["A", "B"] == pytest.approx(intercept + 1.5 * slope)


def test_a_regional_scenario_is_not_read_as_its_first_region(refused):
    rows = [(f"2030-{month:02d}", r, x) for month in (1, 2, 3) for r, x in (("e", 0), ("w", 1))]
    pd.DataFrame(rows, columns=["date", "region", "x"]).to_csv("two.csv", index=False)
    given = "data.path=history.csv", "covariates=[x]", "macro.region_column=region"
    assert "a series for each region" in refused(
        "generator", *given, "scenarios=[two.csv]", "out=out"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "needs one of counts"),
        ("counts=counts.csv matrix=matrix.csv", "needs one of counts"),
        ("counts=counts.csv method=em", "method=em: choose from mle"),
        ("counts=counts.csv covariates=[x]", "need an event history"),
        ("counts=counts.csv targets=matrix.csv", "takes no targets"),
        ("counts=counts.csv prior.shape=0", "prior.shape=0.0 must be above 0"),
        ("counts=matrix.csv method=mle", "holds probabilities"),
        ("matrix=matrix.csv method=entropy", "Give targets=FILE"),
        ("data.path=history.csv method=diagonal", "repairs a matrix"),
        ("data.path=history.csv covariates=[x] at.x=4", "x=4 is outside -1 to 1"),
        ("data.path=history.csv covariates=[x] ranges.x=4", "must be [low,high]"),
    ],
)
def test_bad_settings_are_refused_without_a_result(refused, tmp_path, arguments, message):
    assert message in refused("generator", *arguments.split(), "out=out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "call",
    [
        "generator matrix=matrix.csv level=0.5",
        "generator counts=counts.csv sampler.seed=1",
        "generator data.path=history.csv years=2",
        "project matrix=matrix.csv principal=5",
        "estimate data.path=history.csv prior_weight=2",
    ],
)
def test_the_audit_lists_the_warnings_of_each_classical_command(cli, refused, tmp_path, call):
    strict = *call.split(), "strict=true", "out=out"
    assert "unused_setting" in refused(*strict)
    assert not (tmp_path / "out").exists()
    cli(*strict, "accept=[unused_setting]")
    (found,) = json.loads((tmp_path / "out/audit.json").read_bytes())["diagnostics"]
    assert (found["code"], found["accepted"]) == ("unused_setting", True)
