"""Exceptional periods: months, such as the pandemic's, that teach nothing about the economy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rollcast.data.calendar import Calendar
from rollcast.data.macro.series import Macro, name_months
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError, typed

# Support payments and payment holidays kept US arrears at their lows until the middle of 2022.
PANDEMIC = "2020-03", "2022-06"
FEWEST_ORDINARY = 12  # months, from which the level and the economy can be learnt

Periods = Sequence[Sequence[int]]  # the first and the last month of each


def is_exceptional(months: np.ndarray, periods: Periods) -> np.ndarray:
    found = np.zeros(np.shape(months), bool)
    for first, last in periods:
        found |= (months >= first) & (months <= last)
    return found


def pandemic(calendar: Calendar) -> list[list[int]]:
    return [] if calendar.numbered else [[calendar.parse(month, "") for month in PANDEMIC]]


def choose_periods(
    given: Sequence[Sequence[str]] | None, months: np.ndarray, calendar: Calendar, has_macro: bool
) -> list[list[int]]:
    """From macro.exceptional, for a book whose training moves start in the distinct `months`."""
    if given is None:
        periods = pandemic(calendar) if has_macro else []
    else:
        periods = [_parsed(period, calendar) for period in given]
    is_left_out = is_exceptional(months, periods)
    if not is_left_out.any():
        if given:
            message = "macro.exceptional has no effect on training: no transition lies in it."
            warn("unused_setting", message, "Check its dates, or leave it out.")
        return periods if given else []
    ordinary = int((~is_left_out).sum()) * calendar.step
    if not ordinary and given:
        raise InputError("macro.exceptional covers every month of training. Shorten it.")
    if ordinary < FEWEST_ORDINARY and given is None:
        warn(
            "pandemic_history",
            f"Only {ordinary} months of training lie outside the pandemic, so its months were used "
            "like any others. Support kept defaults low in them, which can understate both the "
            "PDs and their response to a stress.",
            f"Train on a longer history, or confirm with {typed('macro.exceptional', [])}.",
        )
        return []
    spans = name_periods(periods, calendar)
    note(
        "exceptional_periods",
        f"{spans}{' (the pandemic)' if given is None else ''} is exceptional: its loans teach who "
        "is riskier, but neither the level nor the response to the economy.",
        f"{typed('macro.exceptional', [])} turns that off." if given is None else "",
    )
    return periods


def name_periods(periods: Periods, calendar: Calendar) -> str:
    return ", ".join(name_months(range(first, last + 1), calendar) for first, last in periods)


def _parsed(period: Sequence[str], calendar: Calendar) -> list[int]:
    ends = [calendar.parse(str(month), "macro.exceptional") for month in period]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            f"macro.exceptional has {list(period)}. Give each period as its first and its last "
            f"month, as in {typed('macro.exceptional', [PANDEMIC])}."
        )
    return ends


def bridged(macro: Macro, periods: Periods, before: float) -> Macro:
    """With a straight line through the exceptional months that come `before` a month.

    They then leave no echo in lags or yearly changes. The mortgage rate stays as it was, since
    borrowers did refinance at it.
    """
    months = np.arange(macro.start, macro.end + 1)
    is_bridged = is_exceptional(months, periods) & (months < before)
    if not is_bridged.any():
        return macro
    values = macro.values.copy()
    for variable, name in enumerate(macro.names):
        if name != "mortgage_rate":
            values[..., variable] = bridge(values[..., variable], is_bridged)
    return replace(macro, values=values)


def bridge(series: np.ndarray, is_bridged: np.ndarray) -> np.ndarray:
    """A copy of [regions, months] values, with those months interpolated from the others."""
    result = series.copy()
    for values in result:
        is_known = ~np.isnan(values)
        kept, replaced = (
            np.flatnonzero(is_known & ~is_bridged),
            np.flatnonzero(is_known & is_bridged),
        )
        if len(kept):
            values[replaced] = np.interp(replaced, kept, values[kept])
    return result
