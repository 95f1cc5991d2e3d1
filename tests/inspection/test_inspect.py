import html
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from tapes import LAST, counts, tape, warned

import rollcast
from rollcast.inspection import tables


def test_the_tables_equal_plain_counting(monkeypatch):
    monkeypatch.setattr(tables, "BLOCK_ROWS", 700)
    loans = rollcast.simulate(300).loans.astype({"state": str, "date": str})
    found, live = rollcast.inspect(loans), loans[loans["state"].str.match("perf|dpd")]
    assert found.warnings == []
    book = found.book.set_index("date")
    by_date = live.groupby("date")["balance"].agg(["size", "sum"])
    np.testing.assert_allclose(book.loc[by_date.index, ["loans", "balance"]], by_date)
    assert book["count_default"].sum() == (loans["state"] == "default").sum()
    assert book["new_loans"].sum() == found.endings["loans"].sum() == 300
    rolls = found.roll_rates.pivot(index="from", columns="to", values="moves")
    assert (rolls == counts(loans)[0].loc[rolls.index, rolls.columns]).all(axis=None)
    dti = found.columns.set_index("column").loc["dti"]
    expected = live["dti"].isna().mean(), *live["dti"].quantile([0, 0.5, 1]), 0
    assert dti[["blank", "least", "median", "most", "changes"]].tolist() == pytest.approx(expected)

    # The first year's loans that can be followed for five years need no allowance for censoring.
    made = loans.groupby("loan_id", observed=True)["date"].transform("first").str[:4]
    early = loans[(made == "2001") & (loans["age"] <= 60)]
    row = found.vintages.set_index(["vintage", "age"]).loc["2001", 60]
    assert row["loans"] == early["loan_id"].nunique()
    shares = [(early["state"] == name).sum() / row["loans"] for name in ("default", "prepaid")]
    assert row[["cumulative_default", "cumulative_prepayment"]].tolist() == pytest.approx(shares)
    assert min(shares) > 0


def test_a_vintage_allows_for_censoring_and_late_entry():
    histories = {
        "a": (0, ["current", "default"]),
        "b": (0, ["current", "current"]),
        "c": (0, ["current", "current", "prepaid"]),
        "d": (0, ["current", "current", "current"]),
        "e": (1, ["current", "default"]),
    }
    rows = [
        (loan, f"2020-0{first + n + 1}", state, first + n)
        for loan, (first, states) in histories.items()
        for n, state in enumerate(states)
    ]
    table = rollcast.inspect(
        pd.DataFrame(rows, columns=["loan_id", "date", "state", "age"])
    ).vintages
    assert table[["vintage", "age", "at_risk"]].to_numpy().tolist() == [
        ["2020Q1", 1, 4],
        ["2020Q1", 2, 3],
    ]
    assert table["cumulative_default"].tolist() == pytest.approx([1 / 4, 1 / 4 + 3 / 4 / 3])
    assert table["cumulative_prepayment"].tolist() == pytest.approx([0, 3 / 4 / 3])


def test_the_report_says_how_each_thing_was_read_with_warnings_on_top(cli, tmp_path):
    loans = tape().query("state != 'default'").replace({"state": {"dpd30": "30 DPD"}})
    loans = loans.rename(columns={"rate": "APR"}).assign(**{"lgd": 0.4, "<b>x</b>": "=1+1"})
    loans.to_csv(tmp_path / "loans.csv", index=False)
    printed = cli(
        "inspect", f"data.path={tmp_path}/loans.csv", "data.columns.rate=APR", f"out={tmp_path}"
    )
    assert "stopped in dpd90" in printed
    read_as = pd.read_csv(tmp_path / "columns.csv", index_col="column")["read_as"]
    assert read_as[["APR", "lgd", "<b>x</b>"]].tolist() == ["rate", "left out", "feature"]
    states = pd.read_csv(tmp_path / "states.csv", index_col="state")
    assert states.loc["dpd30", ["days_late", "written_as"]].tolist() == [30, "30 DPD"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>x</b>" not in page
    assert ",=1+1" not in (tmp_path / "columns.csv").read_text(encoding="utf-8")
    assert html.unescape(page).index("data.vanished") < page.index("How the columns were read")


def test_a_single_month_and_unknown_statuses_can_be_inspected(tmp_path):
    book = tape().query(f"date == '{LAST}'").replace({"state": {"dpd30": "Mahnung"}})
    found, text = warned(rollcast.inspect, book, out=tmp_path)
    assert "Training would stop" in text
    assert "Mahnung" in found.space.transient
    assert found.vintages.empty
    assert (tmp_path / "report.html").exists()


def test_inspecting_imports_no_torch(tmp_path):
    tape().to_csv(tmp_path / "loans.csv", index=False)
    code = "import sys; from rollcast.commands.main import main; main(); print(*sys.modules)"
    arguments = "inspect", f"data.path={tmp_path}/loans.csv", f"out={tmp_path}"
    modules = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True).split()
    assert "matplotlib" in modules
    assert "torch" not in modules
