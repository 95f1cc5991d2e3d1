"""The measures of benchmarks/origins.py, on books small enough to work out by hand."""

import numpy as np
import origins
import pandas as pd
import pytest
import real_books
from origins_economy import FED_COLUMNS, by_region, known_at, without_pandemic
from origins_outcomes import STATES, Histories

import rollcast

LETTERS = {"p": "performing", "l": "dpd30", "D": "default", "P": "prepaid"}


def histories_of(*loans: str) -> Histories:
    """A letter for each month from 2010-01, and a space for a month without a row."""
    rows = [
        {"loan_id": loan, "date": f"2010-{month:02d}", "state": LETTERS[letter]}
        for loan, letters in enumerate(loans)
        for month, letter in enumerate(letters, 1)
        if letter != " "
    ]
    return Histories(pd.DataFrame(rows))


@pytest.fixture
def national():
    quarters = pd.period_range("2018Q1", "2021Q4", freq="Q")
    table = pd.DataFrame({"date": quarters.strftime("%Y Q%q")})
    steps = np.arange(len(table))
    hpi = 100 * 1.01**steps * np.where(quarters.year >= 2020, 1.3, 1)
    return table.assign(unemployment=4.0 + steps, hpi=hpi, mortgage_rate=4.0, gdp_growth=2.0)


def test_a_cohort_ends_at_the_horizon_an_exit_or_a_gap():
    histories = histories_of("pppppp", "ppD", "pp pD", " pppD")
    rows, ahead = histories.cohort("2010-01", 4)
    assert list(histories.loan_ids[rows]) == list("0000112")
    assert list(ahead) == [0, 1, 2, 3, 0, 1, 0]
    assert histories.events[rows].sum(0).tolist() == [1, 0]


def test_the_default_rate_allows_for_censoring():
    # A quarter default at once. Of the two that are seen in the next month, one does.
    rate = histories_of("pD", "pp", "ppD", "ppp").default_rate("2010-01", 2)
    assert rate == pytest.approx(1 / 4 + 3 / 4 * 1 / 2)


def test_curves_of_constant_hazards_give_their_log_loss_and_level():
    histories = histories_of("pppD", "pP")
    survival = 0.7 ** np.arange(1, 3)  # the curves end a month before the first loan does
    curve = pd.DataFrame(0.0, range(2), STATES).assign(
        month=[1, 2], performing=survival, default=(1 - survival) / 3, prepaid=(1 - survival) / 1.5
    )
    cohort = histories.cohort("2010-01", 3)
    hazards = histories.hazards(cohort, pd.concat(curve.assign(loan_id=n) for n in (0, 1)))
    np.testing.assert_allclose(hazards, [[0.1, 0.2]] * 4)
    expected = {"default": -np.log(0.1 * 0.9**3) / 2, "payoff": -np.log(0.2 * 0.8**3) / 2}
    assert histories.judge(cohort, hazards) == pytest.approx(expected | {"level": 0.4})
    with pytest.raises(ValueError, match="no forecast"):
        histories.judge(cohort, histories.hazards(cohort, curve.assign(loan_id=0)))


def test_the_held_economy_knows_nothing_of_the_pandemic(national):
    held = without_pandemic(national)
    pd.testing.assert_frame_equal(held[:8], national[:8])
    assert set(held["unemployment"][8:]) == {11}
    np.testing.assert_allclose(held["hpi"], 100 * 1.01 ** np.arange(16))


def test_a_quarter_is_known_only_from_its_last_month(national):
    assert known_at(national, "2019-02")["date"].iloc[-1] == "2018 Q4"
    assert known_at(national, "2019-03")["date"].iloc[-1] == "2019 Q1"


def test_a_region_without_series_follows_the_nation(national):
    texas = national[["date"]][4:].assign(region="TX", unemployment=3.0, hpi=50.0)
    table = by_region(national, texas, ["TX", "PR"]).set_index(["region", "date"])
    assert table.loc["TX", "2019 Q1"].tolist() == [3, 50, 4, 2]
    pd.testing.assert_frame_equal(table.loc["PR"], national[4:].set_index("date"))


def test_a_mortgage_exits_a_quarter_after_its_last_row(tmp_path):
    source = pd.DataFrame(
        {"id": [1, 1, 1, 2], "time": [38, 39, 39, 60], "status_time": [0, 1, 1, 2]}
    )
    source = source.assign(
        orig_time=30, mat_time=150, **dict.fromkeys(real_books.MORTGAGE_FEATURES, 1)
    )
    source.to_csv(tmp_path / "dcr.csv")
    assert real_books.mortgages(tmp_path)[["date", "state", "age"]].to_numpy().tolist() == [
        ["2009-06", "performing", 24],
        ["2009-09", "performing", 27],
        ["2009-12", "default", 30],
        ["2014-12", "performing", 90],
    ]


def test_the_typical_error_counts_too_high_and_too_low_alike():
    assert origins.typical_error(pd.Series([2, 0.5, 1])) == pytest.approx(4 ** (1 / 3))


def test_a_job_resumes_and_refuses_other_options(tmp_path, monkeypatch, capsys):
    book = rollcast.simulate(300, 0)
    simulated = origins.Book("Simulated", lambda _: book.loans, "mortgage", None, {"2012-12": 12})
    monkeypatch.setattr(origins, "BOOKS", {"simulated": simulated})
    quarterly = book.macro[book.macro["date"].str[-2:].astype(int) % 3 == 0]
    quarters = pd.PeriodIndex(quarterly["date"], freq="Q").strftime("%Y Q%q")
    headings = {name: heading for heading, name in FED_COLUMNS.items()}
    quarterly.assign(date=quarters).rename(columns=headings).to_csv(tmp_path / "history.csv")
    command = [str(tmp_path), str(tmp_path / "history.csv"), str(tmp_path), "--skip", "rivals"]
    command += ["trainer.max_epochs=1"]

    origins.main(command)
    printed = capsys.readouterr().out
    row = pd.read_csv(tmp_path / "default/simulated-2012-12/rows.csv").iloc[0]
    assert row["low"] < row["forecast"] < row["high"]
    assert row["level"] != row["level_unaided"]

    monkeypatch.setattr(rollcast, "score", None)
    origins.main([*command, "--plot", str(tmp_path / "outcomes.png")])
    assert capsys.readouterr().out == printed
    assert (tmp_path / "outcomes.png").exists()
    with pytest.raises(SystemExit, match="another --variant"):
        origins.main([*command, "--seed", "1"])
