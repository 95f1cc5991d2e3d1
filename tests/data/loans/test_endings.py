"""Each tape is spoilt in one way. It must be doubted, and its remedy must restore the counts."""

import numpy as np
import pandas as pd
import pytest
from tapes import LAST, counts, is_exit, remedy, tape, warned

import rollcast
from rollcast.data.loans.prepare import assemble

DAYS = {"performing": 0, "dpd30": 30, "dpd60": 60, "dpd90": 90}


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(assemble, "BLOCK_CELLS", 10_000)


@pytest.fixture(scope="module")
def truth():
    found, text = counts(tape())
    assert text == ""
    return found


def assert_mended(loans, truth, **data):
    found, text = counts(loans, **data)
    pd.testing.assert_frame_equal(found, truth)
    assert text == ""


def lingering(loans, **values):
    """Ended loans stay in the file to its last month."""
    months = loans["date"].drop_duplicates()
    ended = loans[is_exit(loans)].merge(months, how="cross", suffixes=("_ended", ""))
    later = ended[ended["date"] > ended.pop("date_ended")].assign(**values)
    return pd.concat([loans, later], ignore_index=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [40, 400])
def test_simulated_books_raise_no_doubt(size, seed):
    assert warned(rollcast.read_loans, rollcast.simulate(size, seed).loans)[1] == ""


def test_the_audit_counts_every_loans_ending():
    loans = tape()
    last = loans.groupby("loan_id")["state"].last()
    early = loans[loans["loan_id"] == last.index[last == "default"][0]]
    loans = loans.drop(early.index[-1])
    endings = warned(rollcast.read_loans, loans)[0].attrs["audit"]["endings"]
    assert endings == {
        "default": (last == "default").sum() - 1,
        "prepaid": (last == "prepaid").sum(),
        "still on the book": last.isin(DAYS).sum(),
        "stopped in dpd90": 1,
    }


@pytest.mark.parametrize("dropped", [["default"], ["prepaid"], ["default", "prepaid"]])
def test_exits_that_drop_off_the_tape(truth, dropped):
    loans = tape()
    loans = loans[~loans["state"].isin(dropped)]
    _, text = counts(loans)
    assert f"{truth[dropped].to_numpy().sum()} of 300 loans stop before the file does" in text
    assert ("can hide defaults" in text) == ("No loan defaults" in text) == ("default" in dropped)
    assert ("No loan is repaid" in text) == ("prepaid" in dropped)
    assert_mended(loans, truth, **remedy(text, "vanished"))


def test_a_few_vanished_defaults_are_noticed_among_many_loans():
    loans = tape(1500)
    lost = loans.index[loans["state"] == "default"][::15]
    assert len(lost) < 0.02 * 1500
    assert "can hide defaults" in counts(loans.drop(lost))[1]
    assert counts(loans.drop(lost), vanished={"any": "censored"})[1] == ""


def test_vanished_takes_states_and_exits_as_the_file_spells_them(truth):
    loans = tape()
    outcomes = {"any": "Paid Off", "90 DPD": "Charged Off"}
    assert_mended(loans[~is_exit(loans)], truth, vanished=outcomes)
    for wrong, words in ({"dpd45": "default"}, "last in"), ({"dpd90": "dpd60"}, "no exit"):
        with pytest.raises(rollcast.InputError, match=words):
            counts(loans, vanished=wrong)


def test_a_loan_that_vanishes_at_its_term_has_matured():
    loans = tape().query("state != 'prepaid'").assign(remaining_term=np.nan)
    loans["remaining_term"] = loans.groupby("loan_id").cumcount(ascending=False) + 1
    found = counts(loans, vanished={"performing": "prepaid"})[0]
    assert (found["prepaid"].sum(), found["matured"].sum()) == (
        0,
        (tape()["state"] == "prepaid").sum(),
    )


def test_a_status_that_goes_blank_is_a_stop(truth):
    loans = lingering(tape())
    loans.loc[is_exit(loans), "state"] = None
    assert_mended(loans, truth, **remedy(counts(loans)[1], "vanished"))


@pytest.mark.parametrize("stays", [True, False])
def test_closed_loans_with_a_balance_of_zero(truth, stays):
    loans = lingering(tape()) if stays else tape()
    loans["days_past_due"] = loans.pop("state").map(DAYS).fillna(0)
    _, text = counts(loans)
    assert "with a balance of 0" in text
    assert_mended(loans, truth, **remedy(text, "zero_balance"))
    assert "balance of 0" not in counts(loans, zero_balance={"any": "open"})[1]


def test_idle_revolving_accounts_are_not_taken_for_closed_ones():
    loans = tape()
    idle = (np.random.default_rng(0).random(len(loans)) < 0.3) & (loans["state"] == "performing")
    assert counts(loans.assign(balance=loans["balance"].mask(idle, 0)))[1] == ""


@pytest.mark.parametrize("exit_at", ["last_row", "after_last_row"])
def test_a_final_outcome_that_was_joined_to_every_row(truth, exit_at, tmp_path):
    loans = tape()
    outcomes = loans[is_exit(loans)][["loan_id", "state"]].rename(columns={"state": "exit"})
    if exit_at == "after_last_row":
        loans = loans[~is_exit(loans)]
    loans = loans.replace({"state": {"default": "dpd90", "prepaid": "performing"}})
    joined = loans.merge(outcomes, how="left")
    assert "data.exit_at=last_row" in counts(joined)[1]
    assert_mended(joined, truth, exit_at=exit_at)
    outcomes.to_csv(tmp_path / "outcomes.csv", index=False)
    placed = {"exit_at": exit_at} if exit_at == "after_last_row" else {}
    found, _ = counts(loans, static=str(tmp_path / "outcomes.csv"), **placed)
    pd.testing.assert_frame_equal(found, truth)


def test_a_write_off_that_is_booked_months_after_the_last_row(truth):
    loans = tape()
    late = (loans["state"] == "default") & (loans["date"] < "2021-05")
    loans.loc[late, "date"] = (pd.PeriodIndex(loans["date"][late], freq="M") + 2).astype(str)
    assert f"{late.sum()} loans end only after a gap" in counts(loans)[1]
    assert_mended(loans, truth, close_gaps=True)


def test_bad_loans_that_are_sold(truth):
    loans = tape().replace({"state": {"default": "Sold"}})
    _, text = counts(loans)
    assert "marked as sold or censored" in text
    assert_mended(loans, truth, **remedy(text, "censored"))


def test_write_offs_that_are_closed_as_repaid(truth):
    loans = tape()
    loans.loc[loans.index[loans["state"] == "default"][::2], "state"] = "prepaid"
    _, text = counts(loans)
    assert_mended(loans, truth, **remedy(text, "repaid"))
    assert counts(loans, repaid={"any": "prepaid"})[1] == ""


def test_many_rows_set_aside_are_told_whatever_the_reason():
    loans = tape()
    for spoilt, reason in (
        (pd.concat([loans, loans[:300]]), "duplicate row: 300"),
        (lingering(loans), "after the loan's end"),
        (loans.assign(state=loans["state"].mask(loans.index % 15 == 0)), "unknown state"),
    ):
        assert reason in counts(spoilt)[1]
        assert "set aside" not in counts(spoilt, set_aside_limit=0.5)[1]


def purged(loans):
    closed_early = loans[is_exit(loans) & (loans["date"] < "2020-09")]["loan_id"]
    return loans[~loans["loan_id"].isin(closed_early)]


def renumbered(loans):
    return loans.assign(
        loan_id=loans["loan_id"].mask(loans["date"] >= "2020-09", "N" + loans["loan_id"])
    )


def with_a_stale_month(loans):
    copy = loans[(loans["date"] == "2020-05") & ~is_exit(loans)].assign(date="2020-06")
    return pd.concat([loans[(loans["date"] != "2020-06")], copy])


def worst_so_far(loans):
    days = loans["state"].map(DAYS).groupby(loans["loan_id"]).cummax()
    return loans.assign(state=days.map({v: k for k, v in DAYS.items()}).fillna(loans["state"]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (purged, "No loan ends before 2020-09"),
        (renumbered, "if ids changed there"),
        (with_a_stale_month, "No loan changes state in 2020-06"),
        (worst_so_far, "No loan ever moves to a better state"),
        (
            lambda loans: loans[loans["date"] != "2020-02"].query("state != 'prepaid'"),
            "begin in 2020-02",
        ),
    ],
)
def test_faults_that_only_the_file_can_mend_are_named(spoil, words):
    assert words in counts(spoil(tape()))[1]


def test_a_loan_on_the_book_at_the_end_is_never_ended():
    loans = tape()
    everything = {"any": "default"}
    found = rollcast.read_loans(loans, data={"vanished": everything, "zero_balance": everything})
    assert len(found) == len(loans)
    assert found["date"].max() == LAST
