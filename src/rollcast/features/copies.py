"""Copies of loans' recent rows, to be altered, for asking what a forecast would then be."""

import numpy as np
import pyarrow as pa

from rollcast.data.loans.panel import Panel
from rollcast.features.window import MEMORY


def rows_read(history: int) -> int:
    """By a network with this `history`, and one more for the loan's first."""
    return max(MEMORY, history + 1) + 1


class Copies:
    """Each of the `origins` as a loan of its own, which ends there. An origin may be repeated."""

    def __init__(self, panel: Panel, origins: np.ndarray, history: int) -> None:
        self.source = panel
        self.lengths = np.minimum(origins - self._starts(origins) + 1, rows_read(history))
        offsets = np.append(0, self.lengths.cumsum())
        self.origins = offsets[1:] - 1
        self.back = np.repeat(self.origins, self.lengths) - np.arange(offsets[-1])
        rows = self.rows_before(origins)
        # Without an age, a loan is taken to have been made in the month of its first row.
        rows[offsets[:-1]] = self._starts(origins)
        ids: pa.Array = panel.loan_ids.take(panel.loan_of(origins))
        self.panel = panel.subset(rows, ids, offsets)

    def rows_before(self, origins: np.ndarray) -> np.ndarray:
        """The source's rows that lie as far before these as each copy's do before its own.

        A shorter history repeats its first row.
        """
        last, first = (np.repeat(rows, self.lengths) for rows in (origins, self._starts(origins)))
        return np.maximum(last - self.back, first)

    def _starts(self, rows: np.ndarray) -> np.ndarray:
        return self.source.offsets[self.source.loan_of(rows)]
