"""From observations at any frequency to checked monthly series."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rollcast.data.calendar import Calendar
from rollcast.data.macro.names import GDP_LEVELS, KNOWN, in_order
from rollcast.data.macro.series import Macro, name_months
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import is_among
from rollcast.diagnostics import warn
from rollcast.errors import InputError, typed

PERCENTAGES = ("unemployment", "mortgage_rate")
LEAST_PERCENT = 0.3  # no unemployment or mortgage rate is lower, and no fraction is higher
LARGEST_HPI_STEP = 0.5  # in logs, from one period to the next
LEVEL_WORDS = re.compile(r"(^|_)(index|level|prices?|cpi\w*|hpi)(_|$)")
RATE_WORDS = re.compile(r"growth|change|rate|ratio|inflation|yield|volatility|yoy|qoq|pct")
PERIODS = {3: "quarterly", 6: "half-yearly", 12: "yearly"}

# The series, and the months between each variable's values in its source.
Assembled = tuple[Macro, dict[str, int]]


@dataclass(frozen=True)
class Series:
    """One variable in one region: a value per period, dated by the period's last month."""

    name: str
    region: str  # empty for a national series
    months: np.ndarray  # ascending
    values: np.ndarray
    step: int  # months in a period
    column: str  # its heading in the source
    place: Callable[[int], str]  # where a value came from
    is_level: bool = False  # its source says to use its growth

    def cite(self, at: int | np.integer) -> str:
        return f"{self.place(int(at))}: {self.column} is {self.values[at]:g}"


def onto_grid(
    found: Sequence[Series],
    settings: MacroSettings,
    calendar: Calendar,
    source: str,
    region_column: str | None,
    indices: Collection[str] | None = None,
) -> Assembled:
    """Put series on one monthly grid. Without `indices`, they are told from the data."""
    notes: list[str] = []
    found = _in_percent([_as_growth(series, settings, notes) for series in found], settings, notes)
    names = tuple(in_order(series.name for series in found))
    if indices is None:
        indices = [name for name in names if _is_index(name, found, settings, notes)]
    regions = tuple(sorted({series.region for series in found} - {""})) or ("",)
    paths = []
    for series in found:
        if series.name in indices:
            _check_level(series)
        first = int(series.months[0]) + settings.lag_of(series.name)
        paths.append((series, first, _monthly(series, calendar, source, notes)))
    start = min(first for _, first, _ in paths)
    stop = max(first + len(path) for _, first, path in paths)
    values = np.full((len(regions), stop - start, len(names)), np.nan)
    for series, first, path in paths:
        rows = regions.index(series.region) if series.region else slice(None)
        values[rows, first - start : first - start + len(path), names.index(series.name)] = path
    indices = tuple(name for name in names if name in indices)
    region_column = region_column if any(regions) else None
    macro = Macro(start, names, values, indices, regions, region_column, calendar, source)
    periods = {name: max(s.step for s in found if s.name == name) for name in names}
    return macro.noting(*notes, *_timing_notes(periods, settings, calendar)), periods


def _timing_notes(
    periods: dict[str, int], settings: MacroSettings, calendar: Calendar
) -> list[str]:
    notes = []
    for step, word in PERIODS.items():
        slow = [name for name, period in periods.items() if period == step]
        if slow and step > calendar.step:
            notes.append(f"Held from each period's last month, being {word}: {', '.join(slow)}.")
    if lags := [f"{name} {lag}" for name in periods if (lag := settings.lag_of(name))]:
        notes.append(f"Publication lags in months: {', '.join(lags)}.")
    return notes


def _monthly(series: Series, calendar: Calendar, source: str, notes: list[str]) -> np.ndarray:
    """Each value held for one period. A lone missing month takes the month before."""
    spans = np.diff(series.months, append=series.months[-1] + series.step)
    label = f"{series.name} in {series.region}" if series.region else series.name
    missing = [
        range(series.months[at] + series.step, series.months[at + 1])
        for at in np.flatnonzero(spans > series.step)
    ]
    if long := [month for gap in missing if len(gap) > 1 for month in gap[:: series.step]]:
        raise InputError(
            f"{source} has no {label} for {name_months(long, calendar)}. Add the missing values, "
            "or remove the rows before the gap if the loans do not need them."
        )
    if missing:
        months = name_months([gap[0] for gap in missing], calendar)
        notes.append(f"{label} is missing for {months}, so the month before was carried forward.")
    return np.repeat(series.values, spans)


def _as_growth(series: Series, settings: MacroSettings, notes: list[str]) -> Series:
    """GDP given as a level becomes its growth over the period before, in percent a year."""
    if series.name != "gdp_growth" or is_among(series.name, settings.rates):
        return series
    least = 10 if is_among(series.column, GDP_LEVELS) else 50
    if series.values.min() <= least:
        return series
    if len(series.values) < 2:
        raise InputError(f"{series.cite(0)}, a level of GDP. Its growth needs the period before.")
    levels, months = series.values, series.months
    # A quarterly level that was repeated for each month would grow in one month of three.
    changes = np.flatnonzero(np.diff(levels)) + 1
    if series.step == 1 and len(changes) > 2 and (np.diff(months[changes]) > 1).all():
        raise InputError(
            f"{series.cite(changes[0])}, a level of GDP that is repeated from month to month. "
            "Keep one value per period and leave the rest blank, or give gdp_growth."
        )
    growth = 100 * ((levels[1:] / levels[:-1]) ** (12 / np.diff(months)) - 1)
    notes.append(f"gdp_growth is the growth of {series.column}, in percent a year.")
    if series.column == "GDP":
        message = "If GDP is FRED's, it is nominal, and scenarios state real growth."
        warn("nominal_gdp", message, "Use GDPC1 then.")
    return replace(series, months=months[1:], values=growth, place=lambda at: series.place(at + 1))


def _in_percent(found: list[Series], settings: MacroSettings, notes: list[str]) -> list[Series]:
    """Known rates that are plainly fractions, times 100."""
    checked = [series for series in found if not is_among(series.name, settings.rates)]
    fractions = {s.name for s in checked if s.name in PERCENTAGES and is_fraction(s)}
    for series in checked:
        if series.name in PERCENTAGES:
            _check_percentage(series, 100 if series.name in fractions else 1)
        elif series.name == "gdp_growth" and is_fraction(series):
            if not fractions:
                raise InputError(
                    f"{series.cite(np.abs(series.values).argmax())}, and no larger anywhere, so it "
                    "may be a fraction. Give percent a year (2.5, not 0.025), or set "
                    "macro.rates=[gdp_growth] if it is in percent already."
                )
            fractions.add(series.name)
    if fractions:
        notes.append(f"Read as fractions and multiplied by 100: {', '.join(in_order(fractions))}.")
        warn("macro_fractions", notes[-1], "List them in macro.rates to use them as written.")
    return [replace(s, values=100 * s.values) if s.name in fractions else s for s in found]


def is_fraction(series: Series) -> bool:
    sizes = np.abs(series.values[series.values != 0])
    if series.name in PERCENTAGES:
        return bool(len(sizes) and sizes.max() < LEAST_PERCENT)
    return bool(len(sizes) and np.median(sizes) < 0.1 and sizes.max() < 0.5)


def _check_percentage(series: Series, scale: int) -> None:
    percent = scale * series.values
    if len(odd := np.flatnonzero((percent < LEAST_PERCENT) | (percent > 100))):
        raise InputError(
            f"{series.cite(odd[0])}, which is no plausible {series.name} in percent, or is in "
            "other units than the rest. Correct it or leave it blank, or set "
            f"{typed('macro.rates', [series.name])} to use it as written."
        )


def _check_level(series: Series) -> None:
    as_rate = typed("macro.rates", [series.name])
    remedy = f"Give the index's level on one base, or set {as_rate} for a rate."
    if series.values.min() <= 0:
        lowest = series.cite(series.values.argmin())
        raise InputError(f"{lowest}, but an index is positive. {remedy}")
    steps = np.abs(np.diff(np.log(series.values)))
    if series.name == "hpi" and steps.max(initial=0) > LARGEST_HPI_STEP:
        at = int(steps.argmax())
        raise InputError(f"{series.cite(at + 1)}, after {series.values[at]:g}. {remedy}")


def _is_index(name: str, found: list[Series], settings: MacroSettings, notes: list[str]) -> bool:
    """A level that drifts would tell the model the date, so only its growth may be used."""
    if is_among(name, settings.rates) and is_among(name, settings.indices):
        raise InputError(f"{name} is in both macro.indices and macro.rates. Keep it in one.")
    if is_among(name, [*settings.rates, *settings.indices]):
        return is_among(name, settings.indices)
    if name in KNOWN:
        return name == "hpi"
    own = [series for series in found if series.name == name]
    if all(series.is_level for series in own):
        notes.append(f"{name} is a level by its transformation code, so only its growth is used.")
        return True
    trend = float(np.median([_trend(series) for series in own]))
    values = np.concatenate([series.values for series in own])
    as_index, as_rate, drop = (typed(f"macro.{k}", [name]) for k in ("indices", "rates", "ignore"))
    looks_like_level = LEVEL_WORDS.search(name) or (trend > 0.8 and np.median(values) > 30)
    if looks_like_level and values.min() > 0 and not RATE_WORDS.search(name):
        notes.append(f"{name} was taken for an index, so only its growth is used.")
        warn("macro_index_assumed", notes[-1], f"Confirm with {as_index}, or set {as_rate}.")
        return True
    if abs(trend) > 0.9:
        warn(
            "macro_drift",
            f"The macro variable {name} drifts steadily, so a model can use it as a calendar.",
            f"Set {as_index} to use its growth, {drop} to drop it, or {as_rate} to keep it "
            "as it is.",
        )
    return False


def _trend(series: Series) -> float:
    """The correlation with time, where there is enough of a series to tell."""
    if len(series.values) < 12 or not np.ptp(series.values):
        return 0.0
    return float(np.corrcoef(series.months, series.values / np.abs(series.values).max())[0, 1])
