"""An id of several columns."""

from collections.abc import Iterator
from dataclasses import replace

from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.prepare.roles import missing_column
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import Table


def id_heading(settings: DataSettings) -> str | None:
    """The id's column once its parts are joined."""
    given = settings.columns.loan_id
    return " | ".join(given) if isinstance(given, list) else given


def with_joined_id(
    batches: Iterator[Table], reading: LayoutReading, static: bool = False
) -> Iterator[Table]:
    """The parts are no features unless asked for, and then come from the main table."""
    for batch in batches:
        parts = []
        for given in reading.settings.columns.id_parts:
            if (found := batch.find(given)) is None:
                raise missing_column(batch.source, batch.names, "loan_id", given)
            parts.append(found)
        if parts:
            withheld = tuple(part for part in parts if static or not reading.asks_for(part))
            batch = batch.with_column(str(id_heading(reading.settings)), batch.joined(parts))
            batch = replace(batch, withheld=withheld)
        yield batch
