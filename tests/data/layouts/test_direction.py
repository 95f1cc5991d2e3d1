"""Wide files, numbered periods and payment histories."""

import pandas as pd
import pytest
from tapes import counts, quick_run, remedy, tape, warned

import rollcast

LETTERS = {
    "performing": "0",
    "dpd30": "1",
    "dpd60": "2",
    "dpd90": "3",
    "default": "D",
    "prepaid": "P",
}
CODES = {"1": "dpd30", "2": "dpd60", "3": "dpd90", "D": "default", "P": "prepaid"}


def read(loans, **data):
    return warned(rollcast.read_loans, loans, data=data)


def plain():
    return tape()[["loan_id", "date", "state"]]


def histories(join="".join):
    loans = tape().assign(history=tape()["state"].map(LETTERS)).groupby("loan_id")
    fields = {"history": join, "date": "last", "balance": "last", "remaining_term": "last"}
    return loans.agg(fields).reset_index()


def test_columns_that_count_back():
    loans = pd.DataFrame(
        [
            [1, "60 DPD", "30 DPD", "Current", "Current"],
            [2, "30 DPD", *["Current"] * 3],
            [3, *["Current"] * 4],
        ],
        columns=["loan_id", "PAY_0", "PAY_2", "PAY_3", "PAY_4"],
    )
    data = {"columns": {"state": "PAY"}, "period": 1}
    _, text = counts(loans, **data)
    assert "no column for period 1" in text
    assert "arrears only ever fall" in text
    moves, text = counts(loans, order="newest_first", **data)
    assert moves.loc["performing", ["performing", "dpd30"]].tolist() == [6, 2]
    assert moves.loc["dpd30", "dpd60"] == moves.loc["dpd30"].sum() == 1
    assert "period" not in text


def test_a_real_gap_is_not_bridged():
    loans = pd.DataFrame({"loan_id": [1], **{f"state_{n}": "Current" for n in (1, 2, 4)}})
    moves, text = counts(loans, order="newest_first", period=1)
    assert moves.to_numpy().sum() == 1
    assert "no column for period 3" in text


def test_a_long_panel_that_counts_back():
    number = plain()["date"].rank(method="dense").astype(int)
    right, text = counts(plain().assign(date=number), period=1)
    assert "reversed" not in text
    backwards = plain().assign(date=18 - number)
    assert "data.order=newest_first" in read(backwards, period=1)[1]
    assert counts(backwards, period=1, order="newest_first")[0].equals(right)
    no_exits = backwards[~backwards["state"].isin(["default", "prepaid"])]
    assert "time looks reversed" in read(no_exits, period=1)[1]


def test_a_wide_files_undated_balance_is_todays():
    months = {f"state_2020-0{n}": "Current" for n in (1, 2, 3)}
    loans = pd.DataFrame({"loan_id": [1], "balance": 50, "remaining_term": 10, **months})
    rows, text = read(loans)
    assert rows["balance"].fillna(-1).tolist() == [-1, -1, 50]
    assert rows["remaining_term"].tolist() == [12, 11, 10]
    assert read(loans, **remedy(text, "keep"))[0]["balance"].tolist() == [50] * 3


@pytest.mark.parametrize("mark", ["", ",", " "])
@pytest.mark.parametrize(("order", "way"), [("oldest_first", 1), ("newest_first", -1)])
def test_histories_equal_the_long_form(mark, order, way, tmp_path):
    histories(lambda states: mark.join(list(states)[::way])).to_csv(tmp_path / "h.csv", index=False)
    rows, text = read(tmp_path / "h.csv", format="history", codes={"D": "default", "P": "prepaid"})
    assert f"Confirm with data.order={order}" in text
    assert {str(k): v for k, v in remedy(text, "codes")["codes"].items()} == CODES
    pd.testing.assert_frame_equal(
        rows.drop(columns="balance"), read(tape())[0].drop(columns=["balance", "rate"])
    )
    assert rows["balance"].notna().tolist() == (~rows["loan_id"].duplicated(keep="last")).tolist()
    assert read(tmp_path / "h.csv", format="history", codes=CODES, order=order)[1] == ""


def test_lost_zeros_are_noticed_and_restored():
    loans = pd.DataFrame({"loan_id": [1, 2, 3], "paid": [0, 120, 100]})
    data = {"columns": {"history": "paid"}, "as_of": "2020-06", "order": "oldest_first"}
    assert "lost their leading zeros" in read(loans, **data)[1]
    rows, text = read(loans, history_length=6, **data)
    assert rows["state"].tolist()[6:12] == ["performing"] * 3 + ["dpd30", "dpd60", "performing"]
    assert "zeros" not in text
    with pytest.raises(rollcast.InputError, match="taken for a number"):
        read(loans.assign(paid="1.2E+17"), **data)


def test_wide_codes_padding_and_todays_fields():
    loans = pd.DataFrame(
        {"loan_id": [1], "history": "000000030XXX060", "age": 3, "current_ltv": 9, "fico": 700}
    )
    rows, text = read(
        loans, format="history", history_width=3, as_of="2020-06", order="oldest_first"
    )
    assert rows["state"].fillna("?").tolist() == ["performing", "dpd30", "?", "dpd60"]
    assert list(rows) == ["loan_id", "date", "state", "age", "fico"]
    assert "current_ltv" in text


def test_a_run_on_histories_takes_the_balance_for_exposure_only():
    run, _ = warned(quick_run, histories(), format="history", codes=CODES, order="oldest_first")
    assert not run.model.features.columns.has("balance")
    scores, _ = warned(rollcast.score, run, histories(), lgd=0.5)
    assert scores.loans["balance"].sum() == pytest.approx(histories()["balance"].sum())
