import pytest
import torch
from scipy import integrate
from torch.testing import assert_close

from rollcast.errors import InputError
from rollcast.markov.discrete import payoffs
from rollcast.markov.discrete.chain import cumulative_products, n_step
from rollcast.markov.discrete.long_run import limit, sequence_absorption, stationary_distribution
from rollcast.states import StateSpace

TWO = StateSpace(("good", "bad"))
EXITS = StateSpace(("good", "lost", "paid"), ("lost", "paid"))


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def test_the_stationary_distribution_of_two_states():
    shares = stationary_distribution(double([[0.95, 0.05], [0.1, 0.9]]), TWO)
    assert shares.tolist() == pytest.approx([2 / 3, 1 / 3])


def test_two_closed_classes_have_no_unique_stationary_distribution():
    with pytest.raises(InputError, match=r"not unique.*\{lost\}, \{paid\}"):
        stationary_distribution(double([[0.8, 0.1, 0.1], [0, 1, 0], [0, 0, 1]]), EXITS)


@pytest.mark.parametrize("seed", range(25))
def test_the_limit_of_any_chain_is_its_high_power(seed):
    random = torch.Generator().manual_seed(seed)
    weights = (torch.rand(6, 6, generator=random) < 0.22) + torch.eye(6).double()
    matrix = weights / weights.sum(-1, keepdim=True)
    found, is_periodic = limit(matrix)
    assert not is_periodic
    assert_close(found, n_step(matrix, 4096))


def test_a_periodic_chain_gets_its_mean_over_a_cycle():
    found, is_periodic = limit(double([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]))
    assert is_periodic
    assert_close(found, double([[0.25, 0.5, 0.25]] * 3))


def test_absorption_of_a_sequence_is_its_long_product():
    rows = [[0.5, 0.4, 0.1], [0.9, 0, 0.1], [0.7, 0.1, 0.2]]
    matrices = double([[row, [0, 1, 0], [0, 0, 1]] for row in rows])
    products = cumulative_products(matrices[torch.arange(300).clamp(max=2)])
    solved = sequence_absorption(matrices, EXITS)
    assert_close(solved.fundamental, products[:, :1, :1].sum(0))
    assert_close(solved.probabilities, products[-1, :1, 1:])


def test_conditional_pd_is_among_loans_that_are_still_live():
    matrices = double([[0.7, 0.1, 0.2], [0, 1, 0], [0, 0, 1]]).expand(200, 3, 3)
    cumulative, marginal, conditional = payoffs.term_structure(matrices, EXITS, "lost")
    live = 0.7 ** torch.arange(201).double()
    assert_close(cumulative[0], (1 - live[1:]) / 3)
    assert_close(marginal[0], 0.1 * live[:-1])
    assert_close(conditional[0], double([0.1] * 200))


def test_a_default_that_can_cure_counts_once():
    matrices = double([[0.95, 0.05], [0.1, 0.9]]).expand(50, 2, 2)
    cumulative, *_ = payoffs.term_structure(matrices, TWO, "bad")
    assert_close(cumulative[0], 1 - 0.95 ** torch.arange(1, 51).double())


def test_ten_payments_at_a_default_chance_of_a_fifth():
    curve = 1 - 0.8 ** torch.arange(1, 11).double()
    assert float(payoffs.expected_payments(curve, 10_000)) == pytest.approx(35_705.03, abs=0.005)
    flowing = payoffs.expected_payments(curve, 10_000, continuous=True)
    assert float(flowing) == pytest.approx(40_002.31, abs=0.005)


def test_continuous_payments_cope_with_no_risk_and_certain_default():
    curve, payments = double([0, 0.3, 1, 1]), double([5, 7, 11, 13])
    expected = 5 + 7 * integrate.quad(lambda t: 0.7**t, 0, 1)[0]
    assert float(payoffs.expected_payments(curve, payments, True)) == pytest.approx(expected)


def test_the_payoff_by_rating_and_horizon():
    payoff = payoffs.expected_payoff(double([[0, 0.1], [0.2, 0.5]]), 100, double([[0.1], [0.5]]))
    assert_close(payoff, double([[110, 108.9], [120, 112.5]]))
