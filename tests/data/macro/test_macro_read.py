from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from coded import warns
from numpy.testing import assert_allclose, assert_array_equal
from omegaconf import OmegaConf

from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import Category, Panel
from rollcast.data.macro.read import economy_of, read_series
from rollcast.data.macro.series import macro_frame
from rollcast.data.macro.settings import MacroSettings
from rollcast.diagnostics import deferred
from rollcast.errors import InputError
from rollcast.states import LOAN_STATES

pytestmark = pytest.mark.filterwarnings("error")

JAN_2020 = 12 * 2020
FEDERAL = """\
Scenario Name,Date,Real GDP growth,Nominal GDP growth,Real disposable income growth,\
Unemployment rate,Mortgage rate,Prime rate,House Price Index (Level)
Actual,2020 Q1,1.5,3,2,4.0,3.5,4.4,200
Actual,2020 Q2,-8,-9,2,9.0,3.2,3.3,204
"""


@pytest.fixture
def read(tmp_path):
    def read_files(text=None, files=None, **settings):
        for name, content in (files or {"macro.csv": text}).items():
            (tmp_path / name).write_text(content)
        return read_series(tmp_path, MacroSettings(**settings))

    return read_files


def monthly(**columns):
    length = len(next(iter(columns.values())))
    return pd.DataFrame({"date": pd.period_range("2020-01", periods=length, freq="M"), **columns})


def by_date(macro, name):
    return macro_frame(macro).set_index("date")[name].dropna().to_dict()


def test_settings_fit_omegaconf():
    config = OmegaConf.merge(OmegaConf.structured(MacroSettings), {"signs": {"vix": 1}})
    assert OmegaConf.to_object(config).signs["hpi"] == -1


def test_the_federal_reserve_file_gives_four_held_series(read):
    macro = read(FEDERAL)
    assert macro.names == ("unemployment", "hpi", "mortgage_rate", "gdp_growth")
    assert (macro.start, macro.indices) == (JAN_2020 + 2, ("hpi",))
    assert macro.series("unemployment")[0].tolist() == [4, 4, 4, 9, 9, 9]
    assert read(FEDERAL, extra=["Prime rate"]).names[-1] == "prime_rate"
    assert read(FEDERAL, columns={"prime": "prime rate"}).series("prime")[0, 0] == 4.4
    swapped = read(FEDERAL, columns={"gdp_growth": "Nominal GDP growth"})
    assert swapped.series("gdp_growth")[0, 0] == 3


def test_a_folder_of_fred_downloads(read):
    macro = read(
        files={
            "u.csv": "observation_date,UNRATE\n2020-01-01,4\n2020-02-01,\n2020-03-01,5\n",
            "m.csv": "DATE,MORTGAGE30US\n2020-01-02,3\n2020-01-09,.\n2020-01-16,4\n2020-02-06,5\n",
            "g.csv": "DATE,GDPC1\n2019-10-01,20000\n2020-01-01,20200\n",
            "h.csv": "DATE,USSTHPI\n2018-01-01,400\n2019-01-01,420\n",
        }
    )
    assert by_date(macro, "unemployment") == {"2020-01": 4, "2020-02": 4, "2020-03": 5}
    assert by_date(macro, "mortgage_rate") == {"2020-01": 3.5, "2020-02": 5}
    growth = dict.fromkeys(["2020-03", "2020-04", "2020-05"], 100 * (1.01**4 - 1))
    assert by_date(macro, "gdp_growth") == pytest.approx(growth)
    prices = by_date(macro, "hpi")
    assert (min(prices), prices["2019-11"], prices["2019-12"]) == ("2018-12", 400, 420)
    assert any("missing for 2020-02" in note for note in macro.notes)


@pytest.mark.parametrize(
    "dates",
    [
        ("date", "2020-01-01", "2020-04-01"),
        ("Date", "31/03/2020", "30/06/2020"),
        ("month", "2020-03", "2020-06"),
        ("Year,Quarter", "2020,1", "2020,Q2"),
        ("year,month", "2020,3", "2020,6"),
    ],
)
def test_a_quarter_applies_from_its_last_month_however_it_is_dated(read, dates):
    macro = read("{},unemployment\n{},4\n{},9\n".format(*dates))
    assert (macro.start, macro.values.ravel().tolist()) == (JAN_2020 + 2, [4, 4, 4, 9, 9, 9])


def test_row_order_repeats_and_file_splitting_change_nothing(read):
    frame = monthly(unemployment=np.arange(4.0, 10), spread=np.arange(6.0) % 4)
    parts = {"a.csv": frame[2:][::-1], "b.csv": frame[:3][["spread", "date", "unemployment"]]}
    split = read(files={name: part.to_csv() for name, part in parts.items()})
    assert_array_equal(split.values, read_series(frame).values)


def test_a_lag_delays_each_series():
    frame = monthly(unemployment=[4, 5], hpi=[100, 101])
    macro = read_series(frame, MacroSettings(lag=1, lags={"hpi": 2}))
    assert by_date(macro, "unemployment") == {"2020-02": 4, "2020-03": 5}
    assert by_date(macro, "hpi") == {"2020-03": 100, "2020-04": 101}


def test_regional_series_share_the_national_ones(read):
    files = {
        "CAUR.csv": "DATE,CAUR\n2020-01-01,6\n",
        "TXUR.csv": "DATE,TXUR\n2020-01-01,4\n",
        "prices.csv": "date,State,hpi\n2020-01,TX,150\n2020-01,CA,300\n",
        "rate.csv": "date,mortgage_rate\n2020-01,3\n",
    }
    macro = read(files=files, region_column="property_state")
    assert (macro.regions, macro.region_column) == (("CA", "TX"), "property_state")
    assert macro.values[:, 0].tolist() == [[6, 300, 3], [4, 150, 3]]


def test_numbered_periods_follow_the_loans_calendar():
    panel = replace(panel_with(3), calendar=Calendar(3, numbered=True))
    _, macro = economy_of(panel, pd.DataFrame({"time": [1, 2], "unemployment": [4, 5]}))
    assert (macro.start, macro.values.ravel().tolist()) == (3, [4, 4, 4, 5, 5, 5])


def test_labels_are_no_variables():
    frame = monthly(unemployment=[4, 5], simulated=[1, 1], year=[2020, 2020], source=["a", "b"])
    assert read_series(frame).names == ("unemployment",)


def test_a_level_of_the_users_is_an_index_and_a_drift_is_warned_of():
    trend = np.arange(24.0)
    with warns("macro_index_assumed", "wages was taken for an index"):
        assert read_series(monthly(wages=900 + trend)).indices == ("wages",)
    with warns("macro_drift", "calendar"):
        assert read_series(monthly(debt=trend)).indices == ()
    settled = MacroSettings(indices=["debt"], rates=["wages"])
    assert read_series(monthly(wages=900 + trend, debt=1 + trend), settled).indices == ("debt",)


def test_fractions_become_percent_with_a_warning():
    frame = monthly(unemployment=[0.04, 0.05], gdp_growth=[0.02, -0.01])
    with warns("macro_fractions", "multiplied by 100"):
        assert_allclose(read_series(frame).values[0], [[4, 2], [5, -1]])
    as_written = MacroSettings(rates=["unemployment", "gdp_growth"])
    assert read_series(frame, as_written).values[0, 0].tolist() == [0.04, 0.02]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("date,hpi\n2020-01,99\n2020-02,99\n2020-05,99\n", {}, "no hpi for 2020-03 to 2020-04"),
        ("date,hpi\n2020Q1,99\n2020Q3,99\n2020Q4,99\n", {}, "no hpi for 2020-06"),
        ("date,hpi\n2020Q1,99\n2020Q3,99\n", {}, "no hpi for 2020-06"),
        ("date,hpi\n2020-01,99\n2020-01,98\n", {}, "line 2 and .*line 3 give hpi as 99 and 98"),
        ("date,hpi\n2020-01,2.5\n2020-02,-1\n", {}, "line 3: hpi is -1, but an index"),
        ("date,hpi\n2020-01,300\n2020-02,100\n", {}, "line 3: hpi is 100, after 300"),
        ("date,vix\n2020-01,20\n2020-02,high\n", {}, "line 3: vix is 'high'"),
        ("date,UNRATE\n2020-01,4\n2020-02,0.05\n", {}, "line 3: UNRATE is 0.05"),
        ("date,gdp_growth\n2020-01,0.02\n", {}, "may be a fraction"),
        ("date,hpi,USSTHPI\n2020-01,99,400\n", {}, "both give hpi"),
        ("when,hpi\n2020-01,99\n", {}, "macro.columns.date"),
        ("date,comment\n2020-01,fine\n", {}, "no column of numbers"),
        ("time,hpi\n1,99\n", {}, "period numbers .* and the loans in dates"),
        ("date,hpi\n2020-01,99\n", {"columns": {"unemployment": "uer"}}, "names uer"),
        ("date,hpi\n2020-01,99\n", {"lags": {"hip": 1}}, "macro.lags names hip"),
        ("date,hpi\n2020-01,99\n", {"lag": -1}, "macro.lag=-1"),
        ("date,hpi\n2020-01,99\n", {"region_column": "zone"}, "no series by region"),
    ],
)
def test_bad_tables_are_refused(read, text, settings, message):
    with pytest.raises(InputError, match=message):
        read(text, **settings)


def panel_with(step=1, **numeric):
    """Loans a and b, in regions N and S, over three periods."""
    month = np.tile(JAN_2020 + step * np.arange(1, 4, dtype=np.int32) - 1, 2)
    state = np.zeros(6, np.int8)
    return Panel(
        LOAN_STATES,
        pa.array(["a", "b"]),
        np.array([0, 3, 6]),
        month,
        state,
        state > 0,
        {name: np.array(values, np.float32) for name, values in numeric.items()},
        {"zone": Category(np.repeat([0, 1], 3), ("N", "S"))},
        Calendar(step),
    )


def test_macro_columns_are_lifted_out_of_a_quarterly_panel():
    panel = panel_with(3, uer=[4.7, 5, 6, 4.7, 5, np.nan], hpi=[100, 101, 102] * 2, ltv=range(6))
    with deferred() as notes:
        rest, macro = economy_of(panel, None, MacroSettings(columns={"unemployment": "uer"}))
    assert list(rest.numeric) == ["ltv"]
    assert (macro.start, macro.calendar) == (JAN_2020 + 2, Calendar(3))
    assert macro.series("unemployment")[0].tolist() == [4.7] * 3 + [5] * 3 + [6] * 3
    assert "uer, hpi were read as macro series" in notes[0].text
    assert "uer" in panel.numeric


def test_a_column_that_differs_between_loans_is_regional_or_no_macro_series():
    panel = panel_with(unemployment=[4, 5, 6, 7, 8, 9])
    _, macro = economy_of(panel, None, MacroSettings(region_column="zone"))
    assert macro.series("unemployment").tolist() == [[4, 5, 6], [7, 8, 9]]
    with warns("macro_as_loan_feature", "stays a loan feature"):
        assert economy_of(panel, None) == (panel, None)
    with pytest.raises(InputError, match="differs between loans in 2020-01"):
        economy_of(panel, None, MacroSettings(extra=["unemployment"]))


def test_a_macro_table_replaces_the_panels_columns():
    panel = panel_with(unemployment=[4, 5, 6] * 2)
    rest, macro = economy_of(panel, monthly(unemployment=[7, 8, 9]))
    assert not rest.numeric
    assert macro.values.ravel().tolist() == [7, 8, 9]
