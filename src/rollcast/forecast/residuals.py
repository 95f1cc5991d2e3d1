"""How each month of training differed from what the network expected of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rollcast.model.head import cycle_loadings
from rollcast.states import StateSpace


@dataclass(frozen=True)
class Residuals:
    """The record from which a forecast's uncertainty is judged. It holds nothing of any loan."""

    months: list[int]  # in which moves start
    # [FAMILIES, months]: the change in the log odds that would have fitted the month, and one over
    # its idiosyncratic variance. That is 0 where the month tells nothing.
    shifts: list[list[float]]
    precisions: list[list[float]]
    moves: list[list[float]]  # [transient, K] counts

    def variances(self, family: int) -> np.ndarray:
        return 1 / np.array(self.precisions[family]).clip(min=1e-12)

    def ignoring(self, is_ignored: np.ndarray) -> Residuals:
        """With some of the months marked as telling nothing."""
        return replace(self, precisions=np.where(is_ignored, 0, self.precisions).tolist())

    @classmethod
    def measure(
        cls,
        space: StateSpace,
        month: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        chances: np.ndarray,
        weights: np.ndarray,
    ) -> Residuals:
        """From a sample of moves with their forecast [moves, K] chances. One Newton step a month.

        Each move stands for `weights` like it, and that sampling adds to the variance.
        """
        months, place = np.unique(month, return_inverse=True)
        shifts, precisions = [], []
        for family in cycle_loadings(space):
            values = family[start]
            mean = (chances * values).sum(1)
            surprise, variance = family[start, end] - mean, (chances * values**2).sum(1) - mean**2
            sampled = weights * (weights - weights.min()) * surprise**2
            score, sampling = np.bincount(place, weights * surprise), np.bincount(place, sampled)
            information = np.bincount(place, weights * variance).clip(min=1e-9)
            shifts.append((score / information).tolist())
            precisions.append((information**2 / (weights.min() * information + sampling)).tolist())
        shape = len(space.transient), len(space)
        moves = np.bincount(np.ravel_multi_index((start, end), shape), weights, np.prod(shape))
        return cls(months.tolist(), shifts, precisions, moves.astype(float).reshape(shape).tolist())
