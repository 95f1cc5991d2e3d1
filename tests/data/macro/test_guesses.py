import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coded import warns

import rollcast
from rollcast.data.macro.names import spelt_variable, subject_of
from rollcast.data.macro.read import economy_of
from rollcast.data.read import read_panel
from rollcast.run.migrations import pinned_by

HEADINGS = {
    "unemployment": "UNEMP_RATE",
    "hpi": "house_prices",
    "mortgage_rate": "MTG_RATE",
    "gdp_growth": "GDP_YOY",
}
QUICK = {"trainer": {"max_epochs": 1, "progress": False}, "challengers": []}
SPELLINGS = {
    "unemployment": "UNEMP_RATE,unemployment_pct,jobless rate,UnempRate,UK unemployment (%),UR",
    "hpi": "house_prices,HPI_INDEX,FHFA HPI,Home Price Index,Case-Shiller",
    "mortgage_rate": "MTG_RATE,30-year mortgage rate,mortgage_rate_30y,FRM30",
    "gdp_growth": "GDP_YOY,gdp_growth_pct,Real GDP (% y/y),RGDP_GR",
}


def read(settings=None, **columns):
    table = pd.DataFrame({"date": ["2020-01", "2020-02", "2020-03"], **columns})
    return rollcast.read_macro(table, macro_options=settings, accept=["macro_index_assumed"])


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_usual_spellings_are_known_by_their_words(name):
    assert {spelt_variable(heading) for heading in SPELLINGS[name].split(",")} == {name}


def test_changes_have_a_subject_but_are_not_the_variable():
    changes = {"HPI_YOY": "hpi", "d_unemp": "unemployment", "unemployment change": "unemployment"}
    changes |= {"GDP_QOQ": "gdp_growth", "nominal_gdp_growth": "gdp_growth", "real_hpi": "hpi"}
    assert {heading: subject_of(heading) for heading in changes} == changes
    assert not any(map(spelt_variable, changes))
    others = "debt_to_gdp gdp_deflator mortgage_default_rate employment_rate hpi_decline rate"
    assert not any(map(subject_of, [*others.split(), "EUR", "DUR", "INUR"]))


def test_a_guess_is_noted_and_can_be_overridden():
    series = read(UNEMP_RATE=[4, 5, 6], other=[7, 9, 8])
    assert series["unemp_rate"].tolist() == [4, 5, 6]
    assert "UNEMP_RATE was taken for unemployment" in series.attrs["notes"][0]
    chosen = read({"columns": {"unemployment": "other"}}, UNEMP_RATE=[4, 5, 6], other=[7, 9, 8])
    assert chosen.iloc[0, 1:].to_dict() == {"unemployment": 7, "unemp_rate": 4}
    assert "unemp_rate" in read({"columns": {"unemp_rate": "UNEMP_RATE"}}, UNEMP_RATE=[4, 5, 6])
    with pytest.raises(rollcast.InputError, match="names othr"):
        read({"columns": {"unemployment": "othr"}}, UNEMP_RATE=[4, 5, 6])


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("unemp", [0.4, -0.2, 0.1]),
        ("unemp_rate", [0.04, 0.05, 0.06]),
        ("unemployed", [6100, 6300, 6200]),
        ("house_prices", [4.5, 5.1, 4.8]),
        ("us_gdp", [21000, 21100, 21300]),
        ("gdp_yoy", [0.02, 0.03, 0.01]),
        ("mtg_rate", [450, 460, 440]),
    ],
)
def test_values_in_another_unit_deny_the_guess(heading, values):
    assert read(**{heading: values})[heading].tolist() == values


def test_two_columns_that_fit_are_neither_merged_nor_picked():
    with warns("macro_ambiguous", "jobless, UNEMP_RATE .* macro.columns.unemployment=jobless"):
        series = read(UNEMP_RATE=[4, 5, 6], jobless=[5, 6, 7])
    assert list(series) == ["date", "jobless", "unemp_rate"]
    assert read(UNRATE=[4, 5, 6], jobless=[5, 6, 7]).iloc[0, 1:].tolist() == [4, 5]
    for settings in {"ignore": ["jobless"]}, {"keep": ["unemp_rate"]}:
        series = read(settings, UNEMP_RATE=[4, 5, 6], jobless=[5, 6, 7])
        assert list(series) == ["date", "unemp_rate"]
        assert "UNEMP_RATE was taken for unemployment" in series.attrs["notes"][0]


@pytest.fixture(scope="module")
def book():
    return rollcast.simulate(150)


def scored(run, book, **options):
    return rollcast.score(run, book.loans, as_of="2015-12", horizon=12, explain=False, **options)


def test_loan_columns_are_not_guessed(book):
    panel = read_panel(book.loans.assign(MTG_RATE=4.5, UNEMP_RATE=5.0))
    assert economy_of(panel, None, guess=True) == (panel, None)


@pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")
def test_a_run_on_other_headings_is_the_same_run_and_answers_to_both_names(book, tmp_path):
    def trained(macro, name, **options):
        settings = {"lags": {name: 2}, "signs": {name: 1}}
        return rollcast.train(book.loans, macro, macro_options=settings, **QUICK, **options)

    own = book.macro.rename(columns=HEADINGS)
    plain, _ = trained(book.macro, "unemployment"), trained(own, "unemp_rate", out=tmp_path / "run")
    run, bust = rollcast.load(tmp_path / "run"), book.recession("2015-12")
    assert run.fingerprints()["weights"] == plain.fingerprints()["weights"]
    stress = {"shocks": {"unemployment": 3, "hpi": -20}, "response": {"gdp_growth": 0.9}}
    expected = scored(plain, book, scenarios={"bust": bust}, **stress).overview
    stress = {"shocks": {"unemp_rate": 3, "house_prices": -20}, "response": {"gdp_yoy": 0.9}}
    for names in HEADINGS, {}, {"unemployment": "jobless rate"}:
        tables = {"scenarios": {"bust": bust.rename(columns=names)}}
        found = scored(run, book, macro=book.macro.rename(columns=names), **tables, **stress)
        pd.testing.assert_frame_equal(found.overview, expected)
    assert trained(own, "unemp_rate", init=run).macro.names == plain.macro.names


def test_changes_get_a_direction_and_other_drivers_a_warning(book):
    wave = np.sin(np.arange(len(book.macro)) / 9)
    macro = book.macro.rename(columns=HEADINGS)
    macro = macro.assign(HPI_YOY=5 * wave, UNEMP_CHG=-wave, vix=20 + wave, oil=wave, fx=wave**3)
    settings = {"signs": {"oil": 0, "unemp_rate": 0, "unemp_chg": 1}}
    with warns("macro_without_direction", "for fx, vix, so.* macro.signs.fx=0 macro.signs.vix=0"):
        run = rollcast.train(book.loans, macro, macro_options=settings, **QUICK)
    signs = {driver.variable: driver.sign for driver in run.model.features.drivers if driver.sign}
    assert signs == {"hpi": -1, "gdp_growth": -1, "hpi_yoy": -1, "unemp_chg": 1}


@pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")
def test_a_run_from_before_the_guesses_keeps_its_names(book, tmp_path):
    own = book.macro.rename(columns=HEADINGS)
    apart = {"columns": {heading.lower(): heading for heading in HEADINGS.values()}}
    run = rollcast.train(book.loans, own, macro_options=apart, **QUICK)
    tables = {"macro": own, "scenarios": {"a": book.recession("2015-12").rename(columns=HEADINGS)}}
    expected = scored(run, book, **tables)
    macro = replace(run.settings.macro, columns={})
    found = scored(replace(run, settings=replace(run.settings, macro=macro)), book, **tables)
    assert "unemp_rate" in found.paths
    pd.testing.assert_frame_equal(found.overview, expected.overview, check_exact=True)
    assert not pinned_by(json.dumps({"init": None}).encode()).guesses_macro
