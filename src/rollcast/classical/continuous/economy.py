"""The economy during each interval of a history, from its own columns or from macro series."""

from typing import NamedTuple

import numpy as np

from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.calendar import first_day, month_of
from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.macro.series import Macro, require, select
from rollcast.data.ratings.events import Events
from rollcast.data.ratings.times import DAYS_PER_YEAR
from rollcast.data.tables import listing
from rollcast.errors import InputError, typed
from rollcast.markov.continuous.models import Homogeneous, Linear, Model, Regimes, regime_labels

MOST_REGIMES = 20


class Spans(NamedTuple):
    """Stretches of a history, each in the state of `row` from `begin` and in `end` at `finish`."""

    row: np.ndarray
    begin: np.ndarray
    finish: np.ndarray
    end: np.ndarray


def covariate_model(
    events: Events, spans: Spans, macro: Macro | None, settings: GeneratorSettings
) -> tuple[Model, np.ndarray]:
    """The model, and its weights for each span.

    A column's value holds from its row to the next. A macro series is averaged over the span.
    """
    if settings.regime:
        return _regimes(events, spans, macro, settings.regime)
    if not settings.covariates:
        return Homogeneous(), np.ones((len(spans.row), 1))
    seen, means = [], []
    for name in settings.covariates:
        if macro and name in macro.names:
            values, begin, finish = _monthly(events, spans, macro, name)
            means.append(_averages(values[:, None], begin, finish)[:, 0])
        else:
            values = _column(events, spans, name)
            means.append(values)
        seen.append([values.min(), values.max()])
    limits = [settings.ranges.get(n, s) for n, s in zip(settings.covariates, seen, strict=True)]
    low, high = np.array(limits, dtype=float).T.tolist()
    model = Linear(tuple(settings.covariates), tuple(low), tuple(high))
    model.weights(np.transpose(seen))  # a mean could hide a month outside the declared range
    weights = model.weights(np.transpose(means))
    if np.linalg.matrix_rank(weights.T @ weights, rtol=1e-12) < len(model.terms):
        raise InputError(
            f"In {events.source}, one of the covariates ({listing(model.covariates)}) is constant "
            "or follows from the others, so its slope cannot be fitted. Leave it out."
        )
    return model, weights


def months_of(events: Events, years: np.ndarray) -> np.ndarray:
    """Times as months with a fraction. A date stands for the end of its day."""
    if events.days is None:
        return (years * 12).round(8)
    days = (years * DAYS_PER_YEAR).round().astype(int).astype("M8[D]") + 1
    month = month_of(days)
    return month + (days - first_day(month)) / (first_day(month + 1) - first_day(month))


def _regimes(
    events: Events, spans: Spans, macro: Macro | None, name: str
) -> tuple[Regimes, np.ndarray]:
    monthly = _monthly(events, spans, macro, name) if macro and name in macro.names else None
    values = monthly[0] if monthly else _column(events, spans, name)
    found, codes = np.unique(values, return_inverse=True)
    if len(found) > MOST_REGIMES:
        raise InputError(
            f"regime={name} has {len(found):,} values, and the limit is {MOST_REGIMES}. "
            f"Group them, or fit the linear model with {typed('covariates', [name])}."
        )
    weights = np.eye(len(found))[codes]
    model = Regimes((name,), tuple(regime_labels(found).tolist()))
    return model, _averages(weights, *monthly[1:]) if monthly else weights


def _column(events: Events, spans: Spans, name: str) -> np.ndarray:
    if name in events.categorical:
        codes, labels = events.categorical[name]
        values, blank = np.array(labels)[codes[spans.row]], codes[spans.row] == UNKNOWN
    else:
        values = events.numeric[name][spans.row]
        blank = ~np.isfinite(values)
    if blank.any():
        raise InputError(
            f"{describe_row(events, spans.row[blank][0])} has no {name} (rows like it: "
            f"{blank.sum():,}). Fill it in: every row that starts an interval needs a value."
        )
    return values


def describe_row(events: Events, row: int) -> str:
    when = f"at time {events.time[row]:g}" if events.days is None else f"on {events.days[row]}"
    return f"{events.source}: loan {events.loan_ids[int(events.loan[row])].as_py()} {when}"


def _monthly(
    events: Events, spans: Spans, macro: Macro, name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A series over the months that the spans cover, and their ends in months from its start."""
    begin, finish = months_of(events, spans.begin), months_of(events, spans.finish)
    first, last = int(np.floor(begin.min())), int(np.ceil(finish.max())) - 1
    if macro.region_column:
        raise InputError(
            f"{macro.source} has a series for each {macro.region_column}. Give national series, "
            f"or put each loan's {name} in a column of {events.source}."
        )
    if macro.calendar.numbered or (events.days is None and last < macro.start):
        raise InputError(
            f"{events.source} cannot be matched with {macro.source}. Both need dates, "
            "or the history needs times in calendar years, such as 2015.25."
        )
    series = select(macro, [name])
    require(series, first, last)
    return series.between(first, last)[0, :, 0], begin - first, finish - first


def _averages(monthly: np.ndarray, begin: np.ndarray, finish: np.ndarray) -> np.ndarray:
    """The means of [months, columns] step functions between fractional months."""
    running = np.cumsum(monthly, axis=0) - monthly

    def integral(to: np.ndarray) -> np.ndarray:
        month = to.astype(int).clip(max=len(monthly) - 1)
        return running[month] + (to - month)[:, None] * monthly[month]

    means = (integral(finish) - integral(begin)) / (finish - begin).clip(min=1e-12)[:, None]
    # Within one month the value is taken as it stands, so that equal economies stay equal.
    month = begin.astype(int).clip(max=len(monthly) - 1)
    return np.where((finish <= month + 1)[:, None], monthly[month], means.clip(min=monthly.min(0)))
