"""One sheet of an xlsx workbook, or a sheet a month, as text."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from rollcast.data.tables import layout
from rollcast.data.tables.dates import dates_in
from rollcast.data.tables.files import File
from rollcast.data.tables.numbers import chosen_mark, suggested_mark
from rollcast.data.tables.settings import TableSettings
from rollcast.data.tables.table import FILE_SHIFT, Table
from rollcast.data.tables.text import listing
from rollcast.errors import InputError


def read_workbook(file: File, settings: TableSettings, header: bool) -> Iterator[Table]:
    places: tuple[str, ...] = ()
    for title, rows, typed in _sheet_cells(file, settings):
        if not any(rows):
            raise InputError(f"{file}, sheet {title}, is empty. Check the export that made it.")
        sample = rows[: layout.SAMPLE_ROWS]
        top = layout.header_row(sample) + 1 if header else layout.first_record(rows)
        headings = rows[top - 1] if header else []
        headings = headings + [""] * (max(map(len, rows)) - len(headings))
        names = layout.column_names(headings, str(file), settings)
        place = f"{file}, sheet {title}, row"
        data, lines = layout.squared(enumerate(rows[top:], top + 1), names, 0, place, settings)
        positions, places = lines + (len(places) << FILE_SHIFT), (*places, place)
        yield Table(data, str(file), positions, places, settings, suggested_mark(typed, "."), title)


def _sheet_cells(
    file: File, settings: TableSettings
) -> Iterator[tuple[str, list[list[str]], list[str]]]:
    """Each chosen sheet's title, its rows, and a sample of the cells that were typed as text."""
    import openpyxl  # slow to import, and seldom needed

    with file.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl drops
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheets = _sheets(book, file, settings)
        for sheet in sheets:
            rows, typed, mark = [], set(), chosen_mark(settings) or "."
            with warnings.catch_warnings(action="ignore"):
                for cells in sheet.iter_rows():
                    layout.check_width(sum(cell.value is not None for cell in cells), str(file))
                    rows.append(_trimmed([_text(cell, mark) for cell in cells]))
                    if len(rows) < layout.SAMPLE_ROWS:
                        typed |= {cell.value for cell in cells if isinstance(cell.value, str)}
            yield sheet.title, rows, list(typed)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise InputError(f"{file} is a damaged workbook ({error}). Save it again.") from None


def _sheets(book: Any, file: File, settings: TableSettings) -> list[Any]:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly, which would cut rows off
    if settings.sheet is None:
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in visible if _holds_table(sheet)] or visible[:1]
        if settings.is_tape and sheets and all(dates_in(sheet.title) for sheet in sheets):
            return sheets
    else:
        wanted = settings.sheet.casefold()
        sheets = [sheet for sheet in book.worksheets if sheet.title.casefold() == wanted]
    if len(sheets) != 1:
        raise InputError(
            f"{file} has the sheets {listing(book.sheetnames)}. "
            f"Choose one of them with {settings.prefix}sheet."
        )
    return sheets


def _holds_table(sheet: Any) -> bool:
    """Not if it is empty, or a single column of notes."""
    return any(len(row) - row.count(None) > 1 for row in sheet.values)


def _text(cell: Any, mark: str) -> str:
    """What the cell shows, at full precision."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    style = cell.number_format or ""
    if "%" in style and '"%' not in style and "\\%" not in style:
        return _decimal(f"{100 * value:.15g}", mark) + "%"
    if value != int(value):
        return _decimal(repr(value), mark)
    return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)


def _decimal(number: str, mark: str) -> str:
    """A fourth decimal keeps 4.125 from being taken for thousands beside text such as 4,5."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", number).replace(".", mark)


def _trimmed(row: list[str]) -> list[str]:
    while row and not row[-1].strip():
        row.pop()
    return row
