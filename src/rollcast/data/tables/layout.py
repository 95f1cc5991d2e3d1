"""Finding the header of a sheet of cells, and squaring the rows below it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from rollcast.data.tables.footers import may_be_footer
from rollcast.data.tables.settings import MAX_COLUMNS, TableSettings
from rollcast.data.tables.text import as_text
from rollcast.errors import InputError

SAMPLE_ROWS = 200
AGAIN = " (again)"  # ends the name of a column whose heading an earlier one has
TITLE_CELLS = 3  # a title, a date and a page number


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The number of the first row that is no title, comment or empty row."""
    counts = [filled(row) for row in rows]
    nonzero = sorted(count for count in counts if count)
    usual = nonzero[len(nonzero) // 2] if nonzero else 0
    for number, (row, count) in enumerate(zip(rows, counts, strict=True)):
        if not count or (row[0].startswith("#") and count != usual):
            continue
        corner = not row[0].strip()  # a matrix leaves its first heading empty
        if count + corner >= usual or count > max(2, usual / 2):
            return number
    return 0


def first_record(rows: Sequence[Sequence[str]]) -> int:
    """In a file without a header, the number of the first row that is no title or empty row."""
    counts = [filled(row) for row in rows]
    most = TITLE_CELLS if max(counts) > 2 * TITLE_CELLS else 0
    return next(number for number, count in enumerate(counts) if count > most)


def check_width(width: int, source: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns and the limit is {MAX_COLUMNS:,}. Leave some out."
        )


def unnamed(number: int) -> str:
    return f"column {number + 1}"


def is_unnamed(name: str) -> bool:
    """Whether the column had no heading, here or when pandas read it."""
    return re.fullmatch(r"(column|Unnamed:) \d+", name) is not None


def column_names(cells: Sequence[object], source: str, settings: TableSettings) -> list[str]:
    check_width(len(cells), source)
    texts = as_text(pa.array([str(cell) for cell in cells], pa.string())).to_pylist()
    names: dict[str, None] = {}
    for number, text in enumerate(texts):
        name = text or unnamed(number)
        if name in names and not settings.is_tape:
            raise repeated_heading(source, name)
        while name in names:
            name += AGAIN
        names[name] = None
    return list(names)


def repeated_heading(source: str, name: str) -> InputError:
    return InputError(f"{source} has two columns called {name!r}. Rename or remove one.")


def squared(
    rows: Iterable[tuple[int, list[str]]],
    names: list[str],
    least: int,
    place: str,
    settings: TableSettings,
) -> tuple[pa.Table, np.ndarray]:
    """Numbered rows as a table and its line numbers. A row needs `least` cells."""
    width, kept, lines = len(names), [], []
    for line, row in rows:
        if not any(map(str.strip, row)):
            continue
        is_short = len(row) < least and not (settings.is_tape and may_be_footer(row, width))
        if is_short or any(map(str.strip, row[width:])):
            raise InputError(
                f"{place} {line} has {len(row)} fields where {width} are expected: "
                f"{' '.join(row)[:60]!r}. Mend or remove that line; text that holds the delimiter "
                "needs quotes."
            )
        kept.append(row[:width] + [""] * (width - len(row)))
        lines.append(line)
    columns = zip(*kept, strict=True) if kept else [()] * width
    arrays = [pa.array([cell or None for cell in column], pa.string()) for column in columns]
    return pa.table(arrays, names=names), np.array(lines, np.int64)
