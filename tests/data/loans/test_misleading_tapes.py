"""Tapes that an honest lender could send. Each is warned of, and its remedy gives the truth."""

import numpy as np
import pandas as pd
import pytest
from tapes import LAST, diagnosed, is_exit, remedy, tape, warned

import rollcast
from rollcast.data.loans.settings import DataSettings
from rollcast.states import warn_of_guessed_days

STAGES = {"performing": "Stage 1", "dpd30": "Stage 2", "dpd60": "Stage 2", "dpd90": "Stage 3"}
DAYS = {"performing": 0, "dpd30": 35, "dpd60": 65, "dpd90": 95}


def read(loans, **data):
    return warned(rollcast.read_loans, loans, data=data)


def defaults(loans):
    return loans.loc[loans["state"] == "default", "loan_id"].nunique()


def test_a_status_that_leaves_arrears_to_another_column():
    true = tape()
    days = true["state"].map(DAYS)
    loans = true.assign(state=true["state"].where(is_exit(true), "Current"), dpd=days)
    assert "data.columns.days_past_due=dpd data.columns.state=null" in read(loans)[1]
    mended, text = read(loans, columns={"days_past_due": "dpd", "exit": "state"})
    assert (mended["state"] == "dpd90").sum() == (days == 95).sum()
    assert text == read(true.assign(dpd=days))[1] == ""


@pytest.mark.parametrize("setting", ["vanished", "repaid"])
def test_stages_without_a_default(setting):
    true = tape()
    loans = true.assign(state=true["state"].map(STAGES).fillna("Closed"))
    loans = loans[~is_exit(true)] if setting == "vanished" else loans
    text = warned(rollcast.inspect, loans)[1]
    assert "No state is the default" in text
    assert defaults(read(loans, **remedy(text, setting))[0]) == defaults(true)


@pytest.mark.parametrize("left", [0.01, np.nan])
def test_write_offs_that_linger_with_pennies(left):
    true = tape()
    lost = true["state"] == "default"
    loans = true.assign(
        state=true["state"].mask(lost, "performing"), balance=true["balance"].mask(lost, left)
    )
    assert defaults(read(loans, **remedy(read(loans)[1], "zero_balance"))[0]) == defaults(true)


def test_purged_defaults_beside_payoffs():
    loans = rollcast.simulate(2000).loans.astype({"date": str})
    purged = loans.loc[(loans["state"] == "default") & (loans["date"] < "2011-01"), "loan_id"]
    assert "No loan defaults before 2011" in read(loans[~loans["loan_id"].isin(purged)])[1]


def test_debts_with_either_sign():
    loans = tape()
    sign = np.where(loans["loan_id"].str.endswith(("1", "2", "3")), -1, 1)
    assert (
        "negative for 29% of the amounts" in read(loans.assign(balance=loans["balance"] * sign))[1]
    )
    in_credit = loans["balance"].where(sign > 0, -3.0)
    assert "negative" not in read(loans.assign(balance=in_credit))[1]


def test_quarterly_snapshots_with_exits_in_their_own_month():
    true = tape(600).query("date >= '2020-03'")
    loans = true[is_exit(true) | true["date"].str.endswith(("03", "06", "09", "12"))]
    assert "data.period=3" in read(loans)[1]
    assert defaults(read(loans, period=3)[0]) == defaults(true)


def test_a_blank_that_means_current():
    true = tape()
    loans = true.assign(state=true["state"].replace("performing", None))
    mended, text = read(loans, **remedy(read(loans)[1], "codes"))
    assert text == ""
    pd.testing.assert_frame_equal(mended, read(true)[0])


@pytest.mark.parametrize(("code", "setting"), [("prepaid", "repaid"), ("sold", "censored")])
def test_outcomes_apply_to_an_exit_after_the_last_row(code, setting):
    true = tape()
    ends = true[is_exit(true)].set_index("loan_id")["state"].replace("default", code)
    loans = true[~is_exit(true)].assign(exit=lambda rows: rows["loan_id"].map(ends))
    mended, _ = read(loans, exit_at="after_last_row", **{setting: {"dpd90": "default"}})
    assert defaults(mended) == defaults(true)


def test_vanishing_is_neither_a_stray_date_nor_a_blank_status():
    true, vanished = tape(), {"dpd90": "default", "any": "prepaid"}
    loans = true[~is_exit(true)]
    stray = pd.concat([loans, loans.tail(1).assign(date="2022-06")])
    assert "end at once in 2021-07" in read(stray, vanished=vanished)[1]
    blank = loans.assign(state=loans["state"].mask(loans["date"] == LAST))
    assert is_exit(read(blank, vanished=vanished)[0]).sum() == is_exit(true).sum()


def test_confirming_a_guess_changes_no_state():
    months = ["2020-01", "2020-02", "2020-03", "2020-04"]
    loans = pd.DataFrame({"loan_id": 1, "date": months, "days_past_due": [0, 10, 25, 55]})
    states = ["current", "1-30", "31-60", "default"]
    for days in ({}, {"1-30": 30}):
        found = read(loans, states=states, days_late=days)[0]["state"].tolist()
        assert found == ["current", "1-30", "1-30", "31-60"]


@pytest.mark.parametrize(
    ("names", "days", "is_guess"),
    [
        (["12-month ECL", "Lifetime ECL", "Lifetime ECL impaired"], [0, 30, 90], False),
        (["Stage I", "Stage II", "Stage III"], [0, 30, 90], False),
        (["0 days", "up to 60 days", "up to 90 days"], [0, 30, 60], True),
        (["fine", "6 month plan"], [0, 180], True),
    ],
)
def test_names_with_misleading_numbers(names, days, is_guess):
    space = DataSettings(states=[*names, "default"]).space()
    assert list(space.days_late.values()) == days
    assert bool(diagnosed(warn_of_guessed_days, space, [], "")) == is_guess


def lifetimes(**more):
    columns = {
        "issue_date": "2020-01",
        "term": 36,
        "amount": [5, 8, 6],
        "balance": [0, 0, 2.5],
        "status": ["Fully Paid", "Charged Off", "Current"],
        "last_payment": ["2020-04", "2020-10", "2020-12"],
    }
    return pd.DataFrame(columns | more)


def lived(loans, **data):
    rows, text = read(loans, format="lifetimes", default_lag=5, as_of="2020-12", **data)
    return rows.groupby("loan_id", observed=True), text


def test_each_amount_of_a_lifetime_is_scaled_once():
    loans, text = lived(lifetimes(), scale={"amount": 1000, "balance": 1000})
    assert loans["balance"].first().tolist() == [5000, 8000, 6000]
    assert (loans["balance"].last().iloc[-1], text) == (2500, "")
    assert "different units" in lived(lifetimes(), scale={"amount": 1000})[1]


def test_a_loan_booked_ahead_does_not_backdate_the_file():
    ahead = lifetimes(issue_date="2021-01", last_payment=None).tail(1)
    loans, _ = lived(pd.concat([lifetimes(), ahead]))
    assert loans["state"].last().tolist() == ["prepaid", "default", "performing"]
    assert loans["balance"].last().iloc[-1] == 2.5
    stray = lifetimes(last_payment=["2020-04", "2020-10", "2021-12"])
    assert "holds dates up to 2021-12" in lived(stray)[1]


def test_a_default_that_was_later_repaid_is_a_default():
    last = lived(lifetimes(default_date=["2020-03", None, None]))[0].last().iloc[0]
    assert (last["date"], last["state"]) == ("2020-03", "default")


def test_lifetimes_of_closed_loans_only_or_with_terms_in_days():
    assert "no loan is open" in lived(pd.concat([lifetimes().head(2)] * 20))[1]
    assert "data.scale.term=0.03285" in lived(lifetimes(term=1096))[1]
    loans, _ = lived(lifetimes(term=1096), scale={"term": 0.03285})
    assert set(loans["remaining_term"].first()) == {36}


def test_a_code_among_months_late():
    loans = pd.DataFrame({"loan_id": [1], "as_of": "2020-10", "history": "0,1,2,3,99"})
    settings = {"format": "history", "order": "oldest_first"}
    mended, _ = read(loans, **settings, **remedy(read(loans, **settings)[1], "codes"))
    assert mended["state"].tolist() == ["performing", "dpd30", "dpd60", "dpd90", "default"]


def test_a_wide_file_shows_no_month_what_came_later():
    columns = {f"balance_2020-0{month}": [100 - month] for month in range(1, 5)}
    columns |= {f"state_2020-0{month}": "performing" for month in range(2, 5)}
    loans, text = read(pd.DataFrame({"loan_id": 1, **columns, "total_paid": 3, "last_fico": 500}))
    assert list(loans) == ["loan_id", "date", "state", "balance"]
    assert loans["balance"].tolist() == [98, 97, 96]
    assert "total_paid, last_fico" in text


def test_a_label_is_one_state_however_it_is_encoded():
    states = ["re\u0301gle\u0301", "r\xe9gl\xe9", "\uff44\uff45\uff46\uff41\uff55\uff4c\uff54"]
    loans = pd.DataFrame({"loan_id": 1, "date": ["2020-01", "2020-02", "2020-03"], "state": states})
    found = read(loans, codes={"R\xe9gl\xe9": "performing"})[0]["state"]
    assert found.tolist() == ["performing", "performing", "default"]
