import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from rollcast.data.macro.read import read_series
from rollcast.errors import InputError
from rollcast.markov.discrete.counts import tally, transition_matrix
from rollcast.simulator import behaviour
from rollcast.simulator import book as books
from rollcast.simulator.book import loan_batches, simulate
from rollcast.simulator.economy import TEST_FROM, simulate_economy

AS_OF = "2014-12"


@pytest.fixture(scope="module")
def book():
    return simulate(5000, seed=0)


def test_the_seed_alone_decides_the_book():
    first, again, other = simulate(50, 1), simulate(50, 1), simulate(50, 2)
    pd.testing.assert_frame_equal(first.loans, again.loans)
    assert not first.loans.equals(other.loans)
    assert not first.macro.equals(other.macro)


def test_batches_add_up_to_the_book(monkeypatch):
    monkeypatch.setattr(books, "BATCH", 20)
    whole = simulate(50).loans
    pd.testing.assert_frame_equal(pd.concat(loan_batches(50), ignore_index=True), whole)
    assert whole["loan_id"].nunique() == 50


def test_the_reader_takes_every_row_as_it_is(book):
    panel = book.panel()
    assert panel.simulated
    assert panel.audit.set_aside.total() == panel.audit.recoded.total() == 0
    assert np.array_equal(np.array(panel.space.names)[panel.state], book.loans["state"])
    assert len(panel.moves()) == panel.rows - panel.loans
    assert (book.loans["date"].min(), book.loans["date"].max()) == ("2000-01", "2019-12")


def test_balances_amortise_except_in_arrears(book):
    now, before = book.loans, book.loans.groupby("loan_id").shift()
    paid = (now["state"] == "performing") & (before["state"] == "performing")
    rate = before["rate"] / 1200
    instalment = before["balance"] * rate / (1 - (1 + rate) ** -before["remaining_term"])
    expected = before["balance"] * (1 + rate) - instalment
    np.testing.assert_allclose(now["balance"][paid], expected[paid], atol=0.02)
    late = now["state"].str.startswith("dpd")
    assert late.any()
    assert (now["balance"][late] == before["balance"][late]).all()


def test_only_arrears_outlive_the_term(book):
    at_term = book.loans[book.loans["remaining_term"] == 0]
    assert {"matured", "dpd90"} <= set(at_term["state"])
    assert not {"performing", "prepaid"} & set(at_term["state"])


@pytest.mark.parametrize("seed", range(5))
def test_two_recessions_come_before_the_split_and_one_after(seed):
    macro = simulate_economy(seed).table().set_index("date")
    rise = macro["unemployment"].diff(15)
    for first, last in [("2002-01", "2006-12"), ("2008-01", "2012-12"), (TEST_FROM, "2019-12")]:
        assert rise[first:last].max() > 1.5
    assert rise[:"2001-12"].max() < 1.5


def test_moves_are_drawn_from_the_true_probabilities(book):
    panel = book.panel()
    rows = panel.moves()
    truth = book.true_probabilities(rows)
    np.testing.assert_allclose(truth.sum(1), 1)
    observed = np.eye(7)[panel.state[rows + 1]]
    assert (truth[observed == 1] > 0).all()
    for start in range(4):
        own = panel.state[rows] == start
        deviation = np.sqrt((truth * (1 - truth))[own].sum(0))
        assert (np.abs((observed - truth)[own].sum(0)) < 4 * deviation + 1).all()


def test_the_cohort_matrix_leaves_room_for_a_better_model(book):
    panel = book.panel()
    rows = panel.moves()
    start, end = panel.state[rows], panel.state[rows + 1]
    later = panel.month[rows + 1] >= panel.calendar.parse(TEST_FROM, "")
    counts = tally((torch.from_numpy(start[~later]), torch.from_numpy(end[~later])), (7, 7))
    cohort = -np.log(transition_matrix(counts, panel.space, 0.5).numpy()[start, end])[later].mean()
    truth = -np.log(book.true_probabilities(rows)[np.arange(len(rows)), end])[later].mean()
    assert 0.12 < cohort < 0.17
    assert cohort - truth > 0.012


def test_past_arrears_raise_risk_and_fade(book):
    loans = book.loans
    late_age = loans["age"].where(loans["state"].str.startswith("dpd"))
    since = loans["age"] - late_age.groupby(loans["loan_id"]).ffill()
    rows = np.flatnonzero(loans["state"] == "performing")
    risk = pd.Series(book.true_probabilities(rows)[:, 1], rows)
    recent, old, never = (risk[mask].mean() for mask in (since <= 3, since > 24, since.isna()))
    assert recent > 3 * old
    assert recent > 5 * never


def enumerate_paths(book, row, months):
    """The state distribution after `months`, summed over every path."""
    origin = book._histories.take(np.array([row]))
    loan = book._contracts.take(origin.loan)
    chance, result = np.ones(1), np.zeros(7)
    state, memory, burnout = origin.state, origin.memory, origin.burnout
    for month in range(origin.month[0], origin.month[0] + months):
        copies = loan.take(np.zeros(len(state), int))
        step = behaviour.LoanMonths(copies, month, book._economy).next_state(state, memory, burnout)
        flows = chance[:, None] * step
        result = flows.sum(0) + result * (np.arange(7) >= 4)
        chance, state = flows[:, :4].ravel(), np.tile(np.arange(4), len(state))
        memory = behaviour.next_memory(memory.repeat(4), state)
        burnout = behaviour.LoanMonths(loan, month, book._economy).next_burnout(burnout)
    return result


def test_curves_equal_the_sum_over_every_path(book):
    curves = book.true_curves("2011-06", 7)
    origins = book.loans.iloc[curves.rows].reset_index(drop=True)
    assert list(origins["loan_id"]) == list(curves.loan_ids)
    near_term = np.flatnonzero(origins["remaining_term"].between(2, 6))[:2]
    assert len(near_term) == 2
    for loan in [*origins.drop_duplicates("state").index, *near_term]:
        expected = enumerate_paths(book, curves.rows[loan], 7)
        np.testing.assert_allclose(curves.states[loan, 7], expected, atol=1e-12)


def test_curves_foretell_what_the_loans_did(book):
    curves, panel = book.true_curves(AS_OF, 60), book.panel()
    np.testing.assert_allclose(curves.states.sum(-1), 1)
    assert 0.04 < curves.default[:, 60].mean() < 0.08
    final = panel.state[panel.offsets[panel.loan_of(curves.rows) + 1] - 1]
    expected = curves.states[:, 60]
    surprise = np.bincount(final, minlength=7) - expected.sum(0)
    assert (np.abs(surprise) < 4 * np.sqrt((expected * (1 - expected)).sum(0))).all()


def test_a_recession_raises_the_true_pd(book):
    calm = book.true_curves(AS_OF, 48, book.baseline(AS_OF)).default
    stressed = book.true_curves(AS_OF, 48, read_series(book.recession(AS_OF))).default
    np.testing.assert_array_equal(calm[:, 1], stressed[:, 1])
    assert stressed[:, 48].mean() > 1.3 * calm[:, 48].mean()


def test_a_move_sees_no_later_macro_value(book):
    macro = book.economy()
    values = macro.values.copy()
    values[:, 12 * 2015 + 5 - macro.start :] *= 1.5
    realised = book.true_curves(AS_OF, 8).states
    changed = book.true_curves(AS_OF, 8, replace(macro, values=values)).states
    np.testing.assert_array_equal(changed[:, :7], realised[:, :7])
    assert not np.allclose(changed[:, 7], realised[:, 7])


def test_curves_need_a_macro_path_and_an_observed_origin(book):
    with pytest.raises(InputError, match="no unemployment for 2020-01"):
        book.true_curves("2019-01", 24)
    with pytest.raises(InputError, match="2000-01 to 2019-12"):
        book.recession("2021-01")


def test_a_live_book_has_exactly_its_size():
    script = runpy.run_path(Path(__file__).parents[2] / "benchmarks/live_book.py")
    loans = script["live_book"](300).loans
    assert loans.groupby("loan_id").size().tolist() == [24] * 300
    assert set(loans["state"]) == {"performing", "dpd30", "dpd60", "dpd90"}
    assert (loans["date"] == "2019-12").sum() == 300
    assert loans["remaining_term"].min() > 0


def test_an_economy_that_does_nothing_changes_no_true_curve():
    book = simulate(200, sensitivity=0)
    calm, slump = (
        book.true_curves("2010-12", 24, path("2010-12")).states
        for path in (book.baseline, book.recession)
    )
    np.testing.assert_allclose(calm, slump, atol=1e-14)
    assert simulate(1, recessions=False).macro["unemployment"].max() < 6.5


def test_a_common_shock_is_in_the_truth_and_not_in_the_files():
    book, plain = simulate(3000, common_shock=0.5), simulate(3000)
    pd.testing.assert_frame_equal(book.macro, plain.macro)
    moves = book.panel().moves()
    moves = moves[book.panel().state[moves] == 0]
    late = pd.DataFrame(
        {"seen": book.panel().state[moves + 1] == 1, "true": book.true_probabilities(moves)[:, 1]}
    )
    yearly = late.groupby(book.panel().month[moves] // 12).sum()
    assert ((yearly["seen"] - yearly["true"]) / yearly["true"] ** 0.5).abs().max() < 3.5
    good, bad = (
        book.true_curves("2010-12", 24, surprises=np.full(24, s)).default[:, -1]
        for s in (-0.5, 0.5)
    )
    assert bad.mean() > 1.5 * good.mean()
