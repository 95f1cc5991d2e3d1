"""Files with a row per loan and a column per month."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from rollcast.data.audit import Audit
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import Table, as_text, column_key
from rollcast.data.tables.dates import looks_like_date

Series = dict[str, dict[str, str]]  # field → period → heading


def lengthened(batches: Iterator[Table], settings: DataSettings, audit: Audit) -> Iterator[Table]:
    """The batches with one row per loan and month, whether or not the file has that form."""
    series: Series | None = None
    for batch in batches:
        if series is None:
            dated = batch.find(settings.columns.date or "date")
            series = {} if dated else _monthly_columns(batch.names, settings)
            if series:
                audit.notes.append("The file has a column per period. Each counts as a row.")
        yield from _months(batch, series, settings) if series else [batch]


def _monthly_columns(headings: list[str], settings: DataSettings) -> Series:
    """The fields that have a column per period. The status column sets the periods."""
    series: Series = defaultdict(dict)
    spellings: dict[str, str] = {}
    for heading in headings:
        starts = [0, *(mark.end() for mark in re.finditer(r"[\s_.:-]+|[^\W\d](?=\d+$)", heading))]
        for start in starts:
            if looks_like_date(heading[start:], digits=True):
                field = heading[:start].rstrip(" _.:-") or settings.wide
                series[spellings.setdefault(column_key(field), field)][heading[start:]] = heading
                break
    columns = settings.columns
    for status in filter(None, (columns.state, columns.days_past_due, "state", "days_past_due")):
        if periods := series.get(spellings.get(column_key(status), "")):
            return {f: own for f, own in series.items() if own.keys() <= periods.keys()}
    return {}


def _months(batch: Table, series: Series, settings: DataSettings) -> Iterator[Table]:
    monthly = [heading for periods in series.values() for heading in periods.values()]
    fixed = batch.data.drop_columns(monthly)
    for period in max(series.values(), key=len):
        columns = dict(zip(fixed.column_names, fixed.columns, strict=True))
        columns[settings.columns.date or "date"] = pa.repeat(period, len(batch))
        filled = np.zeros(len(batch), bool)
        for field, headings in series.items():
            cells = batch.data[headings[period]] if period in headings else pa.nulls(len(batch))
            name = f"monthly_{field}" if field in fixed.column_names else field
            columns[name] = cells
            filled |= as_text(cells).is_valid().to_numpy(zero_copy_only=False)
        yield replace(batch, data=pa.table(columns)).take(filled)
