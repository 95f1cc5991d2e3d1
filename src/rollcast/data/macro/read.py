"""Reading the economy: from macro tables, or from columns of the loan table."""

from collections.abc import Collection
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar, spacing_of
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.macro.finder import Finder
from rollcast.data.macro.monthly import Assembled, Series, onto_grid
from rollcast.data.macro.names import (
    NOT_VARIABLES,
    in_order,
    is_kept,
    known_variable,
    outranked,
    own_variable,
    state_series,
)
from rollcast.data.macro.regions import loan_regions, regions_of
from rollcast.data.macro.series import Macro, name_months
from rollcast.data.macro.settings import DEFAULT_SIGNS, MacroSettings
from rollcast.data.tables import (
    Source,
    Table,
    TableSettings,
    find_files,
    is_among,
    listing,
    read_table,
)
from rollcast.diagnostics import note, warn, warn_unused
from rollcast.errors import InputError, typed

BLOCK_ROWS = 1 << 21


def read_series(
    source: Source | None,
    settings: MacroSettings | None = None,
    calendar: Calendar | None = None,
    only: Collection[str] = (),
) -> Macro:
    """Monthly series from a file, folder, glob or DataFrame, or else from `settings.path`.

    `calendar` is that of the loans. With `only`, no other variable is read or can stop the call.
    """
    settings = settings or MacroSettings()
    macro = _history(source, settings, calendar or Calendar(), only, fresh=True)
    warn_unused(settings, "signs revert_months", "only a trained run uses that")
    return macro


def read_outlook(source: Source, settings: MacroSettings, only: Collection[str]) -> Macro:
    """A generator's scenario, which need not have the form or all the series of macro.path."""
    if settings.path is None:
        return read_series(source, settings, only=only)
    return _in_any_form(source, "the scenario", settings, Calendar(), only=only).macro


def _history(
    source: Source | None,
    settings: MacroSettings,
    calendar: Calendar,
    only: Collection[str] = (),
    fresh: bool = False,
) -> Macro:
    source = settings.path if source is None else source
    if source is None:
        raise InputError("There is no macro table to read. Name one with macro.path.")
    macro = _read(source, "the macro DataFrame", settings, calendar, only=only, fresh=fresh).macro
    _check_settings(macro, settings, only)
    return macro


def read_scenario(source: Source, name: str, settings: MacroSettings, history: Macro) -> Assembled:
    """A table that is to continue `history`, with the variables of that history alone."""
    settings = replace(settings, region_column=history.region_column)
    known = {"wanted": history.names, "indices": history.indices}
    return _in_any_form(source, f"scenario {name}", settings, history.calendar, **known)


def _in_any_form(
    source: Source, frame_name: str, settings: MacroSettings, calendar: Calendar, **names: Any
) -> Assembled:
    try:
        return _read(source, frame_name, settings, calendar, **names)
    except InputError as error:
        # The history's date format or delimiter need not be the scenario's.
        unset = replace(settings, **asdict(TableSettings()))
        try:
            return _read(source, frame_name, unset, calendar, **names)
        except InputError:
            raise error from None


def _read(
    source: Source,
    frame_name: str,
    settings: MacroSettings,
    calendar: Calendar,
    wanted: Collection[str] | None = None,
    indices: Collection[str] | None = None,
    only: Collection[str] = (),
    fresh: bool = False,
) -> Assembled:
    if isinstance(source, pd.DataFrame):
        name, table = frame_name, read_table(source, settings)
        tables = [replace(table, source=name, files=(f"{name}, row",))]
    else:
        name, tables = str(source), [read_table(file, settings) for file in find_files(source)]
    finder = Finder(settings, calendar, wanted, only)
    if not (found := finder.series(tables)):
        if finder.unused:
            raise InputError(
                f"Nothing from {name} is used. Name some of its series "
                f"({listing(in_order(finder.unused))}) with covariates=[…]."
            )
        if settings.keep and not wanted:
            raise InputError(
                f"{name} has none of the series in macro.keep ({listing(settings.keep)}). Its "
                f"columns are {listing(tables[0].names)}. Correct the names."
            )
        sought = f"none of {', '.join(wanted)}" if wanted else "no column of numbers"
        raise InputError(f"{name} has {sought} beside its dates. Add the macro variables.")
    if fresh:
        _warn_of_idle(tables, settings, isinstance(source, pd.DataFrame))
    macro, periods = onto_grid(found, settings, calendar, name, finder.region_column, indices)
    return Assembled(macro.noting(*finder.notes), periods)


def _warn_of_idle(tables: list[Table], settings: MacroSettings, is_frame: bool) -> None:
    if is_frame:
        warn_unused(settings, "encoding delimiter sheet", "the macro table is a DataFrame")
    columns = [column for table in tables for column in table.names]
    names = [*columns, *(known_variable(column, settings) or "" for column in columns)]
    names += [coded[0] for column in columns if (coded := state_series(column))]
    absent = [f"ignore={name}" for name in settings.ignore if not is_among(name, names)]
    mapped = {role: settings.columns[role] for role in NOT_VARIABLES if role in settings.columns}
    absent += [f"columns.{role}={c}" for role, c in mapped.items() if not is_among(c, columns)]
    for setting in absent:
        warn(
            "uncoded", f"macro.{setting} has no effect here: {tables[0].source} has no such column."
        )


def _check_settings(macro: Macro, settings: MacroSettings, only: Collection[str] = ()) -> None:
    """A mistyped name would otherwise leave a variable out, or without its lag or sign."""
    listed = {
        "columns": [name for name in settings.columns if name not in NOT_VARIABLES],
        "extra": [known_variable(name, settings) or name for name in settings.extra],
        "keep": [] if only else [known_variable(name, settings) or name for name in settings.keep],
        "indices": settings.indices,
        "rates": settings.rates,
        "lags": list(settings.lags),
        "signs": [name for name in settings.signs if name not in DEFAULT_SIGNS],
    }
    for setting, names in listed.items():
        for name in names:
            found = name in macro.names if setting == "signs" else is_among(name, macro.names)
            if found:
                continue
            written = settings.columns[name] if setting == "columns" else name
            if only or not is_kept(written, name, (), settings):
                warn(
                    "uncoded",
                    f"macro.{setting} has no effect on {written}, a series that is not used.",
                )
            else:
                raise InputError(
                    f"macro.{setting} names {written}, which is not a series in {macro.source}. "
                    f"Its variables are {', '.join(macro.names)}. Correct the name."
                )
    if settings.region_column and not macro.region_column:
        raise InputError(
            f"macro.region_column={settings.region_column}, but {macro.source} has no series by "
            "region. Name its region column with macro.columns.region=NAME."
        )


def economy_of(
    panel: Panel, source: Source | None, settings: MacroSettings | None = None, fresh: bool = False
) -> tuple[Panel, Macro | None]:
    """The macro table if one is given, or else the panel's own macro columns, or None.

    The panel comes back without those columns: as loan features no scenario would move them.
    `fresh` settings were given for these inputs rather than kept by a run, so idle ones warn.
    """
    settings = settings or MacroSettings()
    macro = None
    if source is not None or settings.path is not None:
        macro = _history(source, settings, panel.calendar, fresh=fresh)
        if macro.region_column:
            column = panel.find(macro.region_column) or macro.region_column
            macro = replace(macro, region_column=column)
            regions_of(macro, panel)
    inside = _macro_columns(panel, settings, macro)
    columns = ", ".join(series.column for series in {s.name: s for s in inside}.values())
    notes = []
    if macro is not None and inside:
        notes.append(f"The loan columns {columns} were left out in favour of {macro.source}.")
    elif inside:
        region_column = settings.region_column and (
            panel.find(settings.region_column) or settings.region_column
        )
        macro = onto_grid(inside, settings, panel.calendar, panel.source, region_column).macro
        _check_settings(macro, settings)
        notes.append(f"The loan columns {columns} were read as macro series.")
        if fresh:
            warn_unused(settings, " ".join(asdict(TableSettings())), "there is no macro.path")
    elif macro is None and (named := [*settings.columns.values(), *settings.extra]):
        warn(
            "uncoded",
            f"{panel.source} has none of the macro columns {', '.join(named)}, and there is no "
            "macro.path, so no macro data was read.",
        )
    elif macro is None and fresh:
        warn_unused(settings, " ".join(f.name for f in fields(settings)), "there is no macro data")
    if macro is None:
        return panel, None
    for text in (*notes, *macro.notes):
        note("macro_reading", text)
    lifted = {series.column for series in inside}
    return replace(
        panel,
        numeric={name: values for name, values in panel.numeric.items() if name not in lifted},
    ), macro


def _macro_columns(panel: Panel, settings: MacroSettings, table: Macro | None) -> list[Series]:
    """The series in the panel's columns. With a macro table, only those that it replaces."""
    region_column = table.region_column if table else settings.region_column
    found: list[Series] = []
    for column in panel.numeric:
        name = known_variable(column, settings)
        named = is_among(column, [*settings.columns.values(), *settings.extra, *settings.keep])
        if name is None and (named or (table and is_among(column, table.names))):
            name = own_variable(column, settings)
        if name is None or is_among(
            column, [settings.columns.get(key, "") for key in NOT_VARIABLES]
        ):
            continue
        if outranked(column, name, panel.numeric, settings) or is_among(name, settings.ignore):
            continue
        if not table and not is_kept(column, name, panel.numeric, settings):
            continue
        if table and not is_among(name, table.names):
            warn(
                "uncoded",
                f"{panel.source} has {column} and {table.source} does not, so it stays a loan "
                "feature that no scenario moves. Add it to the macro table to change that.",
            )
            continue
        series = _lift(panel, column, name, None, ("",))
        if isinstance(series, int) and region_column:
            regions = loan_regions(panel, panel.find(region_column) or region_column)
            series = _lift(panel, column, name, *regions)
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
    cause = (
        f"{panel.source}: {column} differs between loans in "
        f"{name_months([month], panel.calendar)}, so it is no macro series"
    )
    remedy = "If it is regional, name the loans' region column with macro.region_column."
    if refuse:
        raise InputError(f"{cause}. {remedy}")
    warn("uncoded", f"{cause} and stays a loan feature, which no scenario moves. {remedy}")


def _lift(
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
            cells, block = (
                (cells + shape[1] * regions[rows].astype(np.int64))[has_region],
                block[has_region],
            )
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
