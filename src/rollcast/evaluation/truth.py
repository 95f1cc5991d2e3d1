"""The best NLL that any model could expect, where the loans are simulated."""

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.simulator.book import simulate

MOST_LOANS = 100_000  # the book is drawn again in memory
BATCH = 1 << 16


def true_nll(panel: Panel, moves: np.ndarray, seed: int) -> float | None:
    """None unless the simulator, given this seed, draws the very states of this panel."""
    if not panel.simulated or panel.loans > MOST_LOANS:
        return None
    book = simulate(panel.loans, seed)
    drawn = book.panel()
    if drawn.space.names != panel.space.names or not np.array_equal(drawn.state, panel.state):
        return None
    total = 0.0
    for part in np.array_split(moves, len(moves) // BATCH + 1):
        chances = book.true_probabilities(part)[np.arange(len(part)), panel.state[part + 1]]
        total -= np.log(chances).sum()
    return float(total / len(moves))
