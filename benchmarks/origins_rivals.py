"""Three rivals for years-ahead forecasts: a flat rate, a spline logit and LightGBM.

The last two are discrete-time hazard models. They learn a period's default and payoff from what was
known of the loan at an earlier origin, the time since, and the economy in that period.
"""

import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from origins_economy import last_months
from origins_outcomes import EVENTS, TRANSIENT, Cohort, Histories
from real_books import month_number
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import SplineTransformer

ORIGINS_PER_TRANSITION = 4
MOST_UNEVENTFUL = 300_000  # training examples without an event; the sample is weighted back up
VALIDATION_ONE_IN = 7  # loans, for LightGBM's early stopping and its choice of leaves
DEFAULT_SIGNS = {"unemployment": 1, "unemployment_change": 1, "hpi_growth": -1, "gdp_growth": -1}
MACRO_INPUTS = (*DEFAULT_SIGNS, "incentive")
LEAVES, PATIENCE = (4, 15), 25
BOOSTING = {
    "n_estimators": 600,
    "learning_rate": 0.07,
    "min_child_samples": 200,
    "reg_lambda": 20,
    "cat_smooth": 100,
    "colsample_bytree": 0.6,
    "max_delta_step": 1.5,
    "n_jobs": 0,  # as many threads as OMP_NUM_THREADS allows
    "verbose": -1,
}
NEAR_MATURITY = ((-np.inf, 0), (1, 1), (2, 3), (4, 6))  # spans of the remaining term, in months
ARREARS_FADE_MONTHS = (2, 8)

Predictor = Callable[[pd.DataFrame], np.ndarray]  # from inputs to one event's hazards


class Examples(NamedTuple):
    inputs: pd.DataFrame
    events: np.ndarray  # [examples, EVENTS]
    weights: np.ndarray
    is_validation: np.ndarray


def macro_inputs(national: pd.DataFrame) -> pd.DataFrame:
    """A row for each month."""
    quarterly = national.set_axis(last_months(national).asi8)
    monthly = quarterly.reindex(range(quarterly.index[0], quarterly.index[-1] + 1)).ffill()
    return monthly[["unemployment"]].assign(
        unemployment_change=monthly["unemployment"].diff(12),
        hpi_growth=np.log(monthly["hpi"]).diff(12),
        gdp_growth=monthly["gdp_growth"],
        mortgage_rate=monthly["mortgage_rate"],
    )


def loan_inputs(histories: Histories) -> pd.DataFrame:
    """The panel's columns, the recent changes of those that vary, and the record of arrears."""
    inputs = histories.panel.drop(columns=["loan_id", "date", "state"])
    loan = pd.factorize(histories.loan_ids)[0]
    numeric = inputs.select_dtypes("number").columns
    inputs = inputs.astype(dict.fromkeys(inputs.columns.difference(numeric), "category"))
    for name in numeric.drop(["age", "remaining_term"]):
        values = inputs[name].groupby(loan)
        if values.diff().abs().max() > 0:
            for lag in (1, 2, 3):
                inputs[f"{name}_change_{lag}"] = values.diff(lag) / (values.shift(lag).abs() + 1)
            inputs[f"{name}_mean"] = values.cumsum() / (values.cumcount() + 1)

    state = pd.Series(histories.state.clip(min=0))
    is_late = state.between(1, len(TRANSIENT) - 1)
    if is_late.any():
        periods_late = is_late.groupby(loan).cumsum()
        month = pd.Series(histories.month)
        inputs["arrears"] = state
        inputs["previous_arrears"] = state.groupby(loan).shift()
        inputs["worst_arrears"] = state.groupby(loan).cummax()
        inputs["periods_late"] = periods_late
        inputs["months_since_late"] = month - month.where(is_late).groupby(loan).ffill()
        for span in (3, 6, 12):
            earlier = periods_late.groupby(loan).shift(span, fill_value=0)
            inputs[f"late_in_last_{span}"] = periods_late - earlier
    return inputs


def inputs_for(
    cohort: Cohort, histories: Histories, loans: pd.DataFrame, national: pd.DataFrame
) -> pd.DataFrame:
    """Each loan as at its origin, with its term rolled forward to the period at risk."""
    inputs = loans.iloc[cohort.rows - cohort.ahead].reset_index(drop=True)
    inputs["months_ahead"] = cohort.ahead * histories.step
    inputs["age"] += inputs["months_ahead"]
    inputs["remaining_term"] -= inputs["months_ahead"]
    economy = macro_inputs(national).loc[histories.month[cohort.rows]].reset_index(drop=True)
    economy["incentive"] = inputs["rate"] - economy["mortgage_rate"]
    return inputs.join(economy[list(MACRO_INPUTS)])


def draw_origins(histories: Histories, past: np.ndarray, months: int) -> tuple[Cohort, np.ndarray]:
    """The `past` transitions, each seen from several earlier origins, and their weights."""
    random = np.random.default_rng(0)
    rows = np.tile(past, ORIGINS_PER_TRANSITION)
    has_event = histories.events[rows].any(1)
    sampled_share = min(1, MOST_UNEVENTFUL / np.count_nonzero(~has_event))
    is_kept = has_event | (random.random(len(rows)) < sampled_share)
    weights = np.where(has_event, 1, 1 / sampled_share) / ORIGINS_PER_TRANSITION
    rows = rows[is_kept]
    furthest = histories.periods_seen[rows].clip(max=months // histories.step)
    ahead = np.floor(random.random(len(rows)) * (furthest + 1)).astype(int)
    return Cohort(rows, ahead), weights[is_kept]


def never(inputs: pd.DataFrame) -> np.ndarray:
    return np.zeros(len(inputs))


def fit_lightgbm(examples: Examples, event: str) -> Predictor:
    inputs, events, weights, held_out = examples
    happened = events[:, EVENTS.index(event)]
    if not happened[held_out].any():
        return never
    signs = [DEFAULT_SIGNS.get(name, 0) for name in inputs] if event == "default" else None
    candidates = []
    for leaves in LEAVES:
        model = lightgbm.LGBMClassifier(num_leaves=leaves, monotone_constraints=signs, **BOOSTING)
        model.fit(
            inputs[~held_out],
            happened[~held_out],
            sample_weight=weights[~held_out],
            eval_set=[(inputs[held_out], happened[held_out])],
            eval_sample_weight=[weights[held_out]],
            callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
        )
        candidates.append(model)
    best = min(candidates, key=lambda model: model.best_score_["valid_0"]["binary_logloss"])
    return lambda later: best.predict_proba(later)[:, 1]


class SplineBasis:
    """The logit's terms: linear splines in the ranks of a loan's numbers, and a linear economy."""

    def __init__(self, inputs: pd.DataFrame) -> None:
        self.categorical = list(inputs.select_dtypes("category"))
        numbers = inputs.drop(columns=[*self.categorical, *MACRO_INPUTS])
        self.medians = numbers.median().fillna(0)
        levels = np.linspace(0, 1, 50)
        self.quantiles = {name: np.unique(numbers[name].quantile(levels)) for name in numbers}
        unit_range = np.repeat([[0.0], [1.0]], numbers.shape[1], axis=1)
        self.splines = SplineTransformer(n_knots=4, degree=1, include_bias=False).fit(unit_range)
        economy = inputs[list(MACRO_INPUTS)]
        self.mean, self.scale = economy.mean(), economy.std() + 0.02  # a calm past has no spread

    def __call__(self, inputs: pd.DataFrame) -> np.ndarray:
        ranks = []
        for name, quantiles in self.quantiles.items():
            values = inputs[name].fillna(self.medians[name])
            ranks.append(np.interp(values, quantiles, np.linspace(0, 1, len(quantiles))))
        economy = (inputs[list(MACRO_INPUTS)] - self.mean) / self.scale
        terms = [self.splines.transform(np.column_stack(ranks)), economy.fillna(0).clip(-4, 4)]
        terms += [inputs["remaining_term"].between(*span) for span in NEAR_MATURITY]
        ahead = inputs["months_ahead"]
        if "arrears" in inputs:
            terms += [inputs["arrears"] * np.exp(-ahead / fade) for fade in ARREARS_FADE_MONTHS]
        terms += [ahead == 0, pd.get_dummies(inputs[self.categorical])]
        return np.column_stack(terms).astype(np.float32)


def fit_logit(examples: Examples, event: str) -> Predictor:
    happened = examples.events[:, EVENTS.index(event)]
    if not happened.any():
        return never
    basis, model = SplineBasis(examples.inputs), LogisticRegression(C=0.3, solver="newton-cholesky")
    model.fit(basis(examples.inputs), happened, sample_weight=examples.weights)
    return lambda later: model.predict_proba(basis(later))[:, 1]


def rival_hazards(
    histories: Histories, as_of: str, months: int, economies: Mapping[str, pd.DataFrame]
) -> dict[tuple[str, str], np.ndarray]:
    """[cohort, EVENTS] by economy and rival. The `economies` agree up to `as_of`."""
    loans = loan_inputs(histories)
    past = np.flatnonzero(histories.is_at_risk & (histories.month < month_number(as_of)))
    sample, weights = draw_origins(histories, past, months)
    hashes = np.array([zlib.crc32(loan.encode()) for loan in histories.loan_ids[sample.rows]])
    inputs = inputs_for(sample, histories, loans, next(iter(economies.values())))
    is_validation = hashes % VALIDATION_ONE_IN == 0
    examples = Examples(inputs, histories.events[sample.rows], weights, is_validation)
    fitted = {
        "logit": [fit_logit(examples, event) for event in EVENTS],
        "lightgbm": [fit_lightgbm(examples, event) for event in EVENTS],
    }

    cohort, hazards = histories.cohort(as_of, months), {}
    for name, national in economies.items():
        later = inputs_for(cohort, histories, loans, national)
        hazards[name, "flat"] = np.tile(histories.events[past].mean(0), (len(later), 1))
        for rival, predictors in fitted.items():
            hazards[name, rival] = np.column_stack([predict(later) for predict in predictors])
    return hazards
