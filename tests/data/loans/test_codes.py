"""A spoilt tape's warning has the code that a scheduled job would accept."""

import pandas as pd
import pytest
from tapes import LAST, diagnosed, is_exit, tape

from rollcast.data.loans.checks import check_guessed_states
from rollcast.data.loans.read_options import ReadOptions, Schema
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import read_panel
from rollcast.diagnostics import deferred
from rollcast.states import found_states

QUARTERS = {"2021-04": "2020-11", "2021-05": "2021-02", LAST: "2021-05"}


def codes(function, *arguments):
    found = diagnosed(function, *arguments)
    assert all(diagnostic.remedy for diagnostic in found)
    return [diagnostic.code for diagnostic in found]


def without_exits(state):
    loans = tape()
    return loans[loans["state"] != state]


def numbered():
    loans = tape()
    return loans.assign(date=pd.factorize(loans["date"], sort=True)[0] + 1)


def mid_quarter():
    loans = tape().drop(columns="remaining_term")
    return loans[loans["date"].isin(QUARTERS)].replace({"date": QUARTERS})


def with_a_word():
    loans = tape()
    return loans.assign(score=["none yet", *map(str, loans["rate"][1:])])


@pytest.mark.parametrize(
    ("spoilt", "expected"),
    [
        (tape, []),
        (lambda: without_exits("prepaid"), ["vanished_loans", "no_repayments"]),
        (lambda: without_exits("default"), ["informative_censoring", "no_defaults"]),
        (lambda: tape().eval("balance = -balance"), ["negative_values"]),
        (lambda: tape().eval("rate = 100 * rate"), ["suspect_units"]),
        (lambda: tape().assign(reviewed="2019-05-17"), ["date_columns_left_out"]),
        (numbered, ["period_guessed"]),
        (mid_quarter, ["dates_within_period"]),
        (with_a_word, ["words_in_numbers"]),
    ],
)
def test_the_codes_of_a_panel(spoilt, expected):
    assert codes(read_panel, spoilt()) == expected


def test_only_signs_of_an_untrue_history_are_handed_on():
    loans = without_exits("default").assign(reviewed="2019-05-17")
    with deferred():
        audit = read_panel(loans).audit
    assert "holds dates" in audit.warnings[0]
    assert audit.history_warnings == audit.warnings[1:] != []


def test_a_default_that_was_chosen_by_elimination():
    loans = tape()
    loans = loans.assign(state=loans["state"].where(is_exit(loans), "good"))
    settings = DataSettings(states=["good", "bust", "prepaid"], absorbing=["bust", "prepaid"])
    panel = read_panel(loans.replace("default", "bust"), settings)
    assert codes(check_guessed_states, panel, settings) == ["default_state_guessed"]


def test_a_label_that_is_no_grade():
    assert codes(found_states, ["AAA", "BB+", "pending"]) == ["stray_grade"]


def test_a_file_with_two_dates_in_its_name(tmp_path):
    loans = tape()
    for month, sent in (("2021-05", "2021-07"), (LAST, "2021-08")):
        rows = loans[loans["date"] == month].drop(columns="date")
        rows.to_csv(tmp_path / f"tape_{month}_sent_{sent}.csv", index=False)
    assert "file_date_guessed" in codes(read_panel, tmp_path)


def test_a_loan_without_a_payment_history():
    loans = pd.DataFrame({"loan_id": ["a", "b"], "history": ["000", None]})
    settings = DataSettings(format="history", as_of=LAST, order="oldest_first")
    assert codes(read_panel, loans, settings) == ["empty_history"]


def test_lifetimes_without_an_outcome_are_scored_as_open():
    loans = pd.DataFrame({"loan_id": ["a"], "start": "2021-01"})
    settings, like = DataSettings(format="lifetimes", as_of=LAST), ReadOptions(Schema())
    assert codes(read_panel, loans, settings, like) == ["no_outcome_column"]
