"""Fields of a row per loan that describe its newest month, and so are not true of earlier ones."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.layouts.ids import id_heading
from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.settings import PACE
from rollcast.data.tables import Table, is_among
from rollcast.data.tables.text import as_array


def todays_fields(table: Table, reading: LayoutReading, roles: tuple[str, ...]) -> dict[str, str]:
    """The heading of each role that the table has, unless data.keep says that it never changes."""
    settings = reading.settings
    found = {role: table.find(getattr(settings.columns, role) or role) for role in roles}
    taken = [*settings.keep, *settings.ignore]
    return {
        role: name
        for role, name in found.items()
        if name and not is_among(name, taken) and reading.heading(table, role, [role])
    }


def later_columns(table: Table, used: list[str], reading: LayoutReading) -> list[str]:
    """The other columns that tell of the newest month, such as its status or the total paid."""
    roles = [id_heading(reading.settings), "exit", "exit_code"]
    roles += [name for name in vars(reading.settings.columns).values() if isinstance(name, str)]
    others = [name for name in table.names if not is_among(name, [*used, *filter(None, roles)])]
    return reading.later_columns(others, "as they tell of the newest month only")


def backdated(
    rows: Table, fields: dict[str, str], months_back: np.ndarray, reading: LayoutReading
) -> Table:
    """Age and term follow the calendar back. The other fields are blank before the newest month."""
    for role, heading in fields.items():
        if role not in PACE:
            cells = pc.if_else(pa.array(months_back == 0), as_array(rows.data[heading]), None)
        elif reading.options.uses(role):
            shift = PACE[role] * months_back / (reading.settings.factor(role) or 1)
            cells = pa.array(rows.numbers(heading) - shift)
        else:
            continue
        rows = rows.with_column(heading, cells)
    return rows
