"""Counts and event histories as the intervals that the likelihood takes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.classical.continuous.chain import allowed_rates
from rollcast.classical.continuous.economy import Spans, covariate_model, describe_row, months_of
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.calendar import Calendar, first_day
from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.macro.series import Macro
from rollcast.data.ratings.events import Events
from rollcast.data.ratings.times import DAYS_PER_YEAR
from rollcast.data.tables import listing
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.markov.continuous.generators import reachable
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.models import Homogeneous, Model
from rollcast.states import StateSpace, named_space


class Observations(NamedTuple):
    space: StateSpace
    model: Model
    intervals: Intervals  # of a history, in order of loan and time
    first: np.ndarray | None  # which intervals begin an unbroken history; None for counts
    source: str


def counts_sample(counts: np.ndarray, space: StateSpace, years: float, source: str) -> Observations:
    intervals = Intervals.from_counts(counts, allowed_rates(space), years)
    if not len(intervals):
        raise InputError(f"{source} counts nothing out of a transient state. Check the file.")
    return Observations(space, Homogeneous(), intervals, None, source)


def aligned(square: pd.DataFrame, space: StateSpace, source: str) -> np.ndarray:
    """A matrix in the order of `space`, which must be able to make each of its moves."""
    names = list(space.names)
    if odd := set(square.columns) ^ set(names):
        raise InputError(
            f"{source} and the allowed moves have different states: only one has {listing(odd)}. "
            "Give both the same names."
        )
    table = square.loc[names, names].to_numpy()
    start, end = np.nonzero(table)
    _check_possible(space, start, end, direct=False, place=lambda _: source)
    return table


def counted_space(counts: pd.DataFrame) -> StateSpace:
    """States that nothing leaves absorb, unless names show one to be a grade that loans kept."""
    names = tuple(counts.columns)
    leaves = (counts.to_numpy() * ~np.eye(len(names), dtype=bool)).any(1)
    never_left = [name for name, left in zip(names, leaves, strict=True) if not left]
    named = [name for name in never_left if name in named_space(names).absorbing]
    empty = [name for name in never_left if not counts.loc[name].any() and counts[name].any()]
    absorbing = [name for name in never_left if not named or name in named + empty]
    if guessed := [name for name in absorbing if name not in named]:
        _warn_absorbing(guessed)
    return named_space(names, absorbing)


def with_final_states_absorbing(events: Events) -> Events:
    """Where no name marks an absorbing state, take those after which no loan has a row."""
    followed = set(events.state[:-1][np.diff(events.loan) == 0].tolist())
    never_followed = set(np.unique(events.state).tolist()) - followed - {UNKNOWN}
    final = [events.space.names[state] for state in sorted(never_followed)]
    if events.space.absorbing or not final or not followed:
        return events
    _warn_absorbing(final)
    return replace(events, space=named_space(events.space.names, final))


def history_sample(
    events: Events, macro: Macro | None, settings: GeneratorSettings
) -> Observations:
    space, is_continuous = events.space, settings.exact == "all"
    spans = _continuous_spans(events, settings.until) if is_continuous else _reviewed_spans(events)
    if not len(spans.row):
        raise InputError(
            f"{events.source} has no loan with a known state at two times, so there is nothing "
            "to fit. Check which column holds the loan id."
        )
    if settings.exact == "absorption" and not space.absorbing:
        raise InputError("exact=absorption needs an absorbing state. Set data.absorbing=[STATE].")
    if is_continuous and macro:
        spans = _split_before_transitions(events, spans)
    start = events.state[spans.row].astype(int)
    _check_possible(
        space, start, spans.end, is_continuous, lambda n: describe_row(events, spans.row[n])
    )
    model, weights = covariate_model(events, spans, macro, settings)
    gap, ones = spans.finish - spans.begin, np.ones(len(start))
    allowed = allowed_rates(space)
    intervals = Intervals(allowed, start, spans.end, gap, ones, weights, settings.exact)
    joined = (np.diff(events.loan[spans.row]) == 0) & (spans.begin[1:] == spans.finish[:-1])
    return Observations(space, model, intervals, np.append(True, ~joined), events.source)


def _reviewed_spans(events: Events) -> Spans:
    rows = events.moves()
    changed = events.state[rows] != events.state[rows + 1]
    if len(rows) >= 20 and changed.mean() > 0.9:
        warn(
            "actions_as_reviews",
            f"{changed.mean():.0%} of the later rows of {events.source} are changes of state, "
            "so it looks like a list of rating actions. Read as reviews, it gives rates that are "
            "far too high.",
            "If so, set exact=all and until=DATE.",
        )
    return Spans(rows, events.time[rows], events.time[rows + 1], events.state[rows + 1].astype(int))


def _continuous_spans(events: Events, until: str | None) -> Spans:
    """A state holds until the next row, which may be a withdrawal, or after the last to `until`."""
    live = np.isin(events.state, events.space.indices(events.space.transient))
    last = np.append(np.diff(events.loan) != 0, True)
    following, finish = np.roll(events.state, -1), np.roll(events.time, -1)
    stop = np.inf if until is None else _time_of(until, events)
    finish[last] = events.time[last] if until is None else stop
    end = np.where(last | (following == UNKNOWN) | (finish > stop), events.state, following)
    finish = finish.clip(max=stop)
    closed = (np.roll(events.state, 1) == events.state) & ~np.roll(last, 1)
    if until is None and (unclosed := (last & live & ~closed).sum()) > last.sum() / 10:
        warn(
            "no_end_of_observation",
            f"{unclosed:,} loans of {events.source} stop at their latest change of state. Leaving "
            "out the quiet time after it makes all rates too high.",
            "Give the end of observation as until=DATE, or a closing row for each loan.",
        )
    rows = np.flatnonzero(live & (finish > events.time))
    return Spans(rows, events.time[rows], finish[rows], end[rows].astype(int))


def _time_of(until: str, events: Events) -> float:
    """A time, a day, or the last day of a month, on the history's own scale."""
    try:
        if events.days is None:
            return events.clock.years(float(np.asarray_chkfinite(float(until))))
        month = Calendar().parse(until, "until")
        day = np.datetime64(until, "D") if len(until) > 7 else first_day(month + 1) - 1
    except ValueError:
        is_dated = events.days is not None
        form = "YYYY-MM or YYYY-MM-DD" if is_dated else f"a number of {events.clock.unit}"
        raise InputError(f"until={until}: for {events.source}, write it as {form}.") from None
    return float(day.astype(int) / DAYS_PER_YEAR)


def _split_before_transitions(events: Events, spans: Spans) -> Spans:
    """Cut each span of several months that ends in a transition into the stay and its last moment.

    The transition then depends on the economy of its own month, and the stay on the mean economy.
    """
    moment = 1 / DAYS_PER_YEAR if events.days is not None else 1e-6
    several = np.ceil(months_of(events, spans.finish)) - months_of(events, spans.begin) > 1
    split = several & (spans.end != events.state[spans.row])
    row, begin, finish, end = (np.repeat(column, 1 + split) for column in spans)
    stay = np.cumsum(1 + split)[split] - 2
    finish[stay] = begin[stay + 1] = finish[stay] - moment
    end[stay] = events.state[row[stay]]
    return Spans(*(column[finish > begin] for column in (row, begin, finish, end)))


def _check_possible(
    space: StateSpace, start: np.ndarray, end: np.ndarray, direct: bool, place: Callable[[int], str]
) -> None:
    allowed = allowed_rates(space)
    possible = allowed | np.eye(len(space), dtype=bool) if direct else reachable(allowed)
    if len(wrong := np.flatnonzero(~possible[start, end])):
        first = wrong[0]
        how = "is not an allowed move" if direct else "no route of allowed moves can make"
        raise InputError(
            f"{place(first)} has {space.names[start[first]]} → {space.names[end[first]]}, which "
            f"{how}. Allow the move, or correct the data."
        )


def _warn_absorbing(names: list[str]) -> None:
    message = f"Nothing leaves {listing(names)}: taken as absorbing."
    warn("absorbing_assumed", message, "To say which states absorb, give allowed=FILE.")
