"""The block for a table, and the ways to make its columns from a DataFrame."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rollcast.report.blocks import EVERYWHERE, Block, Output
from rollcast.report.formats import BAR, FORMATS, HEADINGS, SHARE, TEXT, Format


@dataclass
class TableColumn:
    """A page sets the lines of a cell after its first in small print."""

    heading: str
    values: Collection[Any]
    format: Format = TEXT
    flagged: Collection[bool] = ()
    worded: Collection[str] | None = None  # in place of the values, except in a workbook
    to: Output = EVERYWHERE

    @property
    def texts(self) -> list[str]:
        return list(map(self.format.write, self.values) if self.worded is None else self.worded)


@dataclass
class ReportTable(Block):
    columns: list[TableColumn]
    labels: int = 1  # so many columns on the left hold text, and the others figures
    bold: Collection[bool] = ()  # by row, from the top
    shaded: Collection[bool] = ()
    total: Sequence[Any] = ()  # a last row, on a page
    is_even: bool = False  # its columns have equal widths, to line up with the next table's
    title: str = ""  # in a workbook

    def columns_for(self, output: Output) -> list[TableColumn]:
        return [column for column in self.columns if output in column.to]


def columns_of(
    table: pd.DataFrame, names: str | None = None, form: Format | None = None, /, **headings: str
) -> list[TableColumn]:
    """The columns with these space-separated names, or all, in their usual format and heading."""
    headings, columns = HEADINGS | headings, []
    for name in table.columns if names is None else names.split():
        heading = headings.get(name, name.replace("_", " ").capitalize())
        columns.append(TableColumn(heading, table[name], form or FORMATS.get(name, TEXT)))
    return columns


def crossed(
    cells: pd.DataFrame, down: str, across: str, value: str, form: Format = SHARE
) -> pd.DataFrame:
    """A table with a row for each cell, as a grid of text in the same order."""
    grid = cells.pivot(index=down, columns=across, values=value)
    return grid.loc[cells[down].unique(), cells[across].unique()].map(form.write)


def stacked(corner: str, lines: dict[str, pd.DataFrame]) -> list[TableColumn]:
    """Tables of one shape as one, whose cells hold a named line of text from each."""
    first = next(iter(lines.values()))
    columns = [TableColumn(corner, first.index), TableColumn("", ["\n".join(lines)] * len(first))]
    for name in first:
        cells = zip(*(table[name] for table in lines.values()), strict=True)
        columns.append(TableColumn(str(name), ["\n".join(cell) for cell in cells]))
    return columns


def bars(values: pd.Series, least_scale: float = 0) -> TableColumn:
    """The largest value fills the column, unless it is below `least_scale`."""
    return TableColumn("", values / max(values.max(), least_scale), BAR)
