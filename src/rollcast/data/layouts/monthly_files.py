"""A file, folder or sheet a month, dated by its name."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.calendar import Calendar, evident_step, first_day
from rollcast.data.layouts.reading import MONTHS, LayoutReading
from rollcast.data.tables import Table, dates_in, find_files, listing, parse_dates
from rollcast.diagnostics import warn
from rollcast.errors import InputError

YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


def dated_by_name(batches: Iterator[Table], reading: LayoutReading) -> Iterator[Table]:
    """The batches with a date column, if they have none and their names give one."""
    first = next(batches)
    batches, heading = chain([first], batches), reading.settings.columns.date
    # A date column that the user named must be there. One that a run names need not be.
    if first.find(heading or "date") or (heading and not reading.options.like):
        yield from batches
        return
    by_sheet = bool(dates_in(first.sheet))
    months = {} if by_sheet else months_of_files(first, reading)
    for batch in batches:
        name = batch.sheet if by_sheet else batch.source
        if by_sheet and name not in months:
            if not (written := dates_in(name)):
                raise InputError(f"{batch.source}: sheet {name} has no month in its name. Add it.")
            months[name] = _parsed({name: written[0]}, reading)[name]
        if months:
            dates = pa.array(first_day(np.full(len(batch), months[name])))
            batch = batch.with_column(heading or "date", dates)
        yield batch
    if months:
        note_months(months, reading)


def months_of_files(first: Table, reading: LayoutReading) -> dict[str, int]:
    """The month of each file, from its own name or else its folders'. Nothing if none tells."""
    if isinstance(reading.source, pd.DataFrame):
        return {}
    files = {str(file): Path(str(file)).absolute().parts for file in find_files(reading.source)}
    readings = []  # the ways to take one date from each file's path
    for depth in (1, 2, 3):  # tape_2020-01.csv, 2020-01/tape.csv, 2020/01/tape.csv
        written = {file: dates_in("/".join(parts[-depth:])) for file, parts in files.items()}
        if all(written.values()):
            places = range(min(map(len, written.values())))
            readings += [{file: own[at] for file, own in written.items()} for at in places]
            if any(len(set(texts.values())) > 1 for texts in readings):
                break
        elif depth == 1 and any(written.values()):
            undated = next(file for file, own in written.items() if not own)
            raise InputError(
                f"{undated} has no date column, and no month in its name as the other files "
                "have. Rename it, or name only the monthly files in data.path."
            )
    years = {file: "".join(YEAR.findall(parts[-1])) for file, parts in files.items()}
    if not readings and len(set(years.values())) == len(files) > 1:
        readings = [years] if all(len(year) == 4 for year in years.values()) else []
    # A date that all the files share is that of the delivery, unless there is no other.
    varying = [texts for texts in readings if len(set(texts.values())) > 1]
    if not varying and (not readings or _repeats_loans(first, reading)):
        return {}  # a long table, whose date column has another name
    texts = (varying or readings)[0]
    months, name = _parsed(texts, reading), Path(first.source).name
    if len(varying) > 1 or not (varying or len(dates_in(name)) == 1):
        warn(
            "file_date_guessed",
            f"{first.source} was dated {MONTHS.label(months[first.source])} from "
            f"{texts[first.source]!r} in its path.",
            "If that is not the month that it reports on, add a date column, or put that month "
            "alone in each file's name.",
        )
    return months


def note_months(months: dict[str, int], reading: LayoutReading) -> None:
    ordered = sorted(months, key=months.__getitem__)
    ends = dict.fromkeys([ordered[0], ordered[-1]])
    shown = " and ".join(f"{name} is {MONTHS.label(months[name])}" for name in ends)
    reading.note(f"Dates were read from names: {shown}.")
    distinct = np.unique(list(months.values()))
    if absent := Calendar(evident_step(distinct)).missing(distinct):
        cause = f"{reading.name} has no file or sheet for {listing(absent)}"
        remedy = "Add it, or correct the names."
        warn("missing_period", f"{cause}, so no move is counted across that.", remedy)


def _parsed(texts: dict[str, str], reading: LayoutReading) -> dict[str, int]:
    """In one format if one fits. Names typed by hand may each have their own."""
    names, settings = list(texts), reading.settings
    with suppress(InputError):  # data.date_format may be meant for a column of other dates
        months = parse_dates(list(texts.values())).months
        return dict(zip(names, months.tolist(), strict=True))
    return {
        name: int(parse_dates([text], "the date", settings, [name].__getitem__).months[0])
        for name, text in texts.items()
    }


def _repeats_loans(table: Table, reading: LayoutReading) -> bool:
    """Whether loans have several rows each, as they do not in one month's file."""
    ids = table.find(reading.settings.columns.id_heading or "loan_id")
    return ids is not None and 3 * pc.count_distinct(table.text(ids)).as_py() < 2 * len(table)
