"""Every table of a fit, at one economy and along scenarios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rollcast.classical.continuous.chain import LEVEL, Chain
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.data.macro.series import Macro, require, select
from rollcast.errors import InputError


def fit_tables(
    fit: GeneratorFit, at: Mapping[str, Any], horizon: int, level: float
) -> dict[str, pd.DataFrame]:
    """The tables by name. Those in long form have an unnamed index."""
    chain, years = fit.chain, np.arange(1, horizon + 1)

    def level_of(stage: Chain) -> float:
        return level if stage.has_intervals else LEVEL  # another stage may be the one to use it

    rates = {name: stage.rates(at, level_of(stage)) for name, stage in fit.stages.items()}
    tables = {
        "generator": chain.generator(at),
        "matrix_annual": chain.matrix(1, at),
        "matrix_monthly": chain.matrix(1 / 12, at),
        "rates": _stacked(rates, "stage"),
    }
    if chain.model.covariates:
        tables["coefficients"] = chain.coefficients(level_of(chain))
    if chain.space.default:
        tables["pd"] = chain.pd_curves(years, at)
        if len(fit.stages) > 1 or chain.draws is not None:
            curves = {name: _curves(c, years, at, level) for name, c in fit.stages.items()}
            tables["pd_stages"] = _stacked(curves, "stage")
    if fit.embedding and fit.embedding.logarithm is not None:
        square = tables["generator"]
        tables["logarithm"] = pd.DataFrame(fit.embedding.logarithm, square.index, square.columns)
    if fit.residuals is not None:
        tables["residuals"] = fit.residuals
    return tables


def scenario_table(
    chain: Chain, scenarios: Mapping[str, Macro], at: Mapping[str, Any], horizon: int, level: float
) -> pd.DataFrame:
    """PDs month by month along each scenario. `at` gives the covariates that it lacks."""
    if not chain.model.covariates:
        raise InputError("These rates do not follow the economy. Give covariates, or no scenarios.")
    curves = {}
    for name, macro in scenarios.items():
        if len(macro.regions) > 1:
            raise InputError(
                f"{macro.source} has a series for each {macro.region_column}. Give each region's "
                "path as a scenario of its own."
            )
        series = [c for c in chain.model.covariates if c in macro.names or c not in at]
        macro = select(macro, series or chain.model.covariates)
        last = min(macro.end, macro.start + 12 * horizon - 1)
        require(macro, macro.start, last)
        path = pd.DataFrame(macro.between(macro.start, last)[0], columns=macro.names)
        path = path.assign(**{key: value for key, value in at.items() if key not in series})
        try:
            table = _curves(chain, np.arange(1, len(path) + 1) / 12, path, level)
        except InputError as error:
            raise InputError(f"{macro.source}: {error}") from None
        months = (table["years"] * 12).round().astype(int) + macro.start - 1
        table.insert(0, "date", months.map(macro.calendar.label))
        curves[name] = table
    return _stacked(curves, "scenario")


def _curves(chain: Chain, years: np.ndarray, at: Any, level: float) -> pd.DataFrame:
    if chain.draws is None:
        return chain.pd_table(years, at)
    return chain.pd_intervals(years, at, level)


def _stacked(tables: dict[str, pd.DataFrame], key: str) -> pd.DataFrame:
    return pd.concat(tables, names=[key]).reset_index(key).reset_index(drop=True)
