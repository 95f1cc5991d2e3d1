"""A column of numbers that times an event history: its unit, and which way it runs."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.tables import Table, listing
from rollcast.data.tables.dates import YEARS
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError
from rollcast.state_names import counts_arrears
from rollcast.states import StateSpace

DAYS_PER_YEAR = 365.25
PER_YEAR = {
    "years": 1,
    "quarters": 4,
    "months": 12,
    "weeks": DAYS_PER_YEAR / 7,
    "days": DAYS_PER_YEAR,
}
KINDS = {
    "elapsed": "time that runs forward",
    "gaps": "the time since the loan's previous row",
    "durations": "the time until the loan's next row",
    "countdown": "time that counts down",
}
LONGEST_LIFE = 45  # years: longer than a mortgage, and shorter than four years in months
LONGEST_GAP = 8  # years between the rows of a loan, at the median
LONGEST_WHOLE_GAP = 2  # the same for whole numbers, which are months more often than not


class TimeScale(NamedTuple):
    """How a time on the file's own scale, such as `until`, becomes years."""

    unit: str = "years"
    countdown_from: float | None = None

    def years(self, time: float) -> float:
        elapsed = time if self.countdown_from is None else self.countdown_from - time
        return elapsed / PER_YEAR[self.unit]


def unit_named(unit: str, setting: str) -> str:
    if (plural := unit.removesuffix("s") + "s") not in PER_YEAR:
        raise InputError(f"{setting}={unit}: choose from {listing(PER_YEAR)}.")
    return plural


def has_arrears(space: StateSpace) -> bool:
    """Whether states are buckets of days late, which loans pass through in months."""
    return any(map(counts_arrears, space.transient))


def read_times(
    table: Table,
    column: str,
    loan: np.ndarray,
    state: np.ndarray,
    space: StateSpace,
    unit: str | None,
    kind: str | None,
) -> tuple[np.ndarray, np.ndarray, TimeScale]:
    """The rows of the table, their times in years that run forward, and the file's scale.

    `unit` and `kind` are None unless the user set them.
    With durations, a live loan's last row comes twice: the second time as the end of its stay.
    """
    if kind not in (None, *KINDS):
        raise InputError(f"data.time_kind={kind}: choose from {listing(KINDS)}.")
    live = np.isin(state, space.indices(space.transient))
    written = _written(table, column, loan, kind)
    rows, time = _elapsed(written, loan, live, kind)
    clock = TimeScale(unit_named(unit or _unit_in(column), "data.time_unit"))
    if kind == "countdown":
        clock = clock._replace(countdown_from=float(written.max()))
    years = time / PER_YEAR[clock.unit]
    by_loan = pd.Series(years).groupby(loan[rows])
    longest = float((by_loan.max() - by_loan.min()).max())
    reading = f"{column} was read in {clock.unit}, as {KINDS[kind or 'elapsed']}."
    note("reading", f"{reading} The longest history spans {longest:.4g} years.")
    ended = ~live & (state != UNKNOWN)
    if kind is None and (evidence := _sign_of_other_kind(written, loan, live, ended)):
        sign, likely = evidence
        others = listing(other for other in KINDS if other != likely)
        remedy = f"If it is {KINDS[likely]}, set data.time_kind={likely}; the other kinds are"
        warn("time_kind_assumed", f"In {table.source}, {column} {sign}.", f"{remedy} {others}.")
    if unit is None and (reason := _sign_of_other_unit(years, loan[rows], longest, space)):
        warn(
            "time_unit_assumed",
            f"In {table.source}, {column} was read in {clock.unit}, so {reason}.",
            "Say its unit with data.time_unit=months, or days, weeks, quarters or years. "
            "If it holds dates, name it with data.columns.date.",
        )
    return rows, years, clock


def _unit_in(heading: str) -> str:
    """The one unit that a heading such as `months_on_book` or `AgeDays` names, or else years."""
    words = {word.lower().removesuffix("s") for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", heading)}
    named = [unit for unit in PER_YEAR if unit[:-1] in words]
    return named[0] if len(named) == 1 else "years"


def _written(table: Table, column: str, loan: np.ndarray, kind: str | None) -> np.ndarray:
    written = table.numbers(column)
    if kind in ("gaps", "durations"):
        # A loan's first row has no gap before it, and its last need not have a duration.
        edge = ~pd.Series(loan).duplicated("first" if kind == "gaps" else "last").to_numpy()
        written = np.where(edge & np.isnan(written), 0, written)
        for row in np.flatnonzero(written < 0)[:1]:
            raise InputError(f"{table.place(row)}: a length of time is negative. Correct it.")
    for row in np.flatnonzero(np.isnan(written))[:1]:
        raise InputError(
            f"{table.place(row)}: the time is blank. Fill it in. If {column} is the time between "
            "rows, set data.time_kind to gaps (since the last) or durations (until the next)."
        )
    return written


def _elapsed(
    written: np.ndarray, loan: np.ndarray, live: np.ndarray, kind: str | None
) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(len(written))
    if kind not in ("gaps", "durations"):
        return rows, written.max() - written if kind == "countdown" else written
    total = pd.Series(written).groupby(loan).cumsum()
    if kind == "gaps":
        return rows, total.to_numpy()
    closing = rows[~pd.Series(loan).duplicated("last").to_numpy() & live & (written > 0)]
    starts = total.groupby(loan).shift(fill_value=0)
    return np.append(rows, closing), np.append(starts, total.to_numpy()[closing])


def _sign_of_other_kind(
    time: np.ndarray, loan: np.ndarray, live: np.ndarray, ended: np.ndarray
) -> tuple[str, str] | None:
    """A sign that the times do not run forward, and the likeliest kind.

    Rows may come in any order, so exits that are their loans' latest rows clear the column.
    """
    step = pd.Series(time).groupby(loan).diff()
    rows = {"time": time, "step": step, "stuck": (step == 0) & (step.shift() == 0)}
    rows |= {"live": np.where(live, time, np.nan), "exit": np.where(ended, time, np.nan)}
    loans = pd.DataFrame(rows).groupby(loan)
    least, most, size = loans.min(), loans.max(), loans.size()
    falls, rises = least["step"] < 0, most["step"] > 0
    is_informative = size >= min(3, size.max())  # two rows read alike as gaps and as times
    ending = is_informative & least["exit"].notna() & least["live"].notna()
    if (least["exit"] < least["live"])[ending].mean() > 0.5:
        sign = "puts the exit of most loans that end before their other rows"
    elif (falls | most["stuck"])[is_informative].mean() > 0.5:
        sign = "does not rise from row to row in most loans"
    else:
        return None
    if (least["exit"] > most["live"])[ending].mean() > 0.8:
        return None
    if (falls ^ rises)[is_informative].mean() > 0.8 and most["stuck"][is_informative].mean() < 0.5:
        return sign, "countdown"
    if (loans["time"].first() == 0).mean() > 0.8:
        return sign, "gaps"
    if np.count_nonzero(np.diff(loan)) > 2 * len(size):  # the file is in no order at all
        return (sign, "countdown") if (least["exit"] < least["live"]).any() else None
    return sign, "durations"


def _sign_of_other_unit(
    years: np.ndarray, loan: np.ndarray, longest: float, space: StateSpace
) -> str | None:
    order = np.lexsort((years, loan))
    gaps = np.diff(years[order])[np.diff(loan[order]) == 0]
    if not gaps.any() or (YEARS.start <= years.min() and years.max() < YEARS.stop):
        return None
    if longest > LONGEST_LIFE:
        return f"a history spans {longest:,.4g} years"
    gap, whole = float(np.median(gaps[gaps > 0])), bool((years == years.round()).all())
    if gap > (LONGEST_WHOLE_GAP if whole else LONGEST_GAP):
        return f"a loan's rows are typically {gap:.3g} years apart"
    if gap >= 1 and has_arrears(space):
        return "arrears are seen only once a year or less"
    return None
