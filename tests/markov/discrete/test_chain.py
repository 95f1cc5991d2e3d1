import itertools

import pytest
import torch
from torch.testing import assert_close

from rollcast.errors import InputError
from rollcast.markov.discrete import chain
from rollcast.states import LOAN_STATES, StateSpace

LOAN_ROWS = [
    [0.90, 0.03, 0.01, 0.005, 0.002, 0.012, 0.041],
    [0.40, 0.35, 0.10, 0.05, 0.02, 0.03, 0.05],
    [0.20, 0.20, 0.30, 0.15, 0.05, 0.05, 0.05],
    [0.10, 0.10, 0.15, 0.35, 0.15, 0.05, 0.10],
]
LOANS = torch.cat([torch.tensor(LOAN_ROWS, dtype=torch.float64), torch.eye(7)[4:]])


def random_matrices(*shape):
    weights = torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return weights / weights.sum(-1, keepdim=True)


def by_enumeration(matrices):
    """The chance of each start and end, summed over every path."""
    size = matrices.shape[-1]
    total = torch.zeros(size, size, dtype=torch.float64)
    for path in itertools.product(range(size), repeat=len(matrices) + 1):
        chance = 1.0
        for matrix, move in zip(matrices, itertools.pairwise(path), strict=True):
            chance *= float(matrix[move])
        total[path[0], path[-1]] += chance
    return total


def test_two_steps_of_a_two_state_chain():
    matrix = torch.tensor([[0.95, 0.05], [0.1, 0.9]])
    assert chain.n_step(matrix, 2)[0].tolist() == pytest.approx([0.9075, 0.0925])


@pytest.mark.parametrize("steps", [0, 1, 4])
def test_powers_equal_the_sum_over_paths(steps):
    matrix = random_matrices(3, 3)
    assert_close(chain.n_step(matrix, steps), by_enumeration(matrix.expand(steps, 3, 3)))


def test_batched_time_varying_products_equal_the_sum_over_paths():
    matrices, starts = random_matrices(2, 4, 3, 3), random_matrices(2, 3)
    products = chain.cumulative_products(matrices)
    distributions = chain.propagate(starts, matrices)
    for loan, steps in itertools.product(range(2), range(5)):
        expected = by_enumeration(matrices[loan, :steps])
        assert_close(products[loan, steps], expected)
        assert_close(distributions[loan, steps], starts[loan] @ expected)


def test_products_keep_their_precision_under_autocast():
    matrices = random_matrices(5, 3, 3).float()
    expected = chain.cumulative_products(matrices), chain.n_step(matrices, 9)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close((chain.cumulative_products(matrices), chain.n_step(matrices, 9)), expected)


def test_reference_figures_of_a_loan_chain():
    solved = chain.absorption(LOANS, LOAN_STATES)
    months = [14.265267, 0.813795, 0.375545, 0.258997]
    assert solved.fundamental[0].tolist() == pytest.approx(months, abs=1e-6)
    ends = [0.102433, 0.227324, 0.670243]
    assert solved.probabilities[0].tolist() == pytest.approx(ends, abs=1e-6)
    assert float(solved.steps[0]) == pytest.approx(15.713604, abs=1e-6)
    curve = chain.cumulative_products(LOANS.expand(60, 7, 7))[12::12, 0, 4]
    yearly = [0.050843, 0.079449, 0.092195, 0.097873, 0.100402]
    assert curve.tolist() == pytest.approx(yearly, abs=1e-6)


def test_the_batched_solve_agrees_with_a_long_product():
    matrices = random_matrices(2, 3, 7, 7)
    matrices[..., 4:, :] = torch.eye(7)[4:]
    solved = chain.absorption(matrices, LOAN_STATES)
    products = chain.cumulative_products(matrices[..., None, :, :].expand(2, 3, 200, 7, 7))
    assert_close(solved.fundamental, products[..., :4, :4].sum(-3))
    assert_close(solved.probabilities, products[..., -1, :4, 4:])


def test_the_order_of_the_states_does_not_matter():
    order = [4, 0, 5, 1, 2, 6, 3]
    space = StateSpace([LOAN_STATES.names[i] for i in order], LOAN_STATES.absorbing)
    shuffled = chain.absorption(LOANS[order][:, order], space)
    assert_close(shuffled, chain.absorption(LOANS, LOAN_STATES))


def test_a_rare_exit_survives_single_precision():
    matrix = torch.tensor([[1 - 1e-9, 1e-9], [0, 1]], dtype=torch.float32)
    solved = chain.absorption(matrix, StateSpace(("live", "gone"), ("gone",)))
    assert float(solved.steps) == pytest.approx(1e9, rel=1e-6)


def test_a_chain_that_cannot_absorb_names_its_trapped_states():
    stuck = LOANS.clone()
    stuck[2:4] = torch.tensor([0, 0, 0.5, 0.5, 0, 0, 0])
    with pytest.raises(InputError, match=r"reached from dpd60, dpd90\."):
        chain.absorption(torch.stack([LOANS, stuck]), LOAN_STATES)


def test_negative_steps_are_refused():
    with pytest.raises(InputError, match="0 or more"):
        chain.n_step(LOANS, -1)
