"""Rows of a table that remember where they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.tables.dates import Dates, parse_dates
from rollcast.data.tables.layout import AGAIN, repeated_heading
from rollcast.data.tables.numbers import Numbers, scan_numbers
from rollcast.data.tables.settings import TableSettings
from rollcast.data.tables.text import as_array, as_text, column_key, listing
from rollcast.errors import InputError

FILE_SHIFT = 40  # a position is (file number << FILE_SHIFT) + line


def place_of(position: int, files: tuple[str, ...]) -> str:
    return f"{files[int(position) >> FILE_SHIFT]} {int(position) % (1 << FILE_SHIFT)}"


@dataclass(frozen=True)
class Table:
    """A whole table or one batch of it. A column is given by exact name or by number.

    Cells of text files stay text until `numbers` or `dates` is asked for.
    """

    data: pa.Table  # names as written, trimmed; an unnamed column is "column 1" and so on
    source: str  # names the table in messages; for a batch, its file
    positions: np.ndarray  # int64 per row
    files: tuple[str, ...]  # how a place in each file begins: "loans.csv, line"
    settings: TableSettings = field(default_factory=TableSettings)
    decimal: str | None = "."  # the mark that the file suggests
    sheet: str = ""  # its title, in a workbook
    footers: tuple[str, ...] = ()  # where totals and the like were taken from under these rows
    withheld: tuple[str, ...] = ()  # the file's columns that are no features, even if dropped

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def names(self) -> list[str]:
        return self.data.column_names

    def place(self, row: int) -> str:
        """Such as "loans.csv, line 7"."""
        return place_of(self.positions[row], self.files)

    def find(self, *names: str) -> str | None:
        """The column called by the first of `names` present, whatever its case and spacing."""
        for name in names:
            alike = (own for own in self.names if column_key(own) == column_key(name))
            matches = [name] if name in self.names else list(alike)
            if len(matches) > 1:
                raise InputError(f"{self.source}: {listing(matches)} all mean {name}. Keep one.")
            if matches and matches[0] + AGAIN in self.names:
                raise repeated_heading(self.source, matches[0])
            if matches:
                return matches[0]
        return None

    def require(self, *names: str, remedy: str = "Add or rename it.") -> str:
        """Like `find`, but a missing column is an error."""
        if found := self.find(*names):
            return found
        raise InputError(
            f"{self.source} has no column {names[0]}. Its columns are {listing(self.names)}. "
            + remedy
        )

    def text(self, column: str | int) -> pa.Array:
        """Trimmed strings, with null for an empty cell."""
        return as_text(self.data[column])

    def numbers(self, column: str | int) -> np.ndarray:
        """float64 with NaN for blanks. A word is an error."""
        numbers, words = self.scan(column)
        if len(words):
            raise InputError(f"{self.not_a_number(column, words[0])} Correct it or leave it blank.")
        return numbers

    def not_a_number(self, column: str | int, row: int) -> str:
        cell = as_array(self.data[column])[row].as_py()
        return f"{self.place(row)}: {self._name(column)} is {str(cell)[:40]!r}, not a number."

    def scan(self, column: str | int) -> Numbers:
        """Like `numbers`, but words become NaN and their rows are returned too."""
        name = self._name(column)
        return scan_numbers(self.data[column], name, self.settings, self.place, self.decimal)

    def dates(self, column: str | int, *, monthly: bool = True) -> Dates:
        name, values = self._name(column), self.data[column]
        return parse_dates(values, name, self.settings, self.place, monthly=monthly)

    def take(self, rows: np.ndarray) -> Self:
        """The rows with these numbers, or where this mask is true."""
        rows = np.arange(len(self))[rows]
        return replace(self, data=self.data.take(rows), positions=self.positions[rows])

    def with_column(self, name: str, cells: pa.Array) -> Self:
        """With this column added, or put in the place of the one so named."""
        columns = dict(zip(self.names, self.data.columns, strict=True))
        return replace(self, data=pa.table(columns | {name: cells}))

    def withhold(self, columns: Sequence[str]) -> Self:
        """Without these columns, which are remembered as having been in the file."""
        data = self.data.drop_columns(list(columns))
        return replace(self, data=data, withheld=(*self.withheld, *columns))

    def joined(self, columns: Sequence[str]) -> pa.Array:
        """The columns as one key, such as `X | one`. It is null only where all are blank."""
        parts = [self.text(column) for column in columns]
        # A bar inside a part is escaped, so that two different keys never read alike.
        escaped = [pc.replace_substring_regex(part, r"([|\\])", r"\\\1") for part in parts]
        keys = pc.binary_join_element_wise(*escaped, " | ", null_handling="replace")
        return pc.if_else(pc.coalesce(*parts).is_valid(), keys, None)

    def frame(self) -> pd.DataFrame:
        """Every column as text."""
        return pa.table({name: self.text(name) for name in self.names}).to_pandas()

    def _name(self, column: str | int) -> str:
        return column if isinstance(column, str) else self.names[column]
