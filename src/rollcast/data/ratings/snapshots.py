"""Panels with a row at the end of each month, quarter or year."""

from dataclasses import replace

import numpy as np

from rollcast.data.calendar import Calendar, month_of
from rollcast.data.loans.panel import UNKNOWN, Category, Panel
from rollcast.data.ratings.events import Events
from rollcast.data.ratings.times import DAYS_PER_YEAR
from rollcast.diagnostics import note
from rollcast.errors import InputError
from rollcast.states import StateSpace

PERIODS = {"month": 1, "quarter": 3, "year": 12}


def months_in(period: str, setting: str = "frequency") -> int:
    if period.removesuffix("ly") not in PERIODS:
        raise InputError(f"{setting}={period}: choose monthly, quarterly or yearly.")
    return PERIODS[period.removesuffix("ly")]


def snapshots(
    events: Events, frequency: str, until: str | None = None, hold_last: bool | None = None
) -> Panel:
    """Each loan's latest state at the end of each period, and unknown while it is withdrawn.

    The study ends with the month `until`, or else the file's last month; a period that it cuts
    short is left out. With `hold_last` a loan's last state holds until then, as a rating does;
    without, the loan is censored at its last row. That is the default only for undated times
    with no `until`, since each loan's clock may then start on another day.
    """
    step, period = months_in(frequency), frequency.removesuffix("ly")
    if hold_last is None:
        hold_last = events.days is not None or until is not None
    calendar = Calendar(step, numbered=events.days is None)
    first, reached, final = _periods(events, step, until)
    last_row = np.append(np.diff(events.loan) != 0, True)
    absorbed = np.isin(events.state, events.space.indices(events.space.absorbing))
    stop = np.where(last_row, final + 1 if hold_last else reached + 1, np.roll(first, -1))
    stop = np.where(absorbed, first + 1, stop).clip(max=final + 1)
    lengths = np.where(events.state == UNKNOWN, 0, stop - first).clip(min=0)
    rows = np.repeat(np.arange(len(first)), lengths)
    if not len(rows):
        cause = f"{events.source} has no state at the end of a {period}."
        raise InputError(f"{cause} Try a shorter one.")
    number = first[rows] + np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    month = number * step + (0 if calendar.numbered else step - 1)
    loans, offsets = np.unique(events.loan[rows], return_index=True)
    space = events.space.canonical()
    renumbered = np.array(space.indices(events.space.names), np.int8)
    held = "holds until then" if hold_last else "is censored where it was observed"
    taken = f"at the end of each {period} up to {calendar.label(int(month.max()))}"
    note("reading", f"Snapshots were taken {taken}. A loan's last state {held}.")
    return Panel(
        space,
        events.loan_ids.take(loans),
        np.append(offsets, len(rows)),
        month.astype(np.int32),
        renumbered[events.state[rows]],
        np.zeros(len(rows), bool),
        {name: values[rows] for name, values in events.numeric.items()},
        {name: Category(c.codes[rows], c.labels) for name, c in events.categorical.items()},
        calendar,
        events.audit,
        events.source,
    )


def _periods(events: Events, step: int, until: str | None) -> tuple[np.ndarray, np.ndarray, int]:
    """The first period end that sees each event, the last not after it, and the study's last."""
    if events.days is None:
        elapsed = (events.time * 12 / step).round(6)
        try:
            end = events.last if until is None else events.clock.years(float(until))
            final = int(np.floor(round(end * 12 / step, 6)))
        except (ValueError, OverflowError):
            raise InputError(f"data.until={until}: give a number of {events.clock.unit}.") from None
        return np.ceil(elapsed).astype(int), np.floor(elapsed).astype(int), final
    months = month_of(events.days)
    latest = np.datetime64(round(events.last * DAYS_PER_YEAR), "D")
    end = int(month_of(latest)) if until is None else Calendar().parse(until, "data.until")
    return months // step, (months + 1) // step - 1, int(end + 1) // step - 1


def coarsen(panel: Panel, frequency: str) -> Panel:
    """The rows of a panel at the end of each longer period, for quarterly or yearly matrices.

    A loan that is absorbed within a period is still so at its end. A period that the panel
    does not finish is left out, since only its absorbed loans would be counted.
    """
    step = months_in(frequency)
    if step == panel.calendar.step:
        return panel
    if step < panel.calendar.step or panel.calendar.numbered:
        raise InputError(
            f"frequency={frequency} needs dated rows at least that often, and {panel.source} "
            "has none. Leave the setting out."
        )
    period_end = panel.month - panel.month % step + step - 1
    absorbed = panel.state >= len(panel.space.transient)
    kept = ((panel.month == period_end) | absorbed) & ~panel.ended
    kept &= period_end <= panel.month.max()
    if not kept.any():
        raise InputError(f"{panel.source} is too short for frequency={frequency}. Leave it out.")
    space = _after_steps(panel.space, step // panel.calendar.step)
    coarse = replace(panel, space=space, month=period_end, calendar=Calendar(step))
    return coarse.take(np.flatnonzero(kept))


def _after_steps(space: StateSpace, steps: int) -> StateSpace:
    """A move stays forbidden only if no path of allowed moves makes it in this many steps."""
    reached = np.linalg.matrix_power(np.array(space.allowed()), steps)
    zeros = [(space.names[start], space.names[end]) for start, end in np.argwhere(~reached)]
    return replace(space, forbidden=tuple(move for move in zeros if move[0] in space.transient))
