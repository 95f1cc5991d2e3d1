"""Reading the economy: from macro tables, or from columns of the loan table."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from rollcast.data import tables
from rollcast.data.calendar import Calendar, spacing_of
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.macro import guesses, names
from rollcast.data.macro.finder import Finder
from rollcast.data.macro.monthly import Assembled, Series, onto_grid
from rollcast.data.macro.names import KNOWN, NOT_VARIABLES, known_variable
from rollcast.data.macro.regions import loan_regions, regions_of
from rollcast.data.macro.series import Macro, name_months, variable_called
from rollcast.data.macro.settings import DEFAULT_SIGNS, MacroSettings
from rollcast.data.tables import Source, Table, TableSettings, is_among, listing
from rollcast.diagnostics import deferred, note, warn, warn_unused
from rollcast.errors import InputError, typed

BLOCK_ROWS = 1 << 21


def read_series(
    source: Source,
    settings: MacroSettings | None = None,
    only: Collection[str] = (),
    guess: bool = False,
) -> Macro:
    """Monthly series from a file, folder, glob or DataFrame, for use without a trained run.

    With `only`, no other variable is read or can stop the call. With `guess`, the known variables
    are sought under other headings too.
    """
    settings = settings or MacroSettings()
    finder = Finder(settings, Calendar(), only=only, sought=KNOWN if guess else ())
    macro = _history(source, finder, fresh=True)
    warn_unused(
        settings, "signs revert_months industry exceptional", "only a trained run uses that"
    )
    return macro


def read_future_path(source: Source, settings: MacroSettings, only: Collection[str]) -> Macro:
    """A scenario for a generator, which need not have the form or all the series of macro.path."""
    if settings.path is None:
        return read_series(source, settings, only)
    return _in_any_form(source, "the scenario", Finder(settings, Calendar(), only=only))[0]


def read_scenario(source: Source, name: str, settings: MacroSettings, history: Macro) -> Assembled:
    """A table that is to continue `history`, with the variables of that history alone."""
    settings = replace(settings, region_column=history.region_column)
    settings = guesses.reading(settings, history.headings)
    wanted = history.names
    finder = Finder(settings, history.calendar, wanted, history.indices, sought=wanted)
    return _in_any_form(source, f"scenario {name}", finder)


def read_rates(source: str, calendar: Calendar) -> tuple[np.ndarray, np.ndarray, int]:
    """A table with one series: each period's last month, its value, and the months in a period."""
    with deferred():  # of indices, drift and units, none of which matters to a rate's logarithm
        table, steps = _read(source, "", Finder(MacroSettings(), calendar))
    if len(table.names) > 1:
        raise InputError(f"{source} has the series {listing(table.names)}. Keep one of them.")
    step, values = steps[table.names[0]], table.values[0, :, 0]
    return np.arange(table.start, table.end + 1)[::step], values[::step], step


def _history(source: Source, finder: Finder, fresh: bool, earlier: Macro | None = None) -> Macro:
    settings, headings = finder.settings, earlier.headings if earlier else {}
    # A mistyped macro.columns must be refused, and not made good by a guess.
    sought = [name for name in finder.sought if name not in settings.columns or name not in KNOWN]
    finder = replace(finder, settings=guesses.reading(settings, headings), sought=sought)
    macro, _ = _read(source, "the macro DataFrame", finder, fresh)
    macro = replace(macro, headings=macro.headings | headings)
    _check_settings(macro, guesses.by_variable(settings, macro.headings), finder.only, earlier)
    return macro


def _in_any_form(source: Source, frame_name: str, finder: Finder) -> Assembled:
    try:
        return _read(source, frame_name, finder)
    except InputError as error:
        # The history's date format or delimiter need not be the scenario's.
        unset = replace(finder.settings, **asdict(TableSettings()))
        with suppress(InputError):
            return _read(source, frame_name, replace(finder, settings=unset))
        raise error from None


def _read(source: Source, frame_name: str, finder: Finder, fresh: bool = False) -> Assembled:
    settings, wanted = finder.settings, finder.wanted
    if isinstance(source, pd.DataFrame):
        name, table = frame_name, tables.read_table(source, settings)
        parts = [replace(table, source=name, files=(f"{name}, row",))]
    else:
        name = str(source)
        parts = [tables.read_table(file, settings) for file in tables.find_files(source)]
    headings = guesses.guess_headings(parts, settings, finder.calendar, finder.sought)
    guessed = [guesses.guess_note(*pair, settings) for pair in headings.items()]
    # The table's own heading replaces one that the settings give and that the table lacks.
    settings = guesses.by_variable(settings, headings)
    settings = replace(settings, columns=settings.columns | headings)
    finder = replace(finder, settings=settings)
    if not (found := finder.series(parts)):
        if finder.unused:
            raise InputError(
                f"Nothing from {name} is used. Name some of its series "
                f"({listing(names.in_order(finder.unused))}) with covariates=[…]."
            )
        if settings.keep and not wanted:
            raise InputError(
                f"{name} has none of the series in macro.keep ({listing(settings.keep)}). Its "
                f"columns are {listing(parts[0].names)}. Correct the names."
            )
        sought = f"none of {', '.join(wanted)}" if wanted else "no column of numbers"
        raise InputError(f"{name} has {sought} beside its dates. Add the macro variables.")
    if fresh:
        _warn_of_unused(parts, settings, isinstance(source, pd.DataFrame))
    region = finder.region_column
    macro, periods = onto_grid(found, settings, finder.calendar, name, region, finder.indices)
    return replace(macro, headings=headings).noting(*guessed, *finder.notes), periods


def _warn_of_unused(parts: list[Table], settings: MacroSettings, is_frame: bool) -> None:
    if is_frame:
        warn_unused(settings, "encoding delimiter sheet", "the macro table is a DataFrame")
    columns = [column for table in parts for column in table.names]
    known = [*columns, *(known_variable(column, settings) or "" for column in columns)]
    known += [coded[0] for column in columns if (coded := names.state_series(column))]
    absent = [f"ignore={name}" for name in settings.ignore if not is_among(name, known)]
    mapped = {role: settings.columns[role] for role in NOT_VARIABLES if role in settings.columns}
    absent += [f"columns.{role}={c}" for role, c in mapped.items() if not is_among(c, columns)]
    for setting in absent:
        message = f"macro.{setting} has no effect here: {parts[0].source} has no such column."
        warn("unused_setting", message, "Correct it, or leave it out.")


def _check_settings(
    macro: Macro, settings: MacroSettings, only: Collection[str], earlier: Macro | None
) -> None:
    """A mistyped name would otherwise leave a variable out, or without its lag or sign."""

    def variable(column: str) -> str:
        return known_variable(column, settings) or variable_called(column, macro.headings)

    signed = [*DEFAULT_SIGNS, *(earlier.names if earlier else ())]
    listed = {
        "columns": [name for name in settings.columns if name not in NOT_VARIABLES],
        "extra": [variable(name) for name in settings.extra],
        "keep": [] if only else [variable(name) for name in settings.keep],
        "indices": settings.indices,
        "rates": settings.rates,
        "lags": list(settings.lags),
        "signs": [name for name in settings.signs if name not in signed],
    }
    for setting, given in listed.items():
        for name in given:
            if name in macro.names or (setting != "signs" and is_among(name, macro.names)):
                continue
            written = settings.columns[name] if setting == "columns" else name
            if not only and names.is_kept(written, name, (), settings):
                raise InputError(
                    f"macro.{setting} names {written}, which is not a series in {macro.source}. "
                    f"Its variables are {', '.join(macro.names)}. Correct the name."
                )
            message = f"macro.{setting} has no effect on {written}, a series that is not used."
            warn("unused_setting", message, "Leave it out.")
    if settings.region_column and not macro.region_column:
        raise InputError(
            f"macro.region_column={settings.region_column}, but {macro.source} has no series by "
            "region. Name its region column with macro.columns.region=NAME."
        )


def economy_of(
    panel: Panel,
    source: Source | None,
    settings: MacroSettings | None = None,
    fresh: bool = False,
    guess: bool = False,
    earlier: Macro | None = None,
) -> tuple[Panel, Macro | None]:
    """The macro table if one is given, or else the panel's own macro columns, or None.

    The panel comes back without those columns: as loan features no scenario would move them.
    `fresh` settings were given for these inputs rather than kept by a run, so unused ones warn.
    With `guess`, the macro table's known variables are sought under other headings too. `earlier`
    is a run's history, whose variables keep their names, so only those are sought.
    """
    settings = settings or MacroSettings()
    source, macro = settings.path if source is None else source, None
    if source is not None:
        sought = earlier.names if earlier else tuple(KNOWN if guess else ())
        macro = _history(source, Finder(settings, panel.calendar, sought=sought), fresh, earlier)
        settings = guesses.reading(settings, macro.headings)
        if macro.region_column:
            column = panel.find(macro.region_column) or macro.region_column
            macro = replace(macro, region_column=column)
            regions_of(macro, panel)
    elif earlier:
        settings = guesses.by_variable(settings, earlier.headings)
    inside = _macro_columns(panel, settings, macro)
    columns = ", ".join(series.column for series in {s.name: s for s in inside}.values())
    subject = f"The loan columns {columns}"
    if macro is not None and inside:
        note("macro_reading", f"{subject} were left out in favour of {macro.source}.")
    elif inside:
        region = settings.region_column
        region = region and (panel.find(region) or region)
        macro, _ = onto_grid(inside, settings, panel.calendar, panel.source, region)
        _check_settings(macro, settings, (), earlier)
        note("macro_reading", f"{subject} were read as macro series.")
        if fresh:
            warn_unused(settings, " ".join(asdict(TableSettings())), "there is no macro.path")
    elif macro is None:
        if named := [*settings.columns.values(), *settings.extra]:
            warn(
                "macro_columns_missing",
                f"{panel.source} has none of the macro columns {', '.join(named)}, and there is no "
                "macro.path, so no macro data was read.",
                "Correct the names, or give macro.path.",
            )
        elif fresh:
            warn_unused(settings, None, "there is no macro data")
        return panel, None
    for text in macro.notes:
        note("macro_reading", text)
    return panel.without({series.column for series in inside}), macro


def _macro_columns(panel: Panel, settings: MacroSettings, table: Macro | None) -> list[Series]:
    """The series in the panel's columns. With a macro table, only those that it replaces."""
    region_column = table.region_column if table else settings.region_column
    date_and_region = [settings.columns.get(key, "") for key in NOT_VARIABLES]
    found: list[Series] = []
    for column in panel.numeric:
        name = known_variable(column, settings)
        named = is_among(column, [*settings.columns.values(), *settings.extra, *settings.keep])
        if name is None and (named or (table and is_among(column, table.names))):
            name = names.own_variable(column, settings)
        if name is None or is_among(column, date_and_region) or is_among(name, settings.ignore):
            continue
        if names.is_overridden(column, name, panel.numeric, settings):
            continue
        if not table and not names.is_kept(column, name, panel.numeric, settings):
            continue
        if table and not is_among(name, table.names):
            warn(
                "macro_as_loan_feature",
                f"{panel.source} has {column} and {table.source} does not, so it stays a loan "
                "feature that no scenario moves.",
                "Add it to the macro table to change that.",
            )
            continue
        series = _column_series(panel, column, name, None, ("",))
        if isinstance(series, int) and region_column:
            regions = loan_regions(panel, panel.find(region_column) or region_column)
            series = _column_series(panel, column, name, *regions)
        if isinstance(series, int):
            _not_macro(panel, column, series, refuse=named and not table)
        elif twin := next((other for other in found if other.name == name and not table), None):
            raise InputError(
                f"{twin.column} and {column} in {panel.source} both give {name}. "
                f"Choose with {typed(f'macro.columns.{name}', 'NAME')}."
            )
        else:
            found += series
    return found


def _not_macro(panel: Panel, column: str, month: int, refuse: bool) -> None:
    when = name_months([month], panel.calendar)
    cause = f"{panel.source}: {column} differs between loans in {when}, so it is no macro series"
    remedy = "If it is regional, name the loans' region column with macro.region_column."
    if refuse:
        raise InputError(f"{cause}. {remedy}")
    message = f"{cause} and stays a loan feature, which no scenario moves."
    warn("macro_as_loan_feature", message, remedy)


def _column_series(
    panel: Panel, column: str, name: str, regions: np.ndarray | None, labels: tuple[str, ...]
) -> list[Series] | int:
    """A series for each region, or else the first month in which a region's loans disagree."""
    first, values = int(panel.month.min()), panel.numeric[column]
    shape = (len(labels), int(panel.month.max()) - first + 1)
    low, high = (np.full(shape[0] * shape[1], np.nan, values.dtype) for _ in range(2))
    for start in range(0, panel.rows, BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        cells, block = panel.month[rows].astype(np.int64) - first, values[rows]
        if regions is not None:
            has_region = regions[rows] != UNKNOWN
            cells += shape[1] * regions[rows].astype(np.int64)
            cells, block = cells[has_region], block[has_region]
        np.fmin.at(low, cells, block)
        np.fmax.at(high, cells, block)
    if len(unequal := np.flatnonzero(high - low > 1e-5 * np.abs(high))):
        return first + int((unequal % shape[1]).min())
    found = []
    for label, path in zip(labels, low.reshape(shape), strict=True):
        if len(known := np.flatnonzero(~np.isnan(path))):
            # Through text, float32's 4.7 becomes 4.7 again and not 4.6999998.
            written = path[known].astype(str).astype(np.float64)
            found.append(_panel_series(panel, column, name, label, known + first, written))
    return found


def _panel_series(
    panel: Panel, column: str, name: str, region: str, months: np.ndarray, values: np.ndarray
) -> Series:
    def place(at: int) -> str:
        return f"{panel.source}, {name_months([months[at]], panel.calendar)}"

    spacing = spacing_of(months) if len(months) > 2 else 0
    step = spacing if spacing in (3, 6, 12) else panel.calendar.step
    return Series(name, region, months, values, step, column, place)
