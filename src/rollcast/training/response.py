"""Measuring a trained run's response to the economy, for its reports."""

import copy
from dataclasses import replace

import numpy as np

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import Macro
from rollcast.features.economy import lookahead
from rollcast.forecast.forecaster import Forecaster, MovePredictor, cumulative_pds
from rollcast.model.head import cycle_loadings
from rollcast.model.transformer import TransitionTransformer
from rollcast.run.saved import DriverResponse, Response
from rollcast.scenarios.shocks import Shock, apply_shock

MONTHS = 24  # of the PD. A shock builds up over the first 12, and then lasts
SHOCK_SIZE = 2  # standard deviations of the variable
LOANS, MOVES_A_MONTH = 200, 100


def measure_response(
    model: TransitionTransformer,
    panel: Panel,
    moves: np.ndarray,
    history: Macro,
    means: dict[str, float],
) -> Response:
    """On samples of the training `moves`. `history` is the economy as the network saw it."""
    random = np.random.default_rng(0)
    latest = moves[panel.month[moves] == panel.month[moves].max()]
    rows = np.sort(random.permutation(latest)[:LOANS])
    drivers = _driver_responses(model, panel, rows, history, means) if panel.space.default else []
    behind = cycle_loadings(model.space)[0]  # [transient, K]
    paying = moves[behind.any(1)[panel.state[moves]]]
    months = np.array(model.features.cycle.months)
    sample = np.sort(random.choice(paying, min(len(paying), MOVES_A_MONTH * len(months)), False))
    log_chances = []
    for variant in model, _variant(model, False, "none"):
        chances = np.exp(MovePredictor(variant, panel, history)(sample))
        log_chances.append(np.log((chances * behind[panel.state[sample]]).sum(1).clip(min=1e-30)))
    effect, place = np.subtract(*log_chances), np.searchsorted(months, panel.month[sample])
    counts = np.bincount(place, minlength=len(months))
    if not counts.any():
        return Response(drivers)
    by_month = (
        np.bincount(place, effect - effect.mean(), len(months))[counts > 0] / counts[counts > 0]
    )
    return Response(drivers, np.interp(months, months[counts > 0], by_month).tolist())


def _driver_responses(
    model: TransitionTransformer,
    panel: Panel,
    rows: np.ndarray,
    history: Macro,
    means: dict[str, float],
) -> list[DriverResponse]:
    as_of, periods = int(panel.month[rows[0]]), MONTHS // panel.calendar.step
    paths = [extend(history, as_of + MONTHS + lookahead(model.settings.whole_path), means)]
    shocks, borrowed = {}, model.features.cycle.borrowed
    for driver in model.features.drivers:
        name, is_index = driver.variable, driver.variable in history.indices
        size = SHOCK_SIZE * (min(100 * driver.spread, 10) if is_index else driver.spread)
        change = float(f"{size:.1g}") * (driver.sign or 1)
        shocks[name] = f"{change:+g}%" if is_index else f"{change:+g} points"
        shock = Shock(name, {name: change}, hold=MONTHS)
        paths.append(apply_shock(paths[0], shock, {name: as_of}, 1))

    def factors(variant: TransitionTransformer) -> list[float]:
        forecaster = Forecaster(variant, panel, paths, as_of, periods)
        baseline, *shocked = cumulative_pds(forecaster, rows, periods).mean(1).clip(min=1e-300)
        return [float(pd / baseline) for pd in shocked]

    own = industry = used = factors(model)
    if borrowed:
        own, industry = (
            factors(_variant(model, True, "book")),
            factors(_variant(model, False, "industry")),
        )
    return [
        DriverResponse(name, shock, own[n], industry[n] if name in borrowed else None, used[n])
        for n, (name, shock) in enumerate(shocks.items())
    ]


def _variant(
    model: TransitionTransformer, sees_drivers: bool, coefficient: str
) -> TransitionTransformer:
    """With the cycle's terms at their `book` or `industry` coefficients, or at "none"."""
    variant, features = copy.copy(model), model.features
    terms = [replace(t, coefficient=getattr(t, coefficient, 0.0)) for t in features.cycle.terms]
    drivers = (
        features.drivers if sees_drivers else [replace(d, evidence=0) for d in features.drivers]
    )
    variant.features = replace(
        features, drivers=drivers, cycle=replace(features.cycle, terms=terms)
    )
    return variant
