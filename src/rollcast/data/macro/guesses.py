"""Known variables under other headings, and the directions of the series made from them.

A guess renames a column and never changes its unit, so a shock on its own name means the same.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from rollcast.data.calendar import Calendar
from rollcast.data.macro import names
from rollcast.data.macro.finder import Finder
from rollcast.data.macro.monthly import LARGEST_HPI_STEP, LEAST_PERCENT, Series, is_fraction
from rollcast.data.macro.series import Macro, variable_called
from rollcast.data.macro.settings import DEFAULT_SIGNS, MacroSettings
from rollcast.data.tables import Table, is_among, listing
from rollcast.diagnostics import note, warn
from rollcast.errors import typed

Value = TypeVar("Value")

# For each variable: the bounds of any value, and those of the median.
PLAUSIBLE = {
    "unemployment": ((LEAST_PERCENT, 50), (1.5, 35)),
    "hpi": ((20, np.inf), (40, np.inf)),
    "mortgage_rate": ((LEAST_PERCENT, 30), (1, 20)),
    "gdp_growth": ((-70, 100), (-15, 15)),
}


def guess_headings(
    tables: Sequence[Table], settings: MacroSettings, calendar: Calendar, sought: Collection[str]
) -> dict[str, str]:
    """For each known variable in `sought` that no column gives, the one column that seems to."""
    columns, guessed = [column for table in tables for column in table.names], {}
    for name in names.KNOWN:
        if name not in sought or _is_given(name, columns, settings):
            continue
        alike = [c for c in columns if _may_be(c, name, settings) and not is_among(c, sought)]
        if not alike:
            continue
        only = [names.own_variable(column, settings) for column in alike]
        found = Finder(replace(settings, keep=[]), calendar, only=only).series(tables)
        denied = {series.name for series in found if not _is_plausible(series, name)}
        headings = list({s.name: s.column for s in found if s.name not in denied}.values())
        if len(headings) == 1:
            guessed[name] = headings[0]
        elif headings:
            warn(
                "macro_ambiguous",
                f"Each of {listing(headings)} looks like {name}, so none was taken for it.",
                f"Choose one, as in {typed(f'macro.columns.{name}', headings[0])}.",
            )
    return guessed


def _is_given(name: str, columns: list[str], settings: MacroSettings) -> bool:
    def gives(column: str) -> bool:
        coded = names.state_series(column) if settings.region_column else None
        return name == (coded[0] if coded else names.known_variable(column, settings))

    return any(gives(c) and names.is_kept(c, name, columns, settings) for c in columns)


def _may_be(column: str, name: str, settings: MacroSettings) -> bool:
    """Whether its words say so, and the settings do not make something else of it."""
    other_kind = settings.rates if name == "hpi" else [*settings.rates, *settings.indices]
    return (
        names.spelt_variable(column) == name
        and names.known_variable(column, settings) is None
        and not is_among(column, [*settings.columns, *other_kind])
        and names.is_kept(column, name, (), settings)
    )


def _is_plausible(series: Series, name: str) -> bool:
    (least, most), (low, high) = PLAUSIBLE[name]
    values = series.values
    if values.min() < least or values.max() > most or not low <= np.median(values) <= high:
        return False
    if name == "hpi":
        return bool(np.abs(np.diff(np.log(values))).max(initial=0) <= LARGEST_HPI_STEP)
    return not is_fraction(replace(series, name=name))


def guess_note(name: str, heading: str, settings: MacroSettings) -> str:
    apart = typed(f"macro.columns.{names.own_variable(heading, settings)}", heading)
    return f"{heading} was taken for {name}, by its name and values. If it is not, set {apart}."


def by_variable(settings: MacroSettings, headings: Mapping[str, str]) -> MacroSettings:
    """The settings, with a guessed column called by its variable wherever they use its heading."""

    def renamed(listed: Iterable[str]) -> list[str]:
        return [variable_called(key, headings) for key in listed]

    def rekeyed(entries: dict[str, Value]) -> dict[str, Value]:
        # Headings come last, so that they override their variable's default.
        keys = sorted(entries, key=lambda key: variable_called(key, headings) != key)
        return {variable_called(key, headings): entries[key] for key in keys}

    return replace(
        settings,
        columns=rekeyed(settings.columns),
        lags=rekeyed(settings.lags),
        signs=rekeyed(settings.signs),
        keep=renamed(settings.keep),
        indices=renamed(settings.indices),
        rates=renamed(settings.rates),
    )


def reading(settings: MacroSettings, headings: Mapping[str, str]) -> MacroSettings:
    """Settings that read each of these headings as its variable."""
    settings = by_variable(settings, headings)
    return replace(settings, columns={**headings, **settings.columns})


def with_directions(settings: MacroSettings, macro: Macro) -> MacroSettings:
    """With a sign for each change, growth or lag of a variable whose direction is known."""
    signs = settings.signs | by_variable(settings, macro.headings).signs
    for name in macro.names:
        subject = names.subject_of(name)
        if name not in (*signs, subject) and subject in DEFAULT_SIGNS:
            signs[name] = signs.get(subject, DEFAULT_SIGNS[subject])
            note(
                "macro_direction",
                f"By its name, {name} takes the direction of {subject}: "
                f"{typed(f'macro.signs.{name}', signs[name])}.",
            )
    return replace(settings, signs=signs)


def warn_of_free_drivers(settings: MacroSettings, macro: Macro, is_inherited: bool) -> None:
    """The mortgage rate is free by design: it acts through the incentive to refinance."""
    undeclared = [name for name in macro.names if name not in (*settings.signs, "mortgage_rate")]
    if free := [name for name in undeclared if np.nanstd(macro.series(name)) > 1e-9]:
        start = "Train without init, and set" if is_inherited else "Set"
        as_they_are = " ".join(typed(f"macro.signs.{name}", 0) for name in free)
        warn(
            "macro_without_direction",
            f"No direction is declared for {listing(free)}, so a stress there may add too little "
            "risk, or even lower it.",
            f"{start} {typed(f'macro.signs.{free[0]}', 1)} if a rise is bad for credit, or -1 if "
            f"it is good. To declare no direction, set {as_they_are}.",
        )
