"""What was observed: a state, a gap, and the state after it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

EXACT = ("none", "absorption", "all")


@dataclass(frozen=True)
class Intervals:
    """N kinds of interval, each seen `count` times.

    `exact` says which moves happened at the very end of their interval: none (states are only
    seen at reviews), those into absorbing states, or all (nothing happens between two rows).
    """

    allowed: np.ndarray  # bool [K, K]: the rates that may be above 0. An empty row absorbs
    start: np.ndarray
    end: np.ndarray
    gap: np.ndarray  # years
    count: np.ndarray
    weights: np.ndarray  # [N, components], from the model
    exact: str = "none"

    @classmethod
    def from_counts(cls, counts: ArrayLike, allowed: np.ndarray, years: float = 1.0) -> Self:
        """The intervals of a [K, K] matrix of counts, each `years` long."""
        table = np.asarray(counts, dtype=float)
        start, end = np.nonzero(table * allowed.any(1, keepdims=True))
        ones = np.ones(len(start))
        return cls(allowed, start, end, ones * years, table[start, end], ones[:, None])

    def __len__(self) -> int:
        return len(self.start)

    @property
    def dated(self) -> np.ndarray:
        """Which intervals end with an absorption at a known date."""
        return ~self.allowed[self.end].any(1) & (self.exact == "absorption")

    @property
    def typical_gap(self) -> float:
        return float(np.average(self.gap, weights=self.count))

    def take(self, rows: np.ndarray | slice) -> Self:
        columns = ("start", "end", "gap", "count", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})

    def merged(self) -> Self:
        """Equal intervals as one with their total count, shortest first."""
        # Rounding joins gaps that differ only by the subtraction that made them.
        keys = [self.end, self.start, *self.weights.T.round(12), self.gap.round(10)]
        order = np.lexsort(keys)
        changed = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
        firsts = np.flatnonzero(np.append(True, changed))
        return replace(self.take(order[firsts]), count=np.add.reduceat(self.count[order], firsts))

    def tallies(self) -> tuple[np.ndarray, np.ndarray]:
        """Moves [V, K, K] and years [V, K] by component, as if nothing happened unseen."""
        size = len(self.allowed)
        cell = self.start * size + self.end
        shares = self.weights.T * self.count
        moves = np.array([np.bincount(cell, share, size * size) for share in shares])
        years = np.array([np.bincount(self.start, share * self.gap, size) for share in shares])
        return moves.reshape(-1, size, size) * ~np.eye(size, dtype=bool), years
