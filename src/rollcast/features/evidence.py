"""How much a history can teach of a macro variable. That depends on its months, not its rows."""

import numpy as np

SWING_MONTHS = 12  # shorter wiggles are no part of a credit cycle
# In years × spreads². A five-year cycle of ±1 point of unemployment holds about this much.
ENOUGH = 0.5
THIN = 0.5  # the trust below which users are told that there is little evidence


def month_weights(moves: np.ndarray) -> np.ndarray:
    """From the moves in each month. A month counts in full unless the book was thin in it."""
    return np.minimum(moves / np.median(moves[moves > 0]), 1)


def evidence_in(series: np.ndarray, weights: np.ndarray, step: int) -> float:
    """Σ years × swing², for a [regions, months] series in spreads whose last months have `weights`.

    A swing is the departure of the past year's mean from a straight line through the history.
    A steady drift that all regions share does not count, since it
    cannot be told from the ageing of the book.
    """
    padded = np.pad(series, ((0, 0), (SWING_MONTHS - 1, 0)), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, SWING_MONTHS, axis=1)
    yearly = windows.mean(-1)[:, -len(weights) :].T
    yearly = yearly - np.average(yearly, axis=0, weights=weights)
    root = np.sqrt(weights)[:, None]
    line = root * np.vander(np.arange(len(weights)), 2)
    drift = line @ np.linalg.lstsq(line, root * yearly.mean(1, keepdims=True), rcond=None)[0]
    swings = root * yearly - drift
    return float((swings**2).sum(0).mean() * step / 12)


def shrinkage_factor_for(evidence: float) -> float:
    """The share of a variable's movement that the network is shown."""
    return min(evidence / ENOUGH, 1) ** 2
