"""What the logit and LightGBM share: their examples, and the sampling that bounds them."""

from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np


class Examples(NamedTuple):
    """Moves out of one state. A learner adds its scores to `offsets`, the cohort's log odds."""

    features: np.ndarray
    offsets: np.ndarray  # [moves, outcomes]
    outcomes: np.ndarray
    weights: np.ndarray


class Learner(Protocol):
    def scores(self, features: np.ndarray) -> np.ndarray:
        """[moves, outcomes], to be added to the offsets."""

    def save(self, stem: Path) -> None:
        """Write one file: `stem` with the learner's own suffix."""


def thin(
    cells: np.ndarray, limit: int | None, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """At most `limit` positions in `cells`, ascending, and their weights.

    Only the fullest cells are sampled, so rare moves all stay, and each cell's weights sum to its
    count. A cell always keeps one move, even if that passes a tiny limit.
    """
    if limit is None or len(cells) <= limit:
        return np.arange(len(cells)), np.ones(len(cells))
    counts = np.bincount(cells)
    sizes = np.sort(counts[counts > 0])
    spare = limit - (sizes.cumsum() - sizes)
    quota = max(1, int((spare // np.arange(len(sizes), 0, -1)).max()))
    kept = []
    for cell in np.flatnonzero(counts):
        chosen = random.choice(counts[cell], min(quota, counts[cell]), replace=False)
        kept.append(np.flatnonzero(cells == cell)[chosen])
    positions = np.sort(np.concatenate(kept))
    return positions, np.maximum(counts / quota, 1)[cells[positions]]
