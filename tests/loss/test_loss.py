import numpy as np
import pytest
import torch

import rollcast
from rollcast.contracts import Contract
from rollcast.loss.exposure import (
    Exposure,
    Loans,
    days_at_default,
    days_late,
    discount_factors,
    expected_loss,
    months_to_default,
)
from rollcast.states import StateSpace


def loans(state, balance):
    """At 12% a year, with two years left."""
    each = np.ones(len(state))
    contract = Contract(np.array(balance, float), 12 * each, 0 * each, 24 * each, 80 * each)
    return Loans(
        np.arange(len(state)), np.array(state), each < 0, contract, discount_rate=12 * each
    )


def test_the_published_loss_example():
    pds, exposures = torch.tensor([0.02, 0.03, 0.03]), torch.tensor([1000.0, 700, 400])
    discount = discount_factors(torch.tensor(0.05), torch.arange(1, 4))
    loss = expected_loss(pds, torch.tensor(0.5), exposures, discount).cumsum(0)
    assert loss[[0, 2]].tolist() == pytest.approx([9.52, 24.23], abs=0.005)


@pytest.mark.parametrize(
    ("buckets", "days", "at_default"),
    [
        (["current", "30", "60", "90", "120"], [0, 30, 60, 90, 120], 180),
        (["current", "1-30", "31-60", "61-90", "91-120", "legal"], [0, 30, 31, 61, 91, 91], 180),
        (["performing", "dpd30", "dpd60"], [0, 30, 60], 90),
        (["A", "BB", "C"], [0, 0, 0], 30),
    ],
)
def test_arrears_are_read_from_a_users_own_state_names(buckets, days, at_default):
    space = rollcast.StateSpace((*buckets, "D"), ("D",), default="D")
    assert days_late(space)[:-1].tolist() == days
    assert days_at_default(space, 180) == at_default


def test_a_default_within_a_quarter_owes_its_opening_balance():
    grades, months = StateSpace(("A", "D"), ("D",), default="D"), 3 * torch.arange(9.0)[:, None]
    debts = Exposure.of(loans([0], [1000]), grades, torch.device("cpu"))
    owed = debts.at_default(months, months_to_default(grades, 180, 3))
    torch.testing.assert_close(owed[1:], debts.on_time(months)[:-1])
    discount = discount_factors(debts.monthly_discount_rate, months)
    assert discount[:, 0].tolist() == pytest.approx(1.01 ** -(3.0 * np.arange(9)))
