import numpy as np
import pytest
import torch
from scipy import stats

from rollcast.markov.discrete.assumptions import (
    likelihood_ratio_test,
    pearson_order_test,
    second_order_matrix,
)
from rollcast.states import StateSpace

MATRIX = torch.tensor([[0.95, 0.05, 0], [0.1, 0.88, 0.02], [0, 0, 1]], dtype=torch.float64)


def test_the_worked_example_of_the_order_test():
    space = StateSpace(("a", "b", "c"), ("c",), forbidden=(("a", "c"),))
    assert space.allowed() == (MATRIX > 0).tolist()
    assert int((~torch.tensor(space.allowed())).sum()) == 3
    triples = torch.zeros(3, 3, 3, dtype=torch.float64)
    triples[0, 0] = 100 * torch.tensor([0.97, 0.03, 0], dtype=torch.float64)
    triples[1, 0] = 12 * torch.tensor([0.9, 0.1, 0], dtype=torch.float64)
    result = pearson_order_test(triples, MATRIX)
    assert float(result.statistic[0]) == pytest.approx(1.473684, abs=1e-6)
    assert result.df.tolist() == [1, 0, 0, 1]
    assert float(result.p_value[0]) == pytest.approx(0.224765, abs=1e-6)
    assert result.p_value[1:3].isnan().all()
    second = second_order_matrix(triples, MATRIX)
    assert second[1, 0].tolist() == pytest.approx([0.9, 0.1, 0])
    assert second[0, 1].tolist() == MATRIX[1].tolist()


@pytest.mark.parametrize(
    ("test", "kind"), [(pearson_order_test, "pearson"), (likelihood_ratio_test, "log-likelihood")]
)
def test_full_tables_equal_scipy(test, kind):
    counts = np.random.default_rng(0).poisson(60, (5, 3, 3))
    result = test(torch.tensor(counts))
    for state in range(3):
        oracle = stats.chi2_contingency(counts[:, state], lambda_=kind)
        assert float(result.statistic[state]) == pytest.approx(oracle.statistic)
        assert float(result.p_value[state]) == pytest.approx(oracle.pvalue)
    assert int(result.df[-1]) == (5 - 1) * 3 * (3 - 1)
    assert not result.sparse.any()
    assert result.p_monte_carlo.numpy() == pytest.approx(result.p_value.numpy(), abs=0.06)


def test_degrees_of_freedom_count_only_free_cells():
    counts = torch.tensor([[50, 5, 0], [8, 30, 4], [0, 0, 9]]).repeat(4, 1, 1)
    counts[2, 1] = 0
    assert likelihood_ratio_test(counts).df.tolist() == [3 * 1, 2 * 2, 0, 7]


def test_a_sparse_table_is_flagged_and_its_monte_carlo_p_is_fishers():
    table = [[6, 0], [2, 4]]
    counts = torch.zeros(2, 2, 2)
    counts[:, 0] = torch.tensor(table)
    result = likelihood_ratio_test(counts)
    assert result.sparse.tolist() == [True, False, True]
    exact = stats.fisher_exact(table).pvalue
    assert float(result.p_monte_carlo[0]) == pytest.approx(exact, abs=0.02)
    assert result.p_value[0] < exact / 5
