"""Exceptional periods: months, such as the pandemic's, that teach nothing about the economy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rollcast.data.calendar import Calendar
from rollcast.data.macro.series import Macro, name_months
from rollcast.data.macro.settings import MacroSettings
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
    settings: MacroSettings, months: np.ndarray, calendar: Calendar, has_macro: bool
) -> list[list[int]]:
    """From macro.exceptional, for a book whose training moves start in the distinct `months`."""
    given = settings.exceptional
    if given is None:
        periods = [p for p in pandemic(calendar) if has_macro and p[0] <= months[-1]]
    else:
        periods = [_parsed(period, calendar) for period in given]
    # A long move belongs to a period that holds most of it, and a lagged series shows it later.
    earlier = calendar.step // 2 if calendar.step > 3 else 0
    later = max([settings.lag, *settings.lags.values()])
    periods = [[first - earlier, last + later] for first, last in periods]
    is_left_out = is_exceptional(months, periods)
    if not is_left_out.any():
        return periods  # which may yet echo in the economy's lags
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


def bridged(macro: Macro, periods: Periods, before: float, held_from: float = np.inf) -> Macro:
    """With a straight line through the exceptional months that come `before` a month.

    A spike then leaves no echo in lags or yearly changes. The mortgage rate stays as it was, since
    borrowers did refinance at it. A period that lasts to `held_from` keeps the value that came
    before it, where a line would look ahead.
    """
    months = np.arange(macro.start, macro.end + 1)
    periods = [
        (first, last)
        for first, last in periods
        if macro.start <= last and first < min(before, macro.end + 1)
    ]
    if not periods:
        return macro
    values = macro.values.copy()
    for variable, name in enumerate(macro.names):
        if name == "mortgage_rate":
            continue
        series = values[..., variable]
        for first, last in sorted(periods):
            last_shown = last + _months_held(series, last - macro.start)
            is_inside = (months >= first) & (months <= last_shown)
            if last >= held_from:
                series[:, is_inside] = series[:, [max(first - 1 - macro.start, 0)]]
            else:
                series[:] = bridge(series, is_inside & (months < before))
    return replace(macro, values=values)


def _months_held(series: np.ndarray, place: int) -> int:
    """For how many further months a quarterly or yearly series repeats its value at `place`."""
    after = series[:, place : place + 12]
    return max(int((after == after[:, :1]).all(0).cumprod().sum()) - 1, 0)


def bridge(series: np.ndarray, is_bridged: np.ndarray) -> np.ndarray:
    """A copy of [regions, months] values, with those months interpolated from the others."""
    result = series.copy()
    for values in result:
        is_known = ~np.isnan(values)
        kept = np.flatnonzero(is_known & ~is_bridged)
        replaced = np.flatnonzero(is_known & is_bridged)
        if len(kept):
            values[replaced] = np.interp(replaced, kept, values[kept])
    return result
