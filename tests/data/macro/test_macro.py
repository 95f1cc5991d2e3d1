import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import Category, Panel
from rollcast.data.macro.extension import extend, long_run_means
from rollcast.data.macro.read import read_series
from rollcast.data.macro.regions import regions_of
from rollcast.data.macro.series import (
    Macro,
    macro_frame,
    macro_from_dict,
    macro_to_dict,
    require,
    select,
)
from rollcast.data.macro.splicing import splice
from rollcast.errors import InputError
from rollcast.states import LOAN_STATES

JAN_2000 = 12 * 2000
MEANS = {"unemployment": 5.0, "hpi": 0.002}


def economy(unemployment, hpi, start=JAN_2000):
    values = np.stack(np.broadcast_arrays(unemployment, hpi), axis=-1).astype(float)
    return Macro(start, ("unemployment", "hpi"), values[None], ("hpi",))


def rising(months, start=JAN_2000, base=100):
    return economy(6.0, base * np.exp(0.01 * (np.arange(months) + start - JAN_2000)), start)


def test_require_names_the_variable_and_its_missing_months():
    macro = rising(12)
    macro.values[0, 9:, 1] = np.nan
    require(macro, JAN_2000, JAN_2000 + 8)
    with pytest.raises(InputError, match="no hpi for 2000-10 to 2000-12"):
        require(macro, JAN_2000, JAN_2000 + 11)
    with pytest.raises(InputError, match="unemployment, hpi for 1999-11 to 1999-12"):
        require(macro, JAN_2000 - 2, JAN_2000)


def test_means_are_of_rates_and_of_growth_over_the_given_months_only():
    macro = economy([99, 4, 5, 9, 99], [1, 100, 90, 121, 1])
    means = long_run_means(macro, JAN_2000 + 1, JAN_2000 + 3)
    assert means == pytest.approx({"unemployment": 6, "hpi": np.log(1.1)})


def test_rates_and_growth_revert_linearly_and_the_level_does_not():
    path = extend(rising(12), JAN_2000 + 41, MEANS)
    assert_allclose(path.series("unemployment")[0, [11, 17, 23, 35, 41]], [6, 5.75, 5.5, 5, 5])
    growth = np.diff(np.log(path.series("hpi")[0]))
    assert_allclose(growth[[10, 22, 34, 40]], [0.01, 0.006, 0.002, 0.002])
    assert "24 months after 2000-12" in path.notes[0]
    assert extend(path, path.end, MEANS).notes == path.notes


def test_each_series_goes_on_from_its_own_end():
    macro = rising(12)
    macro.values[0, 6:, 0] = np.nan
    path = extend(macro, macro.end, MEANS, months=4)
    assert_allclose(path.series("unemployment")[0, 5:], [6, 5.75, 5.5, 5.25, 5, 5, 5])
    assert_array_equal(path.series("hpi"), macro.series("hpi"))


@pytest.mark.parametrize("step", [3, 12])
@pytest.mark.parametrize("months", [36, 37, 38])
def test_a_held_index_reverts_from_its_true_growth(step, months):
    stairs = economy(5.0, 100 * np.exp(0.01 * step * (np.arange(months) // step)))
    path = extend(stairs, stairs.end + 5, {"unemployment": 5, "hpi": 0.01})
    assert_allclose(np.diff(np.log(path.series("hpi")[0, -6:])), 0.01)


def test_a_fall_that_has_ended_is_not_carried_on():
    fallen = economy(5.0, [100] * 6 + [75] * 6)
    path = extend(fallen, fallen.end + 24, {"unemployment": 5, "hpi": 0})
    assert_allclose(path.series("hpi")[0, -1], 75)


def test_select_orders_variables_and_refuses_a_missing_one():
    assert select(rising(3), ["hpi", "unemployment"]).values[0, 0].tolist() == [100, 6]
    with pytest.raises(InputError, match="has no gdp_growth"):
        select(rising(3), ["gdp_growth"])


def test_a_newer_history_wins_and_decides_the_end():
    newer = replace(rising(6, JAN_2000 + 12), source="new.csv")
    newer.values[0, :, 0] = 9
    spliced = splice(rising(24), newer)
    assert (spliced.start, spliced.end) == (JAN_2000, JAN_2000 + 17)
    assert spliced.series("unemployment")[0].tolist() == [6] * 12 + [9] * 6


def test_another_base_is_linked_over_shared_months_and_refused_without():
    linked = splice(rising(24), rising(12, JAN_2000 + 20, base=300))
    assert_allclose(linked.series("hpi"), rising(32, base=300).series("hpi"))
    assert "base" in linked.notes[0]
    with pytest.raises(InputError, match="another base"):
        splice(rising(24), rising(12, JAN_2000 + 24, base=300))


def test_splice_carries_one_month_and_refuses_more():
    assert "2002-01" in splice(rising(24), rising(6, JAN_2000 + 25)).notes[0]
    with pytest.raises(InputError, match=r"hpi is missing for 2002-01 to 2002-02"):
        splice(*(select(m, ["hpi"]) for m in (rising(24), rising(6, JAN_2000 + 26))))


def regional():
    values = np.random.default_rng(0).uniform(90, 110, (2, 5, 2))
    values[1, :2, 0] = np.nan
    return replace(rising(5), values=values, regions=("06", "TX"), region_column="region")


def test_round_trip_through_strict_json_is_exact():
    macro = replace(regional(), calendar=Calendar(3, True), notes=("a note",))
    back = macro_from_dict(json.loads(json.dumps(macro_to_dict(macro), allow_nan=False)))
    assert_array_equal(back.values, macro.values)
    assert replace(back, values=None) == replace(macro, values=None)
    with pytest.raises(InputError, match="damaged"):
        macro_from_dict(macro_to_dict(macro) | {"names": ["hpi"]})


def test_the_frame_reads_back():
    macro = regional()
    macro.series("unemployment")[:] /= 20
    back = read_series(macro_frame(macro))
    assert (back.start, back.regions) == (macro.start, macro.regions)
    assert_array_equal(back.values, macro.values)


def two_loans(codes, labels):
    rows = np.zeros(4, np.int32)
    region = {"region": Category(np.array(codes), labels)}
    ids, offsets = pa.array(["a", "b"]), np.array([0, 2, 4])
    return Panel(LOAN_STATES, ids, offsets, rows, rows, rows > 0, {}, region)


def test_rows_find_their_regions():
    panel = two_loans([1, -1, 0, 0], ("6", "tx"))
    assert regions_of(regional(), panel).tolist() == [1, 1, 0, 0]
    assert regions_of(rising(3), panel).tolist() == [0] * 4
    with pytest.raises(InputError, match=r"region GU.*loan b"):
        regions_of(regional(), two_loans([1, 1, 0, 0], ("GU", "TX")))
    with pytest.raises(InputError, match="loan b has no region"):
        regions_of(regional(), two_loans([0, 0, -1, -1], ("TX",)))
