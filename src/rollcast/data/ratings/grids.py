"""Finding the labels and numbers of a matrix file, before asking what they mean."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data import tables
from rollcast.data.ratings.direction import ROUNDING, Direction, is_transposed
from rollcast.data.tables import Source, Table, TableSettings, column_key, listing
from rollcast.data.tables.layout import SAMPLE_ROWS, is_unnamed
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.states import MOST_STATES

CORNERS = ("from", "fromto", "fromstate", "to", "tofrom", "tostate", "state", "rating", "grade")
TOTALS = ("total", "grandtotal", "sum", "all")
LAYOUT = "A matrix has the state names as its header and again as its first column."


@dataclass(frozen=True)
class Grid:
    """One square table of numbers, or a stack of them. A row that the file leaves out is zero."""

    names: tuple[str, ...]
    values: np.ndarray  # float64 [matrices, from, to]
    places: np.ndarray  # [matrices, from]: where each row is, and "" if it is left out
    source: str
    stacked_by: str = ""  # such as period, horizon or segment
    labels: tuple[str, ...] = ("",)  # one for each matrix
    percent_signs: bool = False
    corner: str = ""  # the heading of the row labels
    unheaded: int = 0  # how many of the last names label a row but no column
    was_transposed: bool = False

    def pick(self, label: str) -> "Grid":
        """The one matrix of a stack that bears this label."""
        if label not in self.labels:
            held = listing(self.labels) if self.stacked_by else "just one"
            raise InputError(f"{self.source} has no matrix {label!r}. It holds {held}.")
        only = [self.labels.index(label)]
        values, places = self.values[only], self.places[only]
        return replace(self, values=values, places=places, labels=(label,))

    def frame(self) -> pd.DataFrame:
        if len(self.values) > 1:
            raise InputError(f"{self.source} holds {len(self.values)} matrices. Give it just one.")
        return pd.DataFrame(self.values[0], list(self.names), list(self.names))


def read_grid(
    source: Source,
    settings: TableSettings | None,
    direction: Direction,
    states: Sequence[str] = (),
    signed: bool = False,
) -> Grid:
    """Read any of the layouts. `states` names the columns anew, in the file's order."""
    try:
        table = tables.read_table(source, settings)
    except InputError:
        if (stack := _below_repeated_headings(source, settings)) is None:
            raise
        grid = _counted_stack(stack)
    else:
        grid = _counted_stack(table) if _announces_stack(table.names) else _labelled(table, signed)
    names = tuple(states) if len(states) == len(grid.names) else ()
    grid = replace(grid, names=names or grid.names)
    headed = len(grid.names) - grid.unheaded
    # The exits may lack a column only if it is the rows that list every state.
    may_transpose = not grid.unheaded or grid.places[:, :headed].astype(bool).any(0).all()
    if may_transpose and is_transposed(
        grid.values, grid.names, grid.corner, grid.source, direction
    ):
        grid = _transposed(grid)
    elif grid.unheaded:
        place = next(filter(None, grid.places[:, headed]))
        remedy = ""
        if may_transpose:
            remedy = f"If the columns are the starting states, set {direction.setting}=to."
        elif all(name[0].isdigit() for name in grid.names[:headed]):
            remedy = "Default rates by horizon are no matrix, but can be a generator's targets."
        raise InputError(
            f"{place}: the row {grid.names[headed]!r} is not among the columns "
            f"({listing(grid.names[:headed])}). {LAYOUT} {remedy}".strip()
        )
    if states and not names:
        raise InputError(
            f"{grid.source} has {len(grid.names)} states, but {len(states)} names were given "
            f"({listing(states)}). Name each column, in order."
        )
    return grid


def _transposed(grid: Grid) -> Grid:
    places = [[f"{grid.source}, column {name}" for name in grid.names]] * len(grid.values)
    values = grid.values.swapaxes(1, 2).copy()
    return replace(grid, values=values, places=np.array(places, object), was_transposed=True)


def _announces_stack(headings: Sequence[object]) -> bool:
    return [column_key(name) for name in headings[:3]] == ["fromstates", "tostates", "periods"]


def _below_repeated_headings(source: Source, settings: TableSettings | None) -> Table | None:
    """The rows of a `_counted_stack` whose header repeats `Tenor`, as `read_table` refuses that."""
    with suppress(InputError):
        rows = next(tables.stream_rows(source, settings))
        for number, row in enumerate(rows.data[: min(len(rows) - 1, SAMPLE_ROWS)].to_pylist()):
            if _announces_stack(list(row.values())):
                return rows.take(np.arange(number + 1, len(rows)))
    return None


def _labelled(table: Table, signed: bool) -> Grid:
    table = _without_remarks(table)
    lead = _label_columns(table)
    names = [name for name in table.names[lead:] if column_key(name) not in TOTALS]
    if len(names) < 2 or any(map(is_unnamed, names)):
        raise InputError(f"{table.source}: the header does not name the states. {LAYOUT}")
    starts = table.text(lead - 1).fill_null("").to_pylist() if lead else names
    kept = np.array([column_key(start) not in TOTALS for start in starts])
    table, starts = table.take(kept), np.array(starts, object)[kept]
    groups = table.text(0).fill_null("").to_pylist() if lead == 2 else [""] * len(table)
    labels = list(dict.fromkeys(groups))
    headed = {name.casefold() for name in names}
    unheaded = list(dict.fromkeys(start for start in starts if start.casefold() not in headed))
    states = [*names, *unheaded]
    if len(unheaded) > MOST_STATES or "" in unheaded:
        raise InputError(f"{table.source}: the first column does not name the states. {LAYOUT}")
    values = np.zeros((len(labels), len(states), len(states)))
    places = np.full(values.shape[:2], "", object)
    for row, numbers in enumerate(_cells(table, names, signed)):
        at = labels.index(groups[row]), _position(starts[row], states)
        if places[at]:
            raise InputError(f"{table.place(row)}: a second row for {starts[row]}. Keep one.")
        values[at][: len(names)], places[at] = numbers, table.place(row)
    _warn_of_blanks(table, names)
    signs = any(pc.any(pc.ends_with(table.text(name), "%")).as_py() for name in names)
    stacked_by = table.names[0] if lead == 2 else ""
    grid = Grid(tuple(states), values, places, table.source, stacked_by, tuple(labels), signs)
    return replace(grid, corner=table.names[lead - 1] if lead else "", unheaded=len(unheaded))


def _without_remarks(table: Table) -> Table:
    """The row labels before the states' columns, and no column of remarks after them."""
    cells = {name: set(table.text(name).drop_null().to_pylist()) for name in table.names}
    filled = {name: len(table.text(name).drop_null()) for name in table.names}
    textual = [name for name in table.names if len(table.scan(name).words) == filled[name] > 0]
    labels = next((name for name in textual if cells[name] & set(table.names)), None)
    if labels is None:
        return table
    first = next(at for at, name in enumerate(table.names) if name in cells[labels])
    rest = [name for name in table.names[first:] if name != labels]
    remarks = [n for n in rest if n in textual and n not in cells[labels]]
    before = list(dict.fromkeys([*table.names[:first], labels]))
    return replace(table, data=table.data.select(before + [n for n in rest if n not in remarks]))


def _label_columns(table: Table) -> int:
    """How many columns come before the numbers: none, the state, or a stack's key and the state."""
    first, *rest = table.names
    if rest and column_key(rest[0]) in CORNERS:
        return 2
    if is_unnamed(first) or column_key(first) in CORNERS or len(table.scan(0).words):
        return 1
    if len(table) == len(table.names):
        return 0
    if set(table.text(0).to_pylist()) <= set(rest) and len(set(table.text(0))) == len(table):
        return 1
    raise InputError(
        f"{table.source} has {len(table)} rows of {len(table.names)} numbers below its header, "
        f"so it is not square. {LAYOUT}"
    )


def _position(start: str, names: list[str]) -> int:
    folded = [name.casefold() for name in names]
    return names.index(start) if start in names else folded.index(start.casefold())


def _cells(table: Table, columns: Sequence[str], signed: bool = False) -> np.ndarray:
    """Published tables print a blank or a dash for zero. NA and its like are not zero."""
    cells = np.stack([table.numbers(column) for column in columns], axis=1)
    zero = pa.array(["", "-"])
    empty = [pc.is_in(table.text(column).fill_null(""), zero) for column in columns]
    cells[np.array([mask.to_pylist() for mask in empty]).T] = 0
    for row, column in np.argwhere(np.isnan(cells) if signed else ~(cells >= 0))[:1].tolist():
        remedy = "Give a number that is 0 or more."
        if abs(cells.sum()) < ROUNDING[1] * np.abs(cells).sum():
            remedy = "The entries sum to 0, as a generator's do."
            remedy += " matrix=FILE entries=rates reads one."
        raise InputError(
            f"{table.place(row)}: the entry under {columns[column]} is "
            f"{table.text(columns[column])[row].as_py()}. {remedy}"
        )
    return cells


def _warn_of_blanks(table: Table, columns: Sequence[str]) -> None:
    """A blank in a row that spells out its other zeros is more likely an omission than a zero."""
    cells = table.frame()[list(columns)]
    holes = cells.isna().any(axis=1) & cells.isin(["0", "0.0"]).any(axis=1)
    for row in np.flatnonzero(holes)[:1].tolist():
        message = f"{table.place(row)} has a blank entry, which was read as 0."
        warn("blank_entry", message, "Fill it in.")


def _counted_stack(table: Table) -> Grid:
    """A stack whose first row gives the numbers of rows, columns and matrices, then the tenors."""
    shape, body = _cells(table.take(np.array([0])), table.names)[0], np.arange(1, len(table))
    rows, size, count = shape[:3].astype(int).tolist()
    is_possible = 0 < rows <= size <= len(shape) and 0 < count <= len(shape) - 3
    if not is_possible or len(body) != rows * count:
        raise InputError(
            f"{table.place(0)} announces {count} matrices of {rows} rows and {size} columns, "
            f"and {len(body)} rows follow. Make them agree, and give each matrix a tenor."
        )
    values, places = np.zeros((count, size, size)), np.full((count, size), "", object)
    values[:, :rows] = _cells(table.take(body), table.names[:size]).reshape(count, rows, size)
    places[:, :rows] = np.reshape([table.place(row) for row in body.tolist()], (count, rows))
    tenors = tuple(f"{tenor:g}" for tenor in shape[3 : 3 + count])
    return Grid(tuple(map(str, range(size))), values, places, table.source, "horizon", tenors)
