"""Settings of reading that this kind of file, or this layout, gives nothing to act on."""

import pandas as pd

from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.settings import AGENCY_FORMATS, LAYOUT_ROLES, LIFETIME_ROLES
from rollcast.data.tables import find_files
from rollcast.data.tables.read import file_kind
from rollcast.diagnostics import warn
from rollcast.errors import idle_message

AGENCY_IDLE = "columns codes exit_codes period wide order as_of default_lag keep"
HISTORY = "history_width history_length"
IDLE_SETTINGS = {
    "panel": f"as_of default_lag {HISTORY}",
    "lifetimes": f"period wide order exit_at outcome_ahead {HISTORY}",
    "history": "wide default_lag",
    **dict.fromkeys(AGENCY_FORMATS, f"{AGENCY_IDLE} {HISTORY}"),
}
IDLE_ROLES = {
    "panel": " ".join(LAYOUT_ROLES),
    "lifetimes": "days_past_due forbearance age remaining_term history",
    "history": " ".join(("state", "days_past_due", *LIFETIME_ROLES)),
}


def warn_idle_setting(
    reading: LayoutReading, names: str, because: str, roles: bool = False
) -> None:
    """A saved run hands on all its settings, so those are not the user's slip."""
    given, prefix = (
        (reading.settings.columns, "data.columns.") if roles else (reading.settings, None)
    )
    message = idle_message(given, names, because, prefix)
    if message and not (reading.options.like or reading.options.is_space_fixed):
        warn("uncoded", message)


def warn_of_idle_settings(reading: LayoutReading) -> None:
    settings = reading.settings
    because = f"the loans are read as data={settings.layout}"
    warn_idle_setting(reading, IDLE_SETTINGS[settings.layout], because)
    warn_idle_setting(reading, IDLE_ROLES.get(settings.layout, ""), because, roles=True)
    if not (settings.sheet or settings.static_sheet or settings.delimiter or settings.encoding):
        return
    own, static = (
        set()
        if source is None or isinstance(source, pd.DataFrame)
        else set(map(file_kind, find_files(source)))
        for source in (reading.source, settings.static)
    )
    if "text" not in own | static:
        warn_idle_setting(reading, "delimiter encoding", "no text file is read")
    if "xlsx" not in (own if settings.static_sheet else own | static):
        warn_idle_setting(reading, "sheet", "the loans are in no workbook")
    if static and "xlsx" not in static:
        warn_idle_setting(reading, "static_sheet", "data.static is no workbook")
