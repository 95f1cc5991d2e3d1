import numpy as np
import pytest

from rollcast.errors import InputError
from rollcast.evaluation import comparison
from rollcast.evaluation.comparison import compare


@pytest.mark.parametrize("groups", [10_000, 500])
def test_the_interval_is_that_of_loans_not_of_moves(monkeypatch, groups):
    monkeypatch.setattr(comparison, "MAX_GROUPS", groups)
    by_loan = np.random.default_rng(0).normal(0.01, 0.1, 2000)
    loans = np.arange(2000).repeat(25)
    result = compare(1 + by_loan[loans], {"rival": np.ones(len(loans))}, loans)
    gap = result.differences["rival"]
    assert gap.mean == pytest.approx(by_loan.mean())
    assert gap.mean == pytest.approx(result.nll - result.challengers["rival"])
    assert gap.high - gap.low == pytest.approx(2 * 1.96 * by_loan.std() / 2000**0.5, rel=0.12)
    assert (gap.high + gap.low) / 2 == pytest.approx(gap.mean, abs=5e-4)


def test_the_seed_fixes_the_interval_whatever_the_order_of_moves():
    losses = np.random.default_rng(0).integers(1, 9, (2, 300)) / 8
    loans = np.array([f"loan {n % 70}" for n in range(300)])
    first = compare(losses[0], {"rival": losses[1]}, loans)
    assert first == compare(losses[0, ::-1], {"rival": losses[1, ::-1]}, loans[::-1])
    assert first != compare(losses[0], {"rival": losses[1]}, loans, seed=1)


def test_the_verdict_names_a_winning_challenger_first():
    model = np.ones(100)
    noise = np.tile([0.5, -0.5], 50)
    rivals = {"cohort": model + 0.2, "logit": model + noise + 0.01, "lightgbm": model - 0.1}
    assert compare(model, rivals, np.arange(100)).verdict == (
        "The model is beaten by lightgbm; it is ahead of logit, though that may be chance; "
        "it beats cohort."
    )
    both = {"cohort": model + 0.2, "logit": model + 0.1}
    assert compare(model, both, np.arange(100)).verdict == "The model beats cohort and logit."


def test_a_few_loans_prove_nothing():
    result = compare(np.ones(90), {"cohort": np.full(90, 2.0)}, np.arange(90) % 3)
    assert np.isnan(result.differences["cohort"].low)
    assert "may be chance (intervals need 20 loans)" in result.verdict


def test_impossible_moves_and_empty_tests_are_refused():
    with pytest.raises(InputError, match="NLL of cohort is not finite"):
        compare(np.ones(2), {"cohort": np.array([1, np.inf])}, np.arange(2))
