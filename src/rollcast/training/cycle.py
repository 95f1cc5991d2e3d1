"""Fitting the credit cycle: the industry's prior before training, and the posterior after it."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from rollcast.data.macro.exceptional import bridged, is_exceptional, pandemic
from rollcast.data.macro.industry import read_industry
from rollcast.data.macro.series import Macro, name_months
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import listing
from rollcast.diagnostics import note
from rollcast.errors import InputError
from rollcast.features.cycle import FAMILIES, Cycle, CycleTerm, PeriodEffects
from rollcast.features.economy import USUAL_SPREAD, transformed
from rollcast.forecast.residuals import Residuals
from rollcast.training.regression import Normal, fit_series

K = lambda name, default: float(os.environ.get(name, default))
FEWEST_YEARS = 5  # of an industry's history
INDUSTRY_LAG = 3  # months by which a reported rate follows the economy
# Standard deviations of priors, in log odds for one standard deviation of a variable.
INDUSTRY_SLOPE, BOOK_SLOPE = 0.25, K("BS", 0.08)
BOOK_SCALE = K(
    "SC", 0.4
)  # the standard deviation of a book's response, as a multiple of its industry's
SEASON_STD, LEVEL_STD, TREND_STD = 0.1, 10.0, K("TR", 0.15)
# The prior of the period effects while the network is trained: an AR(1) series.
EFFECT_STD, EFFECT_HALF_LIFE, EXCEPTIONAL_STD = K("ES", 0.15), 12, 1.0


def industry_prior(
    cycle: Cycle, settings: MacroSettings, history: Macro | None, months: np.ndarray
) -> Cycle:
    """With the response of macro.industry, up to the last of the `months` of the training moves."""
    if settings.industry is None:
        return cycle
    if history is None:
        raise InputError("macro.industry borrows a response to the economy. Give macro.path too.")
    last = int(months.max())
    industry = read_industry(settings.industry, history, last)
    left_out = [
        *cycle.exceptional,
        *([] if settings.exceptional == [] else pandemic(history.calendar)),
    ]
    economy = bridged(industry.economy, left_out, last + 1)
    terms = [
        CycleTerm(name, form, settings.signs[name])
        for name in history.names
        if settings.signs.get(name)
        and name in economy.names
        and (name in history.indices) == (name in economy.indices)
        for form in ("growth" if name in history.indices else "level", "gap")
    ]
    if not terms:
        raise InputError(
            f"macro.industry={settings.industry} needs one of {listing(economy.names)} with a "
            f"direction in macro.signs, and the run has {listing(history.names)}. Say which column "
            "is which with macro.columns."
        )
    explained = industry.months - INDUSTRY_LAG
    is_covered = explained >= max(economy.first_month(term.variable) for term in terms)
    industry = industry.pick(is_covered & ~is_exceptional(industry.months, left_out))
    if len(industry.months) * industry.step < 12 * FEWEST_YEARS:
        raise InputError(
            f"{industry.source} and the macro history share under {FEWEST_YEARS} ordinary years "
            "before the end of training. Give longer ones, or leave macro.industry out."
        )
    x = (
        Cycle(terms=terms)
        .term_values(economy)
        .mean(0)[industry.months - INDUSTRY_LAG - economy.start]
    )
    spreads = _spreads(terms, history, last)
    vague = Normal(np.zeros(len(terms)), np.diag((INDUSTRY_SLOPE / spreads) ** 2))
    seasons = np.equal.outer(industry.months % 12, industry.months % 12)
    nuisance = LEVEL_STD**2 + SEASON_STD**2 * seasons
    no_noise = np.zeros(len(x))
    fit = fit_series(industry.months, industry.log_rates, no_noise, x, vague, nuisance)
    mean, covariance = fit.coefficients
    # A book differs from its industry in the strength of the whole response, and term by term.
    covariance = (
        covariance + BOOK_SCALE**2 * np.outer(mean, mean) + np.diag((BOOK_SLOPE / spreads) ** 2)
    )
    seen = Cycle(terms=terms).term_values(bridged(history, cycle.exceptional, last + 1))
    centres = seen.mean(0)[months - history.start].mean(0)
    terms = [
        replace(term, industry=slope, coefficient=slope, centre=centre)
        for term, slope, centre in zip(terms, mean.tolist(), centres.tolist(), strict=True)
    ]
    span = name_months(range(industry.months[0], industry.months[-1] + 1), history.calendar)
    variables = listing(list(dict.fromkeys(term.variable for term in terms)))
    note(
        "industry_prior",
        f"The prior of the response to {variables} is from {industry.source}, {span}.",
    )
    return replace(cycle, terms=terms, covariance=covariance.tolist())


def _spreads(terms: list[CycleTerm], history: Macro, last: int) -> np.ndarray:
    """The usual size of each term, in its own points."""
    spreads = []
    for term in terms:
        is_index = term.variable in history.indices
        series = transformed(history, term.variable, "growth" if is_index else "level")
        spread = USUAL_SPREAD.get(term.variable) or series[:, : last + 1 - history.start].std() or 1
        spreads.append(100 * spread if is_index else spread)
    return np.array(spreads) * [
        2 if t.form == "gap" and t.variable in history.indices else 1 for t in terms
    ]


class TrainedEffects(nn.Module):
    """Period effects that are trained beside the network, so that it need not explain the times.

    They are not kept: calibration measures them again, with the network's final weights.
    """

    precision: Tensor
    places: Tensor

    def __init__(self, cycle: Cycle, macro: Macro, months: np.ndarray, moves: int) -> None:
        """`months` are the distinct months in which the `moves` of training start."""
        super().__init__()
        is_free = is_exceptional(months, cycle.exceptional)
        persistent = EFFECT_STD**2 * 0.5 ** (np.abs(months[:, None] - months) / EFFECT_HALF_LIFE)
        roots = []
        for family in range(3):
            on = bool(cycle.terms) and (K("EFF", 0) == 1 or (K("EFF", 0) == 2 and family == 0))
            values, vectors = np.linalg.eigh(
                on * persistent + np.diag(np.where(is_free, EXCEPTIONAL_STD, 0.02 * on) ** 2)
            )
            roots.append(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
        root = torch.tensor(np.array(roots), dtype=torch.float32)
        grid = np.tile(np.arange(macro.start, macro.end + 1), len(macro.values))
        places = np.searchsorted(months, grid).clip(max=len(months) - 1)
        self.register_buffer("root", root, persistent=False)
        self.register_buffer("places", torch.from_numpy(places), persistent=False)
        self.bias, self.moves = nn.Parameter(torch.zeros(len(months), len(FAMILIES))), moves

    def forward(self, time: Tensor) -> Tensor:
        """[moves, FAMILIES], for places in an Economy's tables."""
        return (torch.einsum("fmn,nf->mf", self.root, self.bias) * K("G", 3))[self.places[time]]

    def penalty(self) -> Tensor:
        return (self.bias * K("G", 3)).square().sum() / (2 * self.moves)


def with_book_evidence(cycle: Cycle, prior: Normal, residuals: Residuals, x: np.ndarray) -> Cycle:
    """The posterior of the terms' coefficients. `x` holds the terms in the residuals' months."""
    months, noise = np.array(residuals.months), residuals.variances(0)
    y = residuals.shifts[0] + x @ [term.coefficient for term in cycle.terms]
    # The network mistakes a steady trend for seasoning, so the residuals say nothing of one.
    trend = np.interp(months, months[[0, -1]] + [-0.5, 0.5], (-1, 1))
    nuisance = LEVEL_STD**2 + TREND_STD**2 * np.outer(trend, trend)
    mean, covariance = fit_series(months, y, noise, x, prior, nuisance).coefficients
    without_industry = Normal(0 * prior.mean, prior.covariance + np.outer(prior.mean, prior.mean))
    alone = fit_series(months, y, noise, x, without_industry, nuisance).coefficients.mean
    terms = [
        replace(term, coefficient=used, book=own)
        for term, used, own in zip(cycle.terms, mean.tolist(), alone.tolist(), strict=True)
    ]
    return replace(cycle, terms=terms, covariance=covariance.tolist())


def with_period_effects(cycle: Cycle, residuals: Residuals) -> Cycle:
    months, periods = np.array(residuals.months), []
    no_terms = np.zeros((len(months), 0)), Normal(np.zeros(0), np.zeros((0, 0)))
    for family, shifts in enumerate(residuals.shifts):
        fit = fit_series(months, np.array(shifts), residuals.variances(family), *no_terms)
        periods.append(PeriodEffects(fit.effects.tolist(), fit.half_life))
    return replace(cycle, months=residuals.months, periods=periods)
