import numpy as np
import pytest
import torch
from scipy import optimize, special

from rollcast.markov.discrete.mover_stayer import fit_mover_stayer
from rollcast.states import StateSpace

SPACE = StateSpace(("a", "b"))
MOVERS = np.array([[0.7, 0.3], [0.4, 0.6]])


def simulate(loans, stayers, longest=8):
    random = np.random.default_rng(0)
    paths = np.zeros((loans, longest + 1), dtype=int)
    paths[:, 0] = random.integers(0, 2, loans)
    stays = random.random(loans) < np.array(stayers)[paths[:, 0]]
    for t in range(longest):
        moved = random.random(loans) < MOVERS[paths[:, t], 1]
        paths[:, t + 1] = np.where(stays, paths[:, t], moved)
    seen = np.arange(longest) < random.integers(1, longest + 1, (loans, 1))
    return paths, seen


def fit(paths, seen):
    moves = seen.nonzero()[0], paths[:, :-1][seen], paths[:, 1:][seen]
    return fit_mover_stayer(*map(torch.tensor, moves), SPACE)


def test_the_truth_is_recovered_from_uneven_histories():
    paths, seen = simulate(30_000, [0.4, 0])
    stayers, movers, gain = fit(paths, seen)
    assert stayers.tolist() == pytest.approx([0.4, 0], abs=0.015)
    assert movers.numpy() == pytest.approx(MOVERS, abs=0.01)
    assert gain[0] > 100 > 5 > gain[1]
    still_a = (paths[paths[:, 0] == 0, 8] == 0).mean()
    share, mover_stays = stayers[0], movers.matrix_power(8)[0, 0]
    assert float(share + (1 - share) * mover_stays) == pytest.approx(still_a, abs=0.015)


def test_the_fit_maximises_the_likelihood_of_whole_paths():
    paths, seen = simulate(300, [0.4, 0.2])

    def loss(logits):
        *shares, a, b = special.expit(logits)
        steps = np.array([[a, 1 - a], [1 - b, b]])[paths[:, :-1], paths[:, 1:]]
        share = np.array(shares)[paths[:, 0]]
        still = ((paths[:, 1:] == paths[:, :-1]) | ~seen).all(1)
        return -np.log(share * still + (1 - share) * steps.prod(1, where=seen)).sum()

    best = special.expit(optimize.minimize(loss, np.zeros(4)).x)
    stayers, movers, _ = fit(paths, seen)
    assert [*stayers.tolist(), *movers.diag().tolist()] == pytest.approx(best, abs=1e-4)


def test_single_moves_cannot_show_stayers():
    stayers, *_ = fit(*simulate(2000, [0.4, 0.2], longest=1))
    assert stayers.tolist() == [0, 0]
