import numpy as np
import pandas as pd
import pytest
from tapes import LAST, counts, quick_run, remedy, tape, warned

import rollcast

DAYS = {"performing": 0, "dpd30": 30, "dpd60": 60, "dpd90": 90, "default": 180}


def with_days(scale=1):
    loans = tape()
    state = loans.pop("state")
    exits = state.where(state == "prepaid")
    return loans.assign(days_past_due=scale * state.map(DAYS).fillna(0), exit=exits)


@pytest.mark.parametrize("factor", [30, -1])
def test_days_past_due_in_months_or_negative(factor):
    loans, truth = with_days(1 / factor), counts(tape())[0]
    assert f"data.scale.days_past_due={factor}" in counts(loans)[1]
    found, text = counts(loans, scale={"days_past_due": factor})
    pd.testing.assert_frame_equal(found, truth)
    assert text == ""


def test_a_code_among_the_days_past_due():
    loans = with_days()
    loans.loc[
        loans.query(f"date == '{LAST}' and days_past_due == 0 and balance > 0").index,
        "days_past_due",
    ] = 999
    found, text = counts(loans)
    assert found.loc["performing", "default"] > 0
    assert counts(loans, **remedy(text, "codes"))[0].loc["performing", "default"] == 0


@pytest.mark.parametrize(
    ("name", "factor"), [("balance", -1), ("rate", 100), ("remaining_term", -1), ("rate", -1)]
)
def test_a_column_with_another_sign_or_unit(name, factor):
    loans = tape()
    spoilt = loans.assign(**{name: factor * loans[name]})
    assert f"data.scale.{name}={1 / factor:g}" in warned(rollcast.read_loans, spoilt)[1]
    found, text = warned(rollcast.read_loans, spoilt, data={"scale": {name: 1 / factor}})
    np.testing.assert_allclose(found[name], rollcast.read_loans(loans)[name], rtol=1e-6)
    assert text == ""


def test_units_that_differ_within_a_tape():
    loans = tape()
    later = loans["balance"].mask(loans["date"] >= "2020-08", loans["balance"] / 1000)
    text = warned(rollcast.read_loans, loans.assign(balance=later))[1]
    assert "balance is multiplied by about 0.00098" in text
    assert "in 2020-08" in text
    some = loans["rate"].mask(loans["loan_id"].str.endswith("7"), loans["rate"] / 100)
    assert "fraction for 10%" in warned(rollcast.read_loans, loans.assign(rate=some))[1]
    series = np.where(loans["date"] >= "2020-08", 3.0, 0.1)
    assert warned(rollcast.read_loans, loans.assign(growth=series))[1] == ""


def test_a_book_in_other_terms_than_the_run():
    run, book = quick_run(tape()), tape().query(f"date == '{LAST}'")

    def scored(loans, **data):
        return warned(rollcast.score, run, loans, lgd=0.4, data=data)

    expected = scored(book)[0].ecl
    for name, factor in ("balance", -1), ("remaining_term", 12):
        spoilt = book.assign(**{name: book[name] / factor})
        assert f"data.scale.{name}" in scored(spoilt)[1]
        assert scored(spoilt, scale={name: factor})[0].ecl == pytest.approx(expected, rel=1e-5)
    mistyped = pd.concat([tape(), book[:1].assign(date="2022-06")])
    assert f"set as_of={LAST}" in scored(mistyped)[1]
