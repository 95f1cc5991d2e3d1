import math

import pytest
import torch
from networks import live_rows, plain_matrices, scrambled, small_book

from rollcast.model.head import masked_log_softmax, stress_direction, transition_matrices
from rollcast.states import LOAN_STATES, StateSpace

SPACE = StateSpace(("good", "late", "lost"), ("lost",), (("good", "lost"),), "lost")
ALLOWED = torch.tensor(SPACE.allowed())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("temperature", [1e-6, 1.0, 1e6])
def test_the_mask_is_exact_and_gradients_are_finite(dtype, temperature):
    logits = torch.tensor([[1.0, -2.0, 60000.0], [0.5, 3.0, -1.0]], dtype=dtype, requires_grad=True)
    matrix = transition_matrices(logits, ALLOWED, temperature)
    assert matrix.dtype == dtype
    assert matrix[0, 2] == 0
    assert matrix[2].tolist() == [0, 0, 1]
    assert torch.allclose(matrix.sum(-1).float(), torch.ones(3), atol=1e-2)
    (matrix * torch.arange(9).view(3, 3)).sum().backward()
    assert logits.grad.isfinite().all()
    assert logits.grad[0, 2] == 0


def test_temperature_divides_the_logits():
    log_probs = masked_log_softmax(torch.tensor([1.0, -2.0, 5.0]), ALLOWED[0], 2.0)
    assert log_probs[0].exp().item() == pytest.approx(1 / (1 + math.exp(-1.5)))


def test_cold_rows_pick_the_best_allowed_move_and_hot_rows_are_even():
    logits = torch.tensor([[1.0, 2.0, 9.0], [0.5, 0.4, -1.0]])
    assert transition_matrices(logits, ALLOWED, 1e-30).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    even = torch.tensor([[1 / 2, 1 / 2, 0], [1 / 3, 1 / 3, 1 / 3], [0, 0, 1]])
    assert torch.allclose(transition_matrices(logits, ALLOWED, 1e30), even)


def test_the_networks_rows_sum_to_one():
    panel, macro = small_book()
    matrices = plain_matrices(scrambled(), panel, macro, live_rows(panel), 3)
    assert torch.allclose(matrices.sum(-1), torch.tensor(1.0), atol=1e-6)
    assert (matrices[..., 4:, :] == torch.eye(7)[4:]).all()
    assert (matrices[..., :4, :] > 0).all()


def test_stress_pushes_towards_default_and_away_from_cure_and_prepayment():
    assert stress_direction(LOAN_STATES)[2].tolist() == [-1, -1, 0, 1, 1, -1, 0]
