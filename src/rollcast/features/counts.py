"""The counts that the network and its challengers start from."""

import numpy as np
import torch
from torch import Tensor

from rollcast.data.loans.panel import Panel
from rollcast.markov.discrete.counts import tally
from rollcast.markov.discrete.maturity import PHASES, phase_of


def phases(panel: Panel, moves: np.ndarray, window: int) -> Tensor:
    remaining = torch.from_numpy(panel.numbers("remaining_term", moves, np.float32))
    return phase_of(remaining, window, panel.calendar.step)


def phase_counts(panel: Panel, moves: np.ndarray, window: int) -> Tensor:
    """[PHASES, from, to]: the moves of each phase of the term."""
    start, end = (torch.from_numpy(panel.state[rows]) for rows in (moves, moves + 1))
    return tally((phases(panel, moves, window), start, end), (PHASES, *[len(panel.space)] * 2))
