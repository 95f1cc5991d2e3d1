"""Which moves an epoch sees, and from which origins."""

from typing import NamedTuple

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.features.inputs import draw_origins

# A quiet move is one in which the loan stays in its state. Each state has the same budget of them.
QUIET_PER_EVENT = 1.5  # for each change of state in the book
FEWEST_QUIET = 4000
RECENT_ROWS = 12  # within this many rows of a change, a quiet move is likelier to be drawn
RECENT_BOOST = 4  # by this factor
HALF_LIFE = 72  # months


class MoveSample(NamedTuple):
    """Weights make a sample's sums unbiased for the sums over all moves, weighted by recency."""

    moves: np.ndarray
    origins: np.ndarray
    weights: np.ndarray

    def pick(self, chosen: np.ndarray | slice) -> "MoveSample":
        return MoveSample(*(values[chosen] for values in self))


class MoveSampler:
    """Keeps every change of state, and a reweighted part of the months in which nothing happens."""

    def __init__(
        self, panel: Panel, moves: np.ndarray, most: float = np.inf, half_life: float | None = 0
    ) -> None:
        self.panel, self.moves = panel, moves
        months = panel.month[moves]
        self.first_month = int(months.min())
        self.recency = recency_weights(np.bincount(months - self.first_month), half_life)
        start = panel.state[moves]
        quiet = start == panel.state[moves + 1]
        budget = max(QUIET_PER_EVENT * np.count_nonzero(~quiet), FEWEST_QUIET)
        stays = np.bincount(start[quiet], minlength=len(panel.space))
        chance = (budget / stays.clip(min=1)).astype(np.float32)[start]
        # A loan that has just moved is likelier to move again, so its quiet moves tell more.
        chance[_recently_moved(panel)[moves]] *= RECENT_BOOST
        chance[~quiet] = 1
        chance.clip(max=1, out=chance)
        self.chance = chance * np.float32(min(1.0, most / chance.sum(dtype=float)))
        self.expected = float(self.chance.sum(dtype=float))

    def draw(self, rng: np.random.Generator, earlier: float) -> MoveSample:
        """A shuffled sample, with up to the share `earlier` seen from earlier origins."""
        kept = np.flatnonzero(rng.random(len(self.moves), dtype=np.float32) < self.chance)
        rng.shuffle(kept)
        moves = self.moves[kept]
        weights = self.recency[self.panel.month[moves] - self.first_month] / self.chance[kept]
        return MoveSample(moves, draw_origins(self.panel, moves, rng, earlier), weights)


def recency_weights(moves: np.ndarray, half_life: float | None) -> np.ndarray:
    """From the moves in each month, the weight of one of them. The mean over all moves is 1.

    A half-life of 0 weighs all alike. By default no month weighs under a quarter of the last, or a
    long history would forget its only recession.
    """
    back = np.arange(len(moves))[::-1]
    months = max(HALF_LIFE, back[0] / 2) if half_life is None else half_life or np.inf
    weights = 0.5 ** (back / months)
    return (weights / np.average(weights, weights=moves)).astype(np.float32)


def _recently_moved(panel: Panel) -> np.ndarray:
    recent = np.zeros(panel.rows, dtype=bool)
    for first, block in panel.blocks(1 << 21):
        rows = np.arange(block.rows)
        changes = np.cumsum(np.diff(block.state, prepend=block.state[0]) != 0)
        since = np.maximum(
            rows - RECENT_ROWS, np.repeat(block.offsets[:-1], np.diff(block.offsets))
        )
        recent[first : first + block.rows] = changes > changes[since]
    return recent
