"""What reports are made of. Blocks hold plain text and numbers, and never markup."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import pandas as pd

from rollcast.outputs import percent


class Output(Flag):
    PAGE = auto()
    WORKBOOK = auto()
    TERMINAL = auto()


PAGE, WORKBOOK, TERMINAL = Output
EVERYWHERE = PAGE | WORKBOOK | TERMINAL
Style = Literal["plain", "lead", "heading", "aside", "item", "banner", "accepted", "finding"]


class Format(NamedTuple):
    """How a value is written as text, and how a workbook shows the number itself."""

    write: Callable[[Any], str]
    excel: str = "General"


def decimals(places: int, sign: str = "") -> Format:
    return Format(lambda value: "" if pd.isna(value) else f"{value:{sign}z,.{places}f}")


count = decimals(0).write
TEXT = Format(lambda value: "" if pd.isna(value) else str(value))
COUNT, MONEY, SHARE = Format(count, "#,##0"), Format(count, "#,##0.00"), Format(percent, "0.00%")
POINTS = Format(lambda change: decimals(3, "+").write(100 * change))  # of a change in a share
BAR = Format(lambda share: f"{100 * share if share > 0 else 0:.1f}%")  # a page draws this length
MOST_GROUPS = 16  # of a segment in an evaluation's tables and plots; the largest are shown

# For the columns that results' tables have in common.
FORMATS = (
    dict.fromkeys(["loans", "live", "moves", "defaults"], COUNT)
    | dict.fromkeys(["balance", "ecl", "weighted_ecl", "ecl_undrawn"], MONEY)
    | dict.fromkeys(["pd_12m", "pd_horizon", "coverage", "predicted", "observed"], SHARE)
    | {"weight": Format("{:.3g}".format, SHARE.excel), "stage": Format(str, "0")}
)
HEADINGS = {
    "loan_id": "Loan", "live": "Not in default", "moves": "Transitions",
    "ecl": "ECL", "weighted_ecl": "Weighted ECL", "ecl_undrawn": "Of it undrawn",
    "nll": "NLL", "auc": "AUC", "ks": "KS",
}  # fmt: skip


@dataclass(kw_only=True)
class Block:
    to: Output = PAGE  # the outputs that show it


@dataclass
class Title(Block):
    """Opens a report. `scope` says what it covers."""

    text: str
    scope: str
    simulated: str | None  # the loans that are simulated, if any


@dataclass
class Section(Block):
    """Begins a section: on the page, and in the workbook on `sheet`."""

    anchor: str
    title: str
    link: str = ""  # its name in the page's contents, if not the anchor
    sheet: str = "Summary"


@dataclass
class Text(Block):
    text: str
    style: Style = "plain"
    label: str = ""  # leads the text
    tag: str = ""  # on a page, a warning's code or a finding's status

    @property
    def labelled(self) -> str:
        return f"{self.label}: {self.text}" if self.label else self.text


@dataclass
class Entry(Block):
    """A labelled value, on a line of its own."""

    label: str
    value: Any
    format: Format = TEXT
    is_bold: bool = False


@dataclass
class KeyFigures(Block):
    figures: list[tuple[str, str, str]]  # label, value and remark


@dataclass
class Plot(Block):
    name: str  # among the report's charts. A plot that was not drawn is left out
    description: str  # for those who cannot see it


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
    row_styles: Collection[str] = ()  # from the top, each "", "bold", "part" or "shaded"
    total: Sequence[Any] = ()  # a last row, on a page
    look: Literal["", "even", "grouped"] = ""  # equal widths, or a rule above bold rows only
    title: str = ""  # in a workbook

    def columns_for(self, output: Output) -> list[TableColumn]:
        return [column for column in self.columns if output in column.to]


class Chart(NamedTuple):
    """A Matplotlib figure, and its legend as (label, colour, line or dot or cross)."""

    figure: Any
    legend: list[tuple[str, str, str]]


Blocks = Iterator[Block]


def aside(text: str) -> Text:
    """Small print that says how to read a section."""
    return Text(text, "aside")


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


def bold_where(is_bold: Collection[bool]) -> list[str]:
    return ["bold" if is_so else "" for is_so in is_bold]


def without_repeats(labels: Collection[Any]) -> list[Any]:
    return ["" if label == above else label for above, label in pairwise([None, *labels])]
