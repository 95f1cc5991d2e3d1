"""From a panel's dates to its calendar."""

import numpy as np

from rollcast.data.calendar import Calendar, evident_step
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.read_options import Schema
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables.dates import STEPS
from rollcast.diagnostics import note, warn, warn_unused
from rollcast.errors import InputError, typed


def read_periods(
    column: TextColumn, settings: DataSettings, like: Schema | None
) -> tuple[Calendar, np.ndarray]:
    """The calendar, and for each of the date column's codes the last month of its period."""
    dates = column.dates(settings)
    numbered = dates.kind == "number"
    evident = 1 if numbered else STEPS.get(dates.kind) or evident_step(dates.months)
    step = settings.period or (like.calendar.step if like else evident)
    calendar = Calendar(step, numbered)
    if like and calendar != like.calendar:
        raise InputError(
            f"{column.cite(0)}, so this book has {_described(calendar)}, but the run was trained "
            f"on {_described(like.calendar)}. Give the book the same periods."
        )
    if numbered:
        if not (settings.period or like):
            message = "Periods are numbered, and were taken as months."
            warn("period_guessed", message, "If not, set data.period.")
        if settings.order == "newest_first":
            note("reading", "The periods count back in time, so period n is shown as -n.")
        return calendar, dates.months * np.int32(_months_a_number(calendar, settings))
    if not like:
        warn_unused(settings, "order", "the periods are dated")
    months = dates.months - dates.months % step + step - 1
    # Snapshots may date an exit within its period. Two rows of one loan are refused later.
    is_merged = len(np.unique(months)) < len(np.unique(dates.months)) and not settings.period
    if step < STEPS.get(dates.kind, 1) or is_merged:
        raise InputError(
            f"{column.cite(0)}, and these dates do not mark {_described(calendar)}. Keep one row "
            "per loan and period, or change data.period and train on that."
        )
    if step > 1 and dates.kind not in STEPS:
        note("reading", f"The dates mark {_described(calendar)}, each known by its last month.")
        if not np.isin(dates.months % step, (0, step - 1)).any():
            warn(
                "dates_within_period",
                f"{column.cite(0)}. Periods follow the calendar year, so it counts as "
                f"{calendar.label(int(months[0]))} and is matched with macro values up to then.",
                "If that is too late, date each row by the last period that had ended.",
            )
    return calendar, months


def contract_months(
    role: str, column: TextColumn, settings: DataSettings, calendar: Calendar
) -> np.ndarray:
    """The month of each code of an origination or maturity date, or NaN for a blank."""
    dates = column.dates(settings, blanks=True, ahead=role == "maturity_date")
    if (dates.kind == "number") != calendar.numbered and not dates.blank.all():
        raise InputError(
            f"{column.cite(int(np.argmin(dates.blank)))}, but the panel has "
            f"{_described(calendar)}. Write both alike, or set "
            f"{typed('data.ignore', [column.heading])}."
        )
    return np.where(dates.blank, np.nan, dates.months * _months_a_number(calendar, settings))


def _months_a_number(calendar: Calendar, settings: DataSettings) -> int:
    if not calendar.numbered:
        return 1
    return -calendar.step if settings.order == "newest_first" else calendar.step


def _described(calendar: Calendar) -> str:
    name = {1: "months", 3: "quarters", 6: "half-years", 12: "years"}[calendar.step]
    return f"numbered {name}" if calendar.numbered else f"calendar {name}"
