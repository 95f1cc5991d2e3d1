"""FRED-MD and FRED-QD, and choosing series with macro.keep."""

import numpy as np
import pandas as pd
import pytest

import rollcast
from rollcast.data.macro.read import economy_of, read_scenario, read_series
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.read import read_panel
from rollcast.errors import InputError, RollcastWarning

pytestmark = pytest.mark.filterwarnings("error::rollcast.errors.RollcastWarning")

KEEP = {"keep": ["UNRATE", "S&P 500"]}
LOANS = pd.DataFrame({"loan_id": 1, "date": ["2020-01", "2020-02"], "state": "performing"})


@pytest.fixture
def monthly(tmp_path):
    """With over 100 series, of which the unwanted ones have a long gap."""
    lines = ["sasdate,UNRATE,S&P 500," + ",".join(f"X{n}" for n in range(120))]
    lines += ["Transform:,2,5" + ",1" * 120]
    for month in range(1, 13):
        others = "," if month in (3, 4) else ",1"
        lines += [f"{month}/1/2020,{4 + month / 10},{3000 + month}" + others * 120]
    (tmp_path / "md.csv").write_text("\n".join([*lines, "," * 122]), encoding="utf-8")
    return tmp_path / "md.csv"


def test_fred_md_is_read_from_a_file_or_a_frame(monthly):
    with pytest.raises(InputError, match=r"macro.keep=\[unemployment,s_p_500\]"):
        rollcast.read_macro(monthly)
    for source in (monthly, pd.read_csv(monthly)):
        macro = read_series(source, MacroSettings(**KEEP))
        assert (macro.names, macro.indices) == (("unemployment", "s_p_500"), ("s_p_500",))
        assert macro.start == 12 * 2020
        np.testing.assert_allclose(macro.series("unemployment")[0], 4 + np.arange(1, 13) / 10)


def test_fred_qd_is_dated_by_each_quarters_last_month(tmp_path):
    text = "sasdate,GDPC1,UNRATE|factors,0,1|transform,5,2|"
    text += "3/1/2020,100,4|6/1/2020,101,5|9/1/2020,101,6"
    (tmp_path / "qd.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
    table = rollcast.read_macro(tmp_path / "qd.csv").set_index("date")
    assert table.loc["2020-05", "unemployment"] == 4
    assert table.loc["2020-06"].tolist() == pytest.approx([5, 100 * (1.01**4 - 1)])


def test_later_tables_may_use_our_names_for_the_kept_series(monthly):
    settings = MacroSettings(**KEEP, ignore=["X1"])
    later = pd.DataFrame({"date": ["2021-01"], "unemployment": 9, "s_p_500": 2900, "other": 1})
    scenario, _ = read_scenario(later, "bust", settings, read_series(monthly, settings))
    for macro in (scenario, economy_of(read_panel(LOANS), later, settings)[1]):
        assert macro.values.tolist() == [[[9, 2900]]]


def test_keep_chooses_between_two_sources_of_one_variable():
    table = pd.DataFrame({"date": ["2020-01"], "UNRATE": 4, "UNRATENSA": 5})
    assert read_series(table, MacroSettings(keep=["UNRATENSA"])).values.item() == 5


@pytest.mark.parametrize("keep", [["UNRAT"], ["UNRATE", "UNRAT"]])
def test_a_mistyped_series_is_refused(monthly, keep):
    with pytest.raises(InputError, match=r"macro.keep.*UNRAT\b"):
        read_series(monthly, MacroSettings(keep=keep))


@pytest.mark.parametrize(
    "idle", [{"lags": {"X1": 2}}, {"ignore": ["typo"]}, {"revert_months": 3}, {"signs": {"hpi": 0}}]
)
def test_idle_macro_settings_warn(monthly, idle):
    with pytest.warns(RollcastWarning, match=f"macro.{next(iter(idle))}.* no effect"):
        rollcast.read_macro(monthly, macro_options=KEEP | idle)


def test_fresh_settings_without_macro_data_warn():
    with pytest.warns(RollcastWarning, match="macro.lag has no effect"):
        economy_of(read_panel(LOANS), None, MacroSettings(lag=2), fresh=True)


def test_a_generator_reads_only_its_covariates(monthly, cli, tmp_path):
    rates = pd.DataFrame([[-1, 1], [0, 0]], *[["A", "D"]] * 2)
    history = rollcast.Chain.from_generator(rates).simulate({"A": 300}, 1)
    history.assign(time=history["time"] + 2020).to_csv(tmp_path / "history.csv", index=False)
    files = f"data.path={tmp_path}/history.csv", f"macro.path={monthly}", f"scenarios={monthly}"
    cli("generator", *files, "exact=all", "covariates=[unemployment]", f"out={tmp_path}/out")
    along = pd.read_csv(tmp_path / "out/pd_scenarios.csv")
    assert along["pd"].iloc[-1] == pytest.approx((history["state"] == "D").sum() / 300, abs=0.02)
