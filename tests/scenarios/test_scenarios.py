import numpy as np
import pandas as pd
import pytest
from coded import warns
from numpy.testing import assert_allclose, assert_array_equal

from rollcast.data.macro.read import read_series
from rollcast.data.macro.settings import MacroSettings
from rollcast.errors import InputError
from rollcast.scenarios.paths import Scenario, build_scenarios, hybrid, range_warnings

pytestmark = pytest.mark.filterwarnings("error")

DEC_2020 = 12 * 2020 + 11
MEANS = {"unemployment": 5.0, "hpi": 0.0}


def table(first, freq="M", **columns):
    periods = max(len(values) for values in columns.values() if isinstance(values, list))
    dates = pd.period_range(first, periods=periods, freq=freq).astype(str)
    return pd.DataFrame({"date": dates, **columns})


HISTORY = read_series(table("2019-01", unemployment=[5.0] * 24, hpi=200))
QUARTERS = read_series(table("2020Q1", "Q", unemployment=[4, 5, 6, 7], hpi=[194, 196, 198, 200]))
SEVERE = table("2021Q1", "Q", unemployment=[8, 9], hpi=[190, 171])


def build(history=HISTORY, as_of=DEC_2020, **options):
    return build_scenarios(history, as_of, as_of + 60, MEANS, **options)


def one(frame, *arguments, **options):
    return build(*arguments, scenarios={"s": frame}, **options)[0]


def ahead(scenario, name, months, as_of=DEC_2020, region=0):
    macro = scenario.macro
    return macro.between(as_of + 1, as_of + months)[region, :, macro.names.index(name)]


def test_the_baseline_says_when_it_uses_realised_values():
    (baseline,) = build(QUARTERS, DEC_2020 - 3)
    assert (baseline.name, baseline.weight, baseline.macro.end) == ("baseline", 1, DEC_2020 + 57)
    assert not np.isnan(baseline.macro.values).any()
    assert ahead(baseline, "unemployment", 3, DEC_2020 - 3).tolist() == [6, 6, 7]
    assert ["Realised" in note for note in baseline.notes] == [True, False]
    assert not any("Realised" in note for note in build(QUARTERS)[0].notes)


def test_the_history_must_reach_as_of_but_for_one_month():
    assert "Carried forward to 2021-01" in build(as_of=DEC_2020 + 1)[0].notes[0]
    with pytest.raises(InputError, match="2021-01 to 2021-03"):
        build(as_of=DEC_2020 + 3)


def test_a_run_without_macro_data_has_only_a_baseline():
    assert build(None) == [Scenario("baseline", 1.0, None)]
    with pytest.raises(InputError, match="without macro data"):
        one(SEVERE, None)


def test_files_are_named_by_stem_and_need_not_be_saved_like_the_history(tmp_path):
    paths = [tmp_path / "mild.v2.csv", tmp_path / "severe.csv.gz"]
    for path in paths:
        SEVERE.to_csv(path, index=False)
    settings = MacroSettings(date_format="%d/%m/%Y", columns={"hpi": "prices"})
    built = build(scenarios=paths, weights=[0.7, 0.3], settings=settings)
    assert [(s.name, s.weight) for s in built] == [("mild.v2", 0.7), ("severe", 0.3)]
    with pytest.raises(InputError, match="Two scenarios are called 'severe'"):
        build(scenarios=paths[1:] * 2)


def test_a_quarterly_scenario_applies_from_each_quarters_end_and_then_reverts():
    path = ahead(one(SEVERE, QUARTERS), "unemployment", 32)
    assert path[:8].tolist() == [7, 7, 8, 8, 8, 9, 9, 9]
    assert_allclose(path[[19, 31]], [7, 5])


@pytest.mark.parametrize("as_of", range(DEC_2020 - 2, DEC_2020 + 5))
def test_any_month_of_a_quarter_can_be_as_of(as_of):
    macro = one(SEVERE, QUARTERS, as_of).macro
    at_as_of = 6 if as_of < DEC_2020 else 7  # December's value is later news before then
    assert macro.between(DEC_2020, DEC_2020 + 6)[0, :, 0].tolist() == [at_as_of] * 3 + [8, 8, 8, 9]


def test_a_scenario_replaces_the_history_after_as_of_and_none_before():
    scenario = one(table("2020-01", unemployment=[9] * 9, hpi=200), as_of=DEC_2020 - 6)
    assert scenario.macro.between(DEC_2020 - 7, DEC_2020 - 4)[0, :, 0].tolist() == [5, 5, 9, 9]
    assert ahead(scenario, "unemployment", 1)[0] == pytest.approx(9 - 4 * 4 / 24)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (table("2021-02", unemployment=[6, 6], hpi=200), "nothing covers 2021-01.*redate=true"),
        (table("2021Q2", "Q", unemployment=[6, 6], hpi=200), "covers 2021-01 to 2021-03"),
        (table("2020-01", unemployment=[6, 6], hpi=200), "no unemployment after 2020-12"),
        (table("2021-01", unemployment=[6, 6]), "scenario s has no hpi"),
        (table("2021-01", unemployment=[6, 6], hpi=100), "another base"),
        (table("2020-12", unemployment=[6, 6], hpi=160), r"another base.*Multiply it by 1\.25"),
    ],
)
def test_a_scenario_that_does_not_continue_the_history_is_refused(frame, message):
    with pytest.raises(InputError, match=message):
        one(frame)


def test_a_steep_first_move_is_doubted_unless_the_base_is_shown():
    with warns("scenario_jump", "-25%"):
        one(table("2021-01", unemployment=6, hpi=[150, 150]))
    assert ahead(one(table("2020-12", unemployment=6, hpi=[200, 130])), "hpi", 1) == 130


def test_redating_keeps_the_first_quarters_fall():
    as_of = DEC_2020 - 8
    scenario = one(SEVERE, QUARTERS, as_of, redate=True)
    assert ahead(scenario, "unemployment", 6, as_of).tolist() == [4, 4, 8, 8, 8, 9]
    assert_allclose(ahead(scenario, "hpi", 6, as_of) / 194, [1, 1, 0.95, 0.95, 0.95, 0.855])
    assert any("re-dated 8 months earlier" in note for note in scenario.notes)


def test_redating_rebases_an_index_on_another_base():
    with warns("scenario_first_change_lost", "first period is lost"):
        scenario = one(table("2030-01", unemployment=6, hpi=[100, 90]), redate=True)
    assert ahead(scenario, "hpi", 2).tolist() == [200, 180]
    in_place = one(table("2020-12", unemployment=6, hpi=[100, 90]), redate=True)
    assert ahead(in_place, "hpi", 1) == 180


def test_a_publication_lag_delays_scenarios_and_shocks_too():
    settings = MacroSettings(lag=2)
    history = read_series(table("2020-10", unemployment=[4, 5, 6, 20], hpi=200), settings)
    scenario = one(table("2021-01", unemployment=[9, 9], hpi=200), history, settings=settings)
    assert ahead(scenario, "unemployment", 3).tolist() == [5, 6, 9]
    shock = {"unemployment": 1, "months": 1}
    shocked = build(history, shocks=shock, weights=[1, 0], settings=settings)[1]
    assert ahead(shocked, "unemployment", 3).tolist() == [5, 6, 21]


def regional(first, months):
    north = table(first, unemployment=[4] * months, hpi=100, region="N")
    return pd.concat([north, north.assign(unemployment=8, hpi=300, region="S")])


def test_a_national_scenario_moves_all_regions_alike():
    history = read_series(regional("2020-01", 12))
    scenario = one(table("2020-12", unemployment=[5, 7], hpi=[150, 135]), history)
    assert_allclose(scenario.macro.between(DEC_2020 + 1, DEC_2020 + 1)[:, 0], [[6, 90], [10, 270]])
    assert_array_equal(scenario.macro.between(history.start, DEC_2020), history.values)
    with warns("national_scenario", "average of the regions"):
        scenario = one(table("2021-01", unemployment=[7], hpi=190), history)
    assert_allclose(scenario.macro.between(DEC_2020 + 1, DEC_2020 + 1)[:, 0], [[5, 95], [9, 285]])


def test_a_regional_scenario_needs_every_region():
    history, frame = read_series(regional("2020-01", 12)), regional("2021-01", 2)
    assert ahead(one(frame.replace(8, 11), history), "unemployment", 1, region=1) == 11
    with pytest.raises(InputError, match="no rows for region S"):
        one(frame[frame["region"] == "N"], history)


def test_a_shock_builds_up_and_only_rates_return():
    shocks = {"recession": {"unemployment": "+3", "hpi": "-19%", "months": 12, "hold": 6}}
    baseline, recession = build(shocks=shocks, weights=[0.8, 0.2])
    assert (baseline.name, recession.name) == ("baseline", "recession")
    assert_allclose(ahead(recession, "unemployment", 42)[[3, 11, 17, 29, 41]], [6, 8, 8, 6.5, 5])
    assert_allclose(ahead(recession, "hpi", 60)[[5, 11, 59]], [180, 162, 162])
    assert_array_equal(recession.macro.between(HISTORY.start, DEC_2020), HISTORY.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shocks": {"gdp_growth": -2}}, "variables are unemployment, hpi"),
        ({"shocks": {"hpi": -0.2}}, "may be a fraction"),
        ({"shocks": {"hpi": -100}}, "cannot fall"),
        ({"shocks": {"unemployment": "3%"}}, "points for a rate"),
        ({"shocks": {"hpi": -5, "months": 0}}, "1 or more"),
        ({"shocks": {"x": {"months": 3}}}, "changes no variable"),
        ({"shocks": {"baseline": {"hpi": -5}}}, "Two scenarios"),
        ({"shocks": {"hpi": -5}, "weights": [1]}, "each of baseline, shock"),
        ({"shocks": {"hpi": -5}, "weights": [70, 30]}, "add up to 100"),
        ({"shocks": {"hpi": -5}, "weights": [1.5, -0.5]}, "from 0 to 1"),
        ({"scenarios": [SEVERE]}, "needs a name"),
    ],
)
def test_bad_shocks_and_weights_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)


def test_weights_are_equal_by_default_and_that_is_said():
    with warns("equal_weights", "count equally"):
        assert [scenario.weight for scenario in build(shocks={"hpi": -5})] == [0.5, 0.5]


def test_only_paths_outside_the_training_range_are_warned_of():
    baseline, shocked = build(shocks={"unemployment": 3, "hpi": -20}, weights=[0.5, 0.5])
    training = HISTORY, HISTORY.names, HISTORY.start, DEC_2020, DEC_2020
    assert range_warnings(baseline, *training) == []
    jobs, prices = range_warnings(shocked, *training)
    assert "unemployment reaches 8 in 2021-12" in jobs
    assert "hpi growth (%) reaches -20 in 2021-12" in prices


def test_a_hybrid_takes_only_the_chosen_variables():
    base, shocked = (s.macro for s in build(shocks={"unemployment": 3, "hpi": -9}, weights=[1, 0]))
    mixed = hybrid(base, shocked, ["hpi"])
    assert_array_equal(mixed.series("hpi"), shocked.series("hpi"))
    assert_array_equal(mixed.series("unemployment"), base.series("unemployment"))
    assert_array_equal(hybrid(base, shocked, []).values, base.values)
