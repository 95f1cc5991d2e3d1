"""Fitting the credit cycle: the industry's prior before training, and the posterior after it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rollcast.data.macro.exceptional import Periods, bridged, is_exceptional, pandemic
from rollcast.data.macro.industry import IndustryHistory, read_industry
from rollcast.data.macro.series import Macro, name_months, until
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import listing
from rollcast.diagnostics import note
from rollcast.errors import InputError
from rollcast.features.cycle import FAMILIES, Cycle, CycleTerm, PeriodEffects
from rollcast.features.economy import USUAL_SPREAD, transformed
from rollcast.features.inputs import Features
from rollcast.forecast.residuals import Residuals
from rollcast.training.regression import Normal, fit_series

FEWEST_YEARS = 5  # of an industry's history
INDUSTRY_LAG = 3  # months by which a reported rate follows the economy
# The standard deviations of priors. A slope is in log odds for one usual spread of its term.
INDUSTRY_SLOPE = 0.25  # around 0
BOOK_SLOPE = 0.08  # around the industry's
BOOK_SCALE = 0.4  # of a book's whole response, as a multiple of its industry's
SEASON_STD, LEVEL_STD, TREND_STD, EXCEPTIONAL_STD = 0.1, 10.0, 0.15, 1.0  # in log odds
MOST_STEP = 1.0  # in log odds
EFFECT_GAIN = 3.0  # lets an effect be learnt that much faster than a weight


def industry_prior(
    cycle: Cycle, settings: MacroSettings, history: Macro | None, months: np.ndarray
) -> Cycle:
    """With the response of macro.industry, up to the last of the `months` of the training moves."""
    if settings.industry is None:
        return cycle
    if history is None:
        raise InputError("macro.industry borrows a response to the economy. Give macro.path too.")
    last = int(months.max())
    history = bridged(until(history, last), cycle.exceptional, last + 1)
    industry = read_industry(settings.industry, history, last)
    terms = _shared_terms(history, industry, settings.signs)
    left_out = cycle.exceptional + (
        [] if settings.exceptional == [] else pandemic(history.calendar)
    )
    spreads = np.array([_usual_spread(term, history) for term in terms])
    mean, covariance = _fit_industry(industry, terms, spreads, left_out)
    # A book differs from its industry in the strength of the whole response, and term by term.
    covariance += BOOK_SCALE**2 * np.outer(mean, mean) + np.diag((BOOK_SLOPE / spreads) ** 2)
    centres = Cycle(terms=terms).term_values(history).mean(0)[months - history.start].mean(0)
    terms = [
        replace(term, industry=slope, coefficient=slope, centre=centre)
        for term, slope, centre in zip(terms, mean.tolist(), centres.tolist(), strict=True)
    ]
    return replace(cycle, terms=terms, covariance=covariance.tolist())


def _shared_terms(
    history: Macro, industry: IndustryHistory, signs: dict[str, int]
) -> list[CycleTerm]:
    """Two for each variable that has a direction, and that the industry's economy has too."""
    economy, terms = industry.economy, []
    for name in history.names:
        is_index = name in history.indices
        if signs.get(name) and name in economy.names and is_index == (name in economy.indices):
            forms = "growth" if is_index else "level", "gap"
            terms += [CycleTerm(name, form, signs[name]) for form in forms]
    if not terms:
        raise InputError(
            f"macro.industry needs one of {listing(economy.names)} with a direction in "
            f"macro.signs, and the run has {listing(history.names)}. Say which column is which "
            "with macro.columns."
        )
    return terms


def _usual_spread(term: CycleTerm, history: Macro) -> float:
    is_index = term.variable in history.indices
    series = transformed(history, term.variable, "growth" if is_index else "level")
    spread = USUAL_SPREAD.get(term.variable) or float(series.std()) or 1.0
    if not is_index:
        return spread
    return 100 * spread * (2 if term.form == "gap" else 1)  # which gathers two years of growth


def _fit_industry(
    industry: IndustryHistory, terms: list[CycleTerm], spreads: np.ndarray, left_out: Periods
) -> Normal:
    economy = bridged(industry.economy, left_out, industry.economy.end + 1)
    first = max(economy.first_month(term.variable) for term in terms) + INDUSTRY_LAG
    is_used = (industry.months >= first) & ~is_exceptional(industry.months, left_out)
    months, log_rates = industry.months[is_used], industry.log_rates[is_used]
    if len(months) * industry.step < 12 * FEWEST_YEARS:
        raise InputError(
            f"{industry.source} and the economy share under {FEWEST_YEARS} ordinary years before "
            "the end of training. Give longer histories, or leave macro.industry out."
        )
    variables = listing(Cycle(terms=terms).borrowed)
    span = name_months(range(months[0], months[-1] + 1), economy.calendar)
    note(
        "industry_prior",
        f"The response to {variables} has as its prior that of {industry.source}, {span}.",
    )
    x = Cycle(terms=terms).term_values(economy).mean(0)[months - INDUSTRY_LAG - economy.start]
    vague = Normal(np.zeros(len(terms)), np.diag((INDUSTRY_SLOPE / spreads) ** 2))
    nuisance = LEVEL_STD**2 + SEASON_STD**2 * np.equal.outer(months % 12, months % 12)
    return fit_series(months, log_rates, np.zeros(len(months)), x, vague, nuisance).coefficients


class ExceptionalEffects(nn.Module):
    """A free effect for each exceptional month, trained beside the network and then dropped.

    It takes up whatever those months' loans have in common, so they teach only how loans differ.
    """

    places: Tensor

    def __init__(self, cycle: Cycle, macro: Macro, moves: int) -> None:
        super().__init__()
        months = np.arange(macro.start, macro.end + 1)
        is_free = is_exceptional(months, cycle.exceptional)
        # For each place in an Economy's tables: its effect, counted from 1, or 0 for none.
        places = np.tile(is_free.cumsum() * is_free, len(macro.values))
        self.register_buffer("places", torch.from_numpy(places), persistent=False)
        self.bias, self.moves = nn.Parameter(torch.zeros(int(is_free.sum()), len(FAMILIES))), moves

    def forward(self, time: Tensor) -> Tensor:
        """[moves, FAMILIES] log odds."""
        return F.pad(EFFECT_GAIN * self.bias, (0, 0, 1, 0))[self.places[time]]

    def penalty(self) -> Tensor:
        return (EFFECT_GAIN * self.bias / EXCEPTIONAL_STD).square().sum() / (2 * self.moves)


def with_book_evidence(
    cycle: Cycle, before: Features, residuals: Residuals, x: np.ndarray
) -> Cycle:
    """The posterior of the coefficients, from the prior that they had `before` training.

    `residuals` are those under `cycle`, and `x` holds its terms in their months.
    """
    months, noise, start = np.array(residuals.months), residuals.variances(0), before.cycle
    # Slight wiggles of a variable would move its coefficients by chance, and so count for nothing.
    calm = {driver.variable for driver in before.drivers if driver.has_little_evidence}
    x = x * [term.variable not in calm for term in cycle.terms]
    y = residuals.shifts[0] + x @ [term.coefficient for term in cycle.terms]
    # The network mistakes a steady trend for seasoning, so the residuals say nothing of one.
    trend = np.interp(months, (months[0] - 0.5, months[-1] + 0.5), (-1, 1))
    nuisance = LEVEL_STD**2 + TREND_STD**2 * np.outer(trend, trend)
    prior = Normal(np.array([term.coefficient for term in start.terms]), np.array(start.covariance))
    parent_saw = np.isin(months, start.months)
    noise_if_new = residuals.ignoring(parent_saw).variances(0)
    mean, covariance = fit_series(months, y, noise_if_new, x, prior, nuisance).coefficients
    without_industry = Normal(0 * mean, prior.covariance + np.outer(prior.mean, prior.mean))
    alone = fit_series(months, y, noise, x, without_industry, nuisance).coefficients.mean
    terms = [
        replace(term, coefficient=used, book=own)
        for term, used, own in zip(cycle.terms, mean.tolist(), alone.tolist(), strict=True)
    ]
    return replace(cycle, terms=terms, covariance=covariance.tolist())


def with_exceptional_effects(cycle: Cycle, remainder: Residuals) -> Cycle:
    """One Newton step for each exceptional month, from what its effects so far leave over."""
    months, effects = np.array(remainder.months), {}
    for place in np.flatnonzero(is_exceptional(months, cycle.exceptional)):
        month = str(months[place])
        so_far = np.array(cycle.exceptional_effects.get(month, [0.0] * len(FAMILIES)))
        step, precision = (np.array(v)[:, place] for v in (remainder.shifts, remainder.precisions))
        # A step overshoots where events were far more common than expected.
        target = so_far + step.clip(-MOST_STEP, MOST_STEP)
        effects[month] = (target * precision / (precision + EXCEPTIONAL_STD**-2)).tolist()
    return replace(cycle, exceptional_effects=effects)


def with_period_effects(cycle: Cycle, residuals: Residuals) -> Cycle:
    months, periods = np.array(residuals.months), []
    no_terms = np.zeros((len(months), 0)), Normal(np.zeros(0), np.zeros((0, 0)))
    for family, shifts in enumerate(residuals.shifts):
        fit = fit_series(months, np.array(shifts), residuals.variances(family), *no_terms)
        periods.append(PeriodEffects(fit.effects.tolist(), fit.half_life))
    return replace(cycle, months=residuals.months, periods=periods)
