import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from rollcast.errors import InputError
from rollcast.markov.discrete.counts import effective_counts, intervals, tally, transition_matrix
from rollcast.states import StateSpace

SPACE = StateSpace(("good", "late", "lost"), ("lost",), forbidden=(("good", "lost"),))
COUNTS = torch.tensor([[18.0, 2, 0], [3, 7, 0], [0, 0, 0]], dtype=torch.float64)


@pytest.mark.parametrize("weighted", [False, True])
def test_counts_of_narrow_integers_equal_numpy(weighted):
    random = np.random.default_rng(0)
    start, end = random.integers(0, 40, (2, 5000), dtype=np.int8)
    weights = random.random(5000) if weighted else None
    expected = np.histogram2d(start, end, bins=np.arange(41), weights=weights)[0]
    weights = torch.tensor(weights) if weighted else None
    assert_close(
        tally((torch.tensor(start), torch.tensor(end)), (40, 40), weights).numpy(), expected
    )


def test_the_mle_and_both_kinds_of_prior_respect_the_mask():
    def estimate(prior):
        return transition_matrix(COUNTS, SPACE, prior).numpy()

    assert_close(estimate(0), np.array([[0.9, 0.1, 0], [0.3, 0.7, 0], [0, 0, 1]]))
    assert_close(estimate(1), np.array([[19 / 22, 3 / 22, 0], [4 / 13, 8 / 13, 1 / 13], [0, 0, 1]]))
    prior = torch.tensor([[0.0, 5, 9], [0, 0, 10], [1, 1, 1]])
    assert_close(estimate(prior), np.array([[0.72, 0.28, 0], [0.15, 0.35, 0.5], [0, 0, 1]]))


def test_an_unvisited_state_takes_the_prior():
    counts = COUNTS * torch.tensor([[0], [1], [1]])
    assert transition_matrix(counts, SPACE)[0].tolist() == [0.5, 0.5, 0]
    prior = torch.tensor([3.0, 1, 1]).expand(3, 3)
    assert transition_matrix(counts, SPACE, prior)[0].tolist() == [0.75, 0.25, 0]


def test_a_forbidden_move_and_a_negative_prior_are_refused():
    with pytest.raises(InputError, match=r"good → lost \(4\)"):
        transition_matrix(COUNTS + torch.tensor([[0, 0, 4], [0, 0, 0], [0, 0, 0]]), SPACE)
    with pytest.raises(InputError, match="0 or more"):
        transition_matrix(COUNTS, SPACE, -1)


def test_intervals_without_a_prior_are_clopper_pearson():
    lower, upper = intervals(COUNTS, SPACE, 0, 0.9)
    for cell in [(0, 0), (0, 1), (1, 0), (1, 2)]:
        exact = stats.binomtest(int(COUNTS[cell]), int(COUNTS[cell[0]].sum())).proportion_ci(0.9)
        assert (float(lower[cell]), float(upper[cell])) == pytest.approx(tuple(exact))
    assert upper[0, 2] == 0
    assert lower[2].tolist() == upper[2].tolist() == [0, 0, 1]


def test_intervals_with_a_prior_match_dirichlet_draws():
    draws = np.random.default_rng(0).dirichlet([3.5, 7.5, 0.5], 100_000)
    bounds = torch.stack(intervals(COUNTS, SPACE, 0.5, 0.9))[:, 1].numpy()
    assert bounds == pytest.approx(np.quantile(draws, [0.05, 0.95], axis=0), abs=0.004)


def test_equal_balances_are_worth_their_count():
    assert_close(effective_counts(COUNTS * 250, COUNTS * 250**2), COUNTS)
