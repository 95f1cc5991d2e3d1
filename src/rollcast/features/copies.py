"""Copies of loans' recent rows, to be altered, for asking what a forecast would then be."""

from dataclasses import replace

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.features.window import MEMORY


def rows_read(history: int) -> int:
    """By a network with this `history`, and one more for the loan's first."""
    return max(MEMORY, history + 1) + 1


class Copies:
    """Each of the `origins` as a loan of its own, which ends there. An origin may be repeated.

    A copy has at most `length` rows. With `keeps_first_row` the first of them is the loan's very
    first, since a loan without an age is taken to have been made in the month of that row.
    """

    def __init__(
        self, panel: Panel, origins: np.ndarray, length: int, keeps_first_row: bool = True
    ) -> None:
        self.source = panel
        self.lengths = np.minimum(origins - self._starts(origins) + 1, length)
        offsets = np.append(0, self.lengths.cumsum())
        self.origins = offsets[1:] - 1
        self.back = np.repeat(self.origins, self.lengths) - np.arange(offsets[-1])
        rows = self.rows_before(origins)
        if keeps_first_row:
            rows[offsets[:-1]] = self._starts(origins)
        self.panel = panel.subset(rows, panel.loan_ids.take(panel.loan_of(origins)), offsets)

    def with_column(self, name: str, values: np.ndarray) -> Panel:
        """The copies with other numbers, or codes of labels, in one column."""
        panel = self.panel
        if name in panel.numeric:
            return replace(panel, numeric=panel.numeric | {name: values})
        column = panel.categorical[name]._replace(codes=values)
        return replace(panel, categorical=panel.categorical | {name: column})

    def rows_before(self, origins: np.ndarray) -> np.ndarray:
        """The source's rows that lie as far before these as each copy's do before its own.

        A shorter history repeats its first row.
        """
        last, first = (np.repeat(rows, self.lengths) for rows in (origins, self._starts(origins)))
        return np.maximum(last - self.back, first)

    def _starts(self, rows: np.ndarray) -> np.ndarray:
        return self.source.offsets[self.source.loan_of(rows)]
