import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from coded import warns

from rollcast import project
from rollcast.errors import RollcastWarning

MATRICES = Path(__file__).parents[2] / "data" / "matrices"


def read(path, levels=1):
    return pd.read_csv(path, index_col=list(range(levels)))


def hazard(chance):
    return pd.DataFrame([[1 - chance, chance]], ["live"], ["live", "default"])


@pytest.fixture
def loans(tmp_path):
    paths = ["A A B D", "B A A A", "A B B A", "B B NR B"]
    rows = [
        (n, f"2020-0{t}", state, 100 * t, "=$x$" if n % 2 else "_y")
        for n, path in enumerate(paths)
        for t, state in enumerate(path.split(), 1)
    ]
    columns = ["loan_id", "date", "state", "balance", "desk"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "loans.csv", index=False)
    return tmp_path / "loans.csv"


def test_project_gives_the_reference_figures(cli, tmp_path):
    printed = cli("project", f"matrix={MATRICES / 'loans.csv'}", f"out={tmp_path}")
    assert "10.243%" in printed
    months = read(tmp_path / "fundamental.csv").loc["performing"]
    assert months.tolist() == pytest.approx([14.265267, 0.813795, 0.375545, 0.258997], abs=1e-6)
    ends = {"default": 0.102433, "prepaid": 0.227324, "matured": 0.670243}
    for name in ("absorption.csv", "limit.csv"):
        found = read(tmp_path / name).loc["performing", list(ends)]
        assert found.to_dict() == pytest.approx(ends, abs=1e-6)
    curve = read(tmp_path / "pd.csv")["performing"]
    assert curve[[1, 12, 60]].tolist() == pytest.approx([0.002, 0.050843, 0.100402], abs=1e-6)
    assert "not unique" in printed
    assert not (tmp_path / "stationary.csv").exists()


@pytest.mark.renders
def test_dated_roll_rates_and_gains(cli, tmp_path):
    settings = "balances=[50000,10000,5000,1000] start=2025-12 horizon=5 principal=1000"
    rates = "interest={current:0.01,dpd30:0.02,dpd60:0.5}"
    matrix = f"matrix={MATRICES / 'roll_rates.csv'}"
    cli("project", matrix, *settings.split(), rates, f"out={tmp_path}")
    table = read(tmp_path / "roll_rates.csv")
    assert table.loc["2026-01"].tolist() == pytest.approx([52500, 5250, 5750, 2500])
    after_five = [54020.13, 2157.12, 2243.81, 7578.95]
    assert table.loc["2026-05"].tolist() == pytest.approx(after_five, abs=0.005)
    assert read(tmp_path / "gain.csv").loc[1].tolist() == pytest.approx([10, 20, 50])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"matrix", "pd", "roll_rates", "gain"}


def test_a_chain_with_no_absorbing_state(cli, tmp_path):
    cli("project", f"matrix={MATRICES / 'two_states.csv'}", f"out={tmp_path}")
    steps = read(tmp_path / "steps.csv", levels=2)
    assert steps.loc[2, "good"].tolist() == pytest.approx([0.9075, 0.0925])
    assert read(tmp_path / "stationary.csv")["share"].tolist() == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("settings", [{"payments": 1e4, "horizon": 10}, {"payments": [1e4] * 10}])
def test_expected_payments(settings):
    paid = project(hazard(0.2), **settings).payments.loc["live"]
    assert paid.tolist() == pytest.approx([100_000, 35_705.03, 40_002.31], abs=0.005)


def test_the_last_matrix_of_a_sequence_holds():
    result = project([hazard(0.5), hazard(0.1)], horizon=3)
    assert result.pds.conditional["live"].tolist() == pytest.approx([0.5, 0.1, 0.1])
    assert result.absorption.steps["live"] == pytest.approx(1 + 0.5 / 0.1)


def test_published_horizons_are_compared_and_not_chained():
    stack = pd.concat({1: hazard(0.1), 3: hazard(0.4)}, names=["horizon", "from"])
    result = project(stack, horizon=2)
    assert result.pds.cumulative["live"].tolist() == pytest.approx([0.1, 0.19])
    assert result.published.loc[3, "live"].tolist() == pytest.approx([0.4, 0.271])


def test_trapped_states_are_named_and_the_curves_remain():
    rows = [[0.7, 0.1, 0, 0.2], [0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0]]
    with warns("no_absorption", "reached from B, C"):
        result = project(pd.DataFrame(rows, list("ABC"), list("ABCD")))
    assert result.absorption is None
    assert result.limit.loc["A"].tolist() == pytest.approx([0, 1 / 6, 1 / 6, 2 / 3])
    assert result.pds.cumulative.loc[60, "A"] == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("horizon=0", "from 1 to"),
        ("default=lost", "Unknown state 'lost'"),
        ("interest=5", "write 5% as 0.05"),
        ("interest={AAA:0.02}", "leaves a state out"),
        ("balances=[1,2]", "needs 10 numbers"),
        ("balances={Z:1}", "names Z"),
        ("payments=soon", "plain numbers"),
        ("states=[A,B]", "has 11 states"),
    ],
)
def test_project_refuses_bad_settings(refused, tmp_path, setting, message):
    out = tmp_path / "out"
    assert message in refused(
        "project", f"matrix={MATRICES / 'ratings.csv'}", setting, f"out={out}"
    )
    assert not out.exists()


@pytest.mark.renders
def test_what_estimate_writes_can_be_projected(cli, loans, tmp_path):
    out = tmp_path / "out"
    printed = cli("estimate", f"data.path={loans}", "by=desk", "stayers=true", f"out={out}")
    assert "10 moves of 4 loans" in printed
    assert read(out / "counts.csv").to_numpy().tolist() == [[3, 2, 0], [2, 2, 1], [0, 0, 0]]
    assert json.loads((out / "tests.json").read_text())["stationarity"]["df"] == 2 + 4
    assert json.loads((out / "audit.json").read_text())["rows_read"] == 16
    for name in ("matrix.csv", "counts.csv"):
        assert project(out / name).pds.cumulative.loc[2].tolist() == pytest.approx([0.08, 0.28])
    with pytest.warns(RollcastWarning, match="cannot absorb"):
        assert project(out / "cohorts.csv").pds.cumulative.loc[3, "A"] == pytest.approx(0.375)
    desk = project(out / "segments.csv", reading={"pick": "_y"}, horizon=1).matrix
    assert desk.loc["B"].to_numpy() == pytest.approx(np.ones(3) / 3)
    assert "\n'=$x$," in (out / "segments.csv").read_text()


def test_estimate_takes_snapshots_of_events(cli, loans, tmp_path):
    settings = "data=events frequency=quarterly data.until=2020-06 weight=balance"
    cli("estimate", f"data.path={loans}", *settings.split(), f"out={tmp_path}")
    assert read(tmp_path / "amounts.csv")[:2].to_numpy().tolist() == [[300, 0, 0], [300, 0, 300]]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.forbidden=[[B,D]]", "from B to D"),
        ("by=branch", "has no column branch"),
        ("weight=desk", "holds text"),
        ("prior=-1", "0 or more"),
        ("level=95", "between 0 and 1"),
        ("frequency=weekly", "choose monthly"),
        ("frequency=yearly", "too short"),
        ("bins.balance=[1]", "neither by nor cross"),
        ("data.states=[A,D]", "'B'"),
    ],
)
def test_estimate_refuses_bad_settings(refused, loans, tmp_path, setting, message):
    assert message in refused("estimate", f"data.path={loans}", setting, f"out={tmp_path / 'out'}")
