"""Training, validation and test moves."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import Panel
from rollcast.errors import InputError


@dataclass
class SplitSettings:
    test_from: str | None = None  # moves that arrive in this month or later are test moves
    test_share: float = 0.0  # the share of loans that are held out whole, as a test set
    # The share of loans that decide when to stop, and the temperature.
    validation_share: float = 0.1
    seed: int = 0  # deals the loans out

    def __post_init__(self) -> None:
        shares = self.validation_share, self.test_share
        if not (shares[0] > 0 and shares[1] >= 0 and sum(shares) < 1):
            raise InputError(
                f"split.validation_share={shares[0]} and split.test_share={shares[1]} are shares "
                "of the loans: the first must be above 0, and together they must stay below 1."
            )

    def first_test_month(self, calendar: Calendar) -> float:
        """Infinite if no months are held out."""
        if self.test_from is None:
            return np.inf
        return calendar.parse(self.test_from, "split.test_from")


class Split(NamedTuple):
    """Disjoint, ascending subsets of `panel.moves()`."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def split_moves(panel: Panel, settings: SplitSettings) -> Split:
    """Hold out later months, then whole loans. A move belongs to the month it arrives in."""
    moves = panel.moves()
    later = panel.month[moves + 1] >= settings.first_test_month(panel.calendar)
    loan = panel.loan_of(moves)
    # Only loans with earlier moves are dealt out, so test months cannot sway the split.
    eligible = np.flatnonzero(np.bincount(loan[~later], minlength=panel.loans))
    tested = round(settings.test_share * len(eligible))
    validated = max(1, round(settings.validation_share * len(eligible)))
    if len(eligible) <= tested + validated:
        before = f" before split.test_from={settings.test_from}" if later.any() else ""
        raise InputError(
            f"{panel.source}: {len(eligible)} loans have a move between consecutive periods"
            f"{before}, too few to train and validate on. Give more loans or more months."
        )
    order = eligible[np.argsort(_hashes(panel, eligible, settings.seed))]
    part = np.zeros(panel.loans, dtype=np.int8)  # each loan's place among the fields of Split
    part[order[:tested]] = 2
    part[order[tested : tested + validated]] = 1
    role = np.where(later, np.int8(2), part[loan])
    return Split(*(moves[role == index] for index in range(3)))


def loan_hashes(panel: Panel, rows: np.ndarray) -> np.ndarray:
    """The sorted hashes of the loans of `rows`. The smallest few sketch the set (MinHash)."""
    return np.sort(_hashes(panel, np.unique(panel.loan_of(rows)), seed=-1) >> np.uint64(16))


def _hashes(panel: Panel, loans: np.ndarray, seed: int) -> np.ndarray:
    """These depend on the ids and the seed alone."""
    ids = panel.loan_ids.take(loans).to_numpy(zero_copy_only=False)
    return pd.util.hash_array(ids, hash_key=f"{seed % 10**16:016d}", categorize=False)
