"""Forecasts made at past origins, against what the loans went on to do."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rollcast.challengers.challenger import Forecast
from rollcast.data.loans.panel import Panel
from rollcast.evaluation.incidence import (
    aalen_johansen,
    exact_interval,
    follow,
    mean_by_balance,
    share_by_balance,
)
from rollcast.evaluation.measure import MODEL
from rollcast.forecast.draws import IDIOSYNCRATIC_DRAWS, INTERVAL_QUANTILES, stratified_sample
from rollcast.states import StateSpace

HORIZONS = (1, 3, 12, 24, 36, 60)  # months
LATER_ORIGINS, TRAINING_ORIGINS = 5, 3
THIN_BOOK = 1 / 3  # a month with less than this share of the most loans is no origin
MODEL_LOANS = 20_000  # at each origin
CHALLENGER_LOANS = 400  # chaining LightGBM costs a hundred times what the model does
LEAST_FOLLOWED = 10  # loans
FALSE_ALARMS = 0.05  # the chance that a true model leaves any one of a backtest's intervals
TOLERANCE = 0.1  # a smaller share of the observed figure is no miscalibration worth a flag
UNHEARD_OF = 0.005  # an exit that is never seen and never forecast above this is left out
COLUMNS = [
    "origin", "in_training", "months", "event", "predictor", "loans", "followed", "observed",
    "low", "high", "predicted", "sampling_error", "outcome_low", "outcome_high",
    "observed_by_balance", "predicted_by_balance",
]  # fmt: skip


class Cohort(NamedTuple):
    """The loans at one origin, and the model's forecast for them."""

    origin: int
    in_training: bool
    rows: np.ndarray
    curves: np.ndarray  # [loans, periods + 1, exits]
    outcomes: np.ndarray | None = None  # [periods + 1, exits, draws]: shares under common shocks


def exits(space: StateSpace) -> list[int]:
    """The absorbing states that are forecast, default first. Maturity is in the contract."""
    names = sorted(space.absorbing, key=lambda name: name != space.default)
    return [space.index(name) for name in names if name != "matured"]


def choose_origins(months: np.ndarray, step: int, last_trained: int) -> list[int]:
    """Some of the `months` in which moves start: mostly after training, and whole years apart."""
    found, loans = np.unique(months, return_counts=True)

    def spaced(chosen: np.ndarray, most: int) -> list[int]:
        if not chosen.any():
            return []
        usable = found[chosen & (loans >= THIN_BOOK * loans[chosen].max())]
        span = usable[-1] - usable[0] + step
        unit = 12 if span > 12 else step
        gap = unit * math.ceil(span / most / unit)
        return usable[(usable - usable[0]) % gap == 0].tolist()

    later = spaced(found > last_trained, LATER_ORIGINS)
    return spaced(found <= last_trained, TRAINING_ORIGINS if later else LATER_ORIGINS) + later


def form_cohorts(
    panel: Panel, moves: np.ndarray, origins: Sequence[int], last_trained: int, model: Forecast
) -> list[Cohort]:
    """The loans with one of `moves` from each origin, forecast for as long as moves go on."""
    months, step, cohorts = panel.month[moves], panel.calendar.step, []
    for origin in origins:
        rows = moves[months == origin]
        if len(rows) > MODEL_LOANS:
            rows = np.sort(np.random.default_rng(0).choice(rows, MODEL_LOANS, replace=False))
        if horizons := horizons_within(int(months.max()) + step - origin, step):
            curves = model(rows, horizons[-1] // step)[..., exits(panel.space)]
            cohorts.append(Cohort(origin, origin <= last_trained, rows, curves))
    return cohorts


def backtest_table(
    panel: Panel, is_move: np.ndarray, cohorts: list[Cohort], challengers: Mapping[str, Forecast]
) -> pd.DataFrame:
    """A row per origin, horizon, event and predictor.

    The intervals of the observed shares hold all at once (Bonferroni), so that a long table does
    not raise alarms by its length. A challenger is also given the benefit of its sampling error.
    """
    rows = [row for cohort in cohorts for row in _rows(panel, is_move, cohort, challengers)]
    table = pd.DataFrame(rows, columns=COLUMNS)
    largest = table.groupby("event")[["observed", "predicted"]].transform("max")
    matters = (largest["observed"] > 0) | (largest["predicted"] > UNHEARD_OF)
    table = table[matters | (table["event"] == panel.space.default)].reset_index(drop=True)
    if table.empty:
        return table.assign(flag="")
    return flagged(table, (table["predictor"] == MODEL).sum())


def flagged(table: pd.DataFrame, tests: int) -> pd.DataFrame:
    """With the bounds `low` and `high` for so many tests at once, and the `flag`."""
    risk = FALSE_ALARMS / tests
    observed, predicted = table["observed"], table["predicted"]
    table["low"], table["high"] = exact_interval(observed, table["followed"], risk)
    doubt = -ndtri(risk / 2) * table.get("sampling_error", 0)
    too_low = (predicted + doubt < table["low"]) & (predicted < (1 - TOLERANCE) * observed)
    too_high = (predicted - doubt > table["high"]) & (predicted > (1 + TOLERANCE) * observed)
    return table.assign(flag=np.select([too_low, too_high], ["too low", "too high"], ""))


def horizons_within(longest: int, step: int) -> list[int]:
    return [months for months in HORIZONS if months <= longest and months % step == 0]


def long_horizons(longest: int, step: int) -> list[int]:
    """From a year on, or else the longest."""
    within = horizons_within(longest, step)
    return [months for months in within if months >= 12] or within[-1:]


def _rows(
    panel: Panel, is_move: np.ndarray, cohort: Cohort, challengers: Mapping[str, Forecast]
) -> list[dict[str, object]]:
    space, step, loans = panel.space, panel.calendar.step, len(cohort.rows)
    periods, events = cohort.curves.shape[1] - 1, exits(space)
    counts = follow(panel, is_move, cohort.rows, periods, np.zeros(loans, int))[0]
    seen = aalen_johansen(counts, len(space.transient))
    owed = share_by_balance(panel, is_move, cohort.rows, periods, np.zeros(loans, int))[0]
    expected = mean_by_balance(panel, cohort.rows, cohort.curves)
    forecasts = {MODEL: (cohort.curves.mean(0), np.zeros(cohort.curves.shape[1:]))}
    state = panel.state[cohort.rows]
    picked, weights = stratified_sample(state, cohort.curves[:, -1, 0], CHALLENGER_LOANS)
    for name, forecast in challengers.items():
        curves = forecast(cohort.rows[picked], periods)[..., events]
        forecasts[name] = _book_mean(curves, weights, state[picked])
    return [
        {
            "origin": panel.calendar.label(cohort.origin),
            "in_training": cohort.in_training,
            "months": months,
            "event": space.names[event],
            "predictor": name,
            "loans": loans,
            "followed": seen.size[months // step, event],
            "observed": seen.share[months // step, event],
            "predicted": mean[months // step, place],
            "sampling_error": error[months // step, place],
        }
        | (
            _outcome_range(cohort, months // step, place, seen.size[months // step, event])
            | {
                "observed_by_balance": owed[months // step, event],
                "predicted_by_balance": expected[months // step, place],
            }
            if name == MODEL
            else {}
        )
        for place, event in enumerate(events)
        for months in horizons_within(periods * step, step)
        if seen.size[months // step, event].round(6) >= LEAST_FOLLOWED
        for name, (mean, error) in forecasts.items()
    ]


def _outcome_range(cohort: Cohort, period: int, place: int, followed: float) -> dict[str, float]:
    if cohort.outcomes is None:
        return {}
    shares, loans = cohort.outcomes[period, place], round(followed)
    drawn = (
        np.random.default_rng(0).binomial(loans, shares, (IDIOSYNCRATIC_DRAWS, len(shares))) / loans
    )
    return dict(
        zip(("outcome_low", "outcome_high"), np.quantile(drawn, INTERVAL_QUANTILES), strict=True)
    )


def _book_mean(
    curves: np.ndarray, weights: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over all loans, and its standard error from the differences of neighbours."""
    spread = np.diff(curves, axis=0) ** 2 / 2
    factor = (weights * (weights - 1))[:-1] * (np.diff(state) == 0)
    mean, variance = np.tensordot(weights, curves, 1), np.tensordot(factor, spread, 1)
    return mean / weights.sum(), np.sqrt(variance) / weights.sum()
