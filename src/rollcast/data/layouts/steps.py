"""The steps of each layout in order, and what the spool must know of the batches that they give."""

from collections.abc import Iterator
from dataclasses import replace

from rollcast.data.audit import Audit
from rollcast.data.layouts.history import STATE, history_rows
from rollcast.data.layouts.ids import id_heading, with_joined_id
from rollcast.data.layouts.lifetimes import RESERVED, beside_lifetimes, lifetime_rows
from rollcast.data.layouts.monthly_files import dated_by_name
from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.layouts.wide import lengthened
from rollcast.data.loans.settings import AGENCY_FORMATS, LAYOUT_ROLES, ColumnNames, DataSettings
from rollcast.data.tables import Table, is_among, stream_table


def loan_batches(reading: LayoutReading) -> Iterator[Table]:
    """A row per loan and period."""
    if reading.settings.layout == "panel":
        batches = dated_by_name(lengthened(_records(reading), reading), reading)
    else:
        lengthen = lifetime_rows if reading.settings.layout == "lifetimes" else history_rows
        batches = lengthen(
            lambda: _records(replace(reading, audit=Audit())), _records(reading), reading
        )
    for batch in batches:
        reading.audit.rows_read += len(batch)
        yield batch


def static_batches(reading: LayoutReading) -> Iterator[Table]:
    settings = reading.settings
    own = replace(settings, sheet=settings.static_sheet or settings.sheet)
    if settings.format in AGENCY_FORMATS:
        own = replace(own, columns=ColumnNames())
    reading = replace(reading, source=settings.static or "", settings=own)
    batches = _records(reading, static=True)
    return beside_lifetimes(batches, reading) if settings.layout == "lifetimes" else batches


def spool_settings(reading: LayoutReading) -> DataSettings:
    """The settings that describe the batches, once the steps have used up their own."""
    settings, layout = reading.settings, reading.settings.layout
    if layout in AGENCY_FORMATS:
        columns = ColumnNames(days_past_due="days_past_due")
        return replace(settings, columns=columns, codes={}, exit_codes={}, period=1, order=None)
    columns = replace(settings.columns, loan_id=id_heading(settings), **dict.fromkeys(LAYOUT_ROLES))
    # A part of an id is a label, even if it is written in digits.
    parts = [part for part in settings.columns.id_parts if not is_among(part, settings.numeric)]
    settings = replace(settings, columns=columns, categorical=[*settings.categorical, *parts])
    if settings.features is not None:
        settings = replace(settings, keep=[*settings.keep, *(reading.options.columns or ())])
    if layout == "history":
        columns = replace(columns, date="date", state=STATE, days_past_due=None)
        return replace(settings, columns=columns, order=None)
    if layout == "lifetimes":
        return replace(
            settings,
            columns=ColumnNames(state="state", ltv=columns.ltv),
            ignore=[name for name in settings.ignore if not is_among(name, RESERVED)],
            keep=[*settings.keep, "term", *(f"other_{name}" for name in RESERVED)],
            codes={},
            exit_codes={},
            period=1,
            order=None,
            exit_at=DataSettings.exit_at,
            outcome_ahead=False,
        )
    return settings


def _records(reading: LayoutReading, static: bool = False) -> Iterator[Table]:
    """The file's own rows, without totals and with one column of ids."""

    def counted() -> Iterator[Table]:
        for batch in stream_table(reading.source, reading.settings):
            reading.audit.exclude_footers(batch.footers)
            yield batch

    return with_joined_id(filter(len, counted()), reading, static)
