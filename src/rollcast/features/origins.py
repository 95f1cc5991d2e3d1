"""The month from which a move is seen in training."""

import numpy as np

from rollcast.data.loans.panel import UNKNOWN, Panel

SHORT_HISTORY = 2


def draw_origins(
    panel: Panel, moves: np.ndarray, rng: np.random.Generator, earlier: float
) -> np.ndarray:
    """The move comes first and its origin second, so no weight depends on how a loan goes on."""
    behind = moves - panel.offsets[panel.loan_of(moves)]
    # A short history has few distances to learn, and so needs fewer earlier origins.
    is_earlier = rng.random(len(moves)) < earlier * behind / (behind + SHORT_HISTORY)
    back = np.ceil(behind * rng.random(len(moves))) * is_earlier
    origins = moves - back.astype(np.int64)
    return np.where(panel.state[origins] == UNKNOWN, moves, origins)
