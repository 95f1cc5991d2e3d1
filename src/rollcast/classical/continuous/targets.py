"""The matrices or cumulative default rates that the entropy step should come near to."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Literal

import numpy as np
import pandas as pd

from rollcast.classical.continuous.chain import Chain
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.ratings.matrices import Matrices, read_matrices
from rollcast.data.ratings.times import PER_YEAR, unit_named
from rollcast.data.tables import Table, is_among, listing, read_table
from rollcast.diagnostics import warn, warn_unused
from rollcast.errors import InputError
from rollcast.markov.continuous.entropy import Calibration, Targets
from rollcast.markov.continuous.models import Linear, Regimes

YEARS = ("years", "year", "horizon", "tenor")
LONGEST_PUBLISHED = 30  # years; the agencies' tables stop at 20
LARGEST_FALL = 0.2  # of a cumulative rate, which shrinking cohorts can lower a little

Timing = Literal["times", "horizons", "years"]  # what says how long an input's transitions took


def read_targets(chain: Chain, settings: GeneratorSettings) -> tuple[Targets | None, Timing | None]:
    """The user's targets, if any: matrices by horizon, or a table laid out like `pd_curves`."""
    if settings.targets is None:
        return None, None
    table = read_table(settings.targets, settings)
    has_matrices = any(table.find(name) for name in chain.space.absorbing or chain.space.names)
    if (horizon := table.find(*YEARS)) and not has_matrices and not table.find("to"):
        because = f"{table.source} holds default rates, not matrices"
        warn_unused(settings, "match targets_rows targets_entries", because)
        return _default_rates(table, horizon, chain, settings), "horizons"
    own = replace(settings, pick=None, entries=settings.targets_entries, rows=settings.targets_rows)
    matrices = read_matrices(settings.targets, own, "targets_")
    spans = in_years(matrices.horizons, matrices.source, settings)
    targets = matrix_targets(replace(matrices, horizons=spans), chain, settings)
    return targets, "horizons" if spans else "years"


def in_years(
    horizons: Sequence[float], source: str, settings: GeneratorSettings, may_be_months: bool = True
) -> tuple[float, ...]:
    like_months = horizons and (max(horizons) > LONGEST_PUBLISHED or not np.mod(horizons, 6).any())
    if may_be_months and like_months and settings.horizon_unit is None:
        written = listing(f"{horizon:g}" for horizon in horizons)
        warn(
            "horizon_unit_assumed",
            f"The horizons of {source} ({written}) were read as years.",
            "Say their unit with horizon_unit=months, or days, quarters or years.",
        )
    per_year = PER_YEAR[unit_named(settings.horizon_unit or "years", "horizon_unit")]
    return tuple(horizon / per_year for horizon in horizons)


def matrix_targets(matrices: Matrices, chain: Chain, settings: GeneratorSettings) -> Targets:
    """Entries of the matrices as targets for the average economy."""
    space = chain.space
    if odd := set(matrices.space.names) ^ set(space.names):
        raise InputError(
            f"{matrices.source} and the fitted chain have different states: only one has "
            f"{listing(odd)}. Give both the same names."
        )
    if not matrices.horizons and len(matrices.probabilities) > 1:
        raise InputError(
            f"{matrices.source} has a matrix for each period. Stack targets by `horizon`, in years."
        )
    ends = [_default(chain)] if settings.match == "default" else space.names
    # A row that the file leaves out reads as absorbing, and is no target.
    starts = [name for name in space.transient if name not in matrices.space.absorbing]
    rows = []
    for number, years in enumerate(matrices.horizons or [settings.years or 1.0]):
        frame = matrices.frame(number)
        for start, end in product(starts, ends):
            cell = space.index(start), space.index(end)
            rows.append((*cell, years, chain.average, frame.loc[start, end]))
    return _targets(rows, settings.entropy.trust, matrices.source)


def _default_rates(
    table: Table, horizon: str, chain: Chain, settings: GeneratorSettings
) -> Targets:
    """A row for each horizon, a column for each starting state, and perhaps the covariates."""
    space, years = chain.space, table.numbers(horizon)
    for row in np.flatnonzero(~(years > 0))[:1].tolist():
        raise InputError(f"{table.place(row)}: {horizon} must be above 0. Correct it.")
    may_be_months = not is_among(horizon, ("years", "year"))
    years = np.array(in_years(years.tolist(), table.source, settings, may_be_months))
    states = {column: name for name in space.transient if (column := table.find(name))}
    economy = {column: name for name in chain.model.covariates if (column := table.find(name))}
    if unknown := set(table.names) - {horizon, *states, *economy}:
        raise InputError(
            f"{table.source}: the column {listing(unknown)} is neither a transient state "
            f"({listing(space.transient)}) nor a covariate. Rename or remove it."
        )
    weights = np.tile(chain.average, (len(table), 1))
    if economy:
        is_text = isinstance(chain.model, Regimes)
        values = {n: table.text(c) if is_text else table.numbers(c) for c, n in economy.items()}
        weights = chain.weights(pd.DataFrame({n: np.asarray(v) for n, v in values.items()}))
    rows, default = [], space.index(_default(chain))
    for column, name in states.items():
        percent = ["%" in (cell or "") for cell in table.text(column).to_pylist()]
        rates = table.numbers(column) / np.where(percent, 100, 1)
        for row in np.flatnonzero(~np.isnan(rates)).tolist():
            if not 0 <= rates[row] <= 1:
                raise InputError(
                    f"{table.place(row)}: the default rate of {name} is {rates[row]:g}. "
                    "Write rates as fractions or with a percent sign: 0.015 or 1.5%."
                )
            rows.append((space.index(name), default, years[row], weights[row], rates[row]))
        curve = rates[np.argsort(years)]
        if not economy and (curve < (1 - LARGEST_FALL) * np.fmax.accumulate(curve)).any():
            warn(
                "falling_targets",
                f"{table.source}: the default rate of {name} falls with the horizon, as yearly "
                "rates can.",
                "Targets are cumulative: give the share in default by each horizon.",
            )
    return _targets(rows, settings.entropy.trust, table.source)


def _targets(rows: list, trust: float, source: str) -> Targets:
    if not rows:
        raise InputError(f"{source} holds no target for a transient state. Fill it in.")
    return Targets(*map(np.array, zip(*((*row, trust) for row in rows), strict=True)))


def _default(chain: Chain) -> str:
    if chain.space.default is None:
        raise InputError("Default rates as targets need a default state. Set default=STATE.")
    return chain.space.default


def residual_table(chain: Chain, targets: Targets, result: Calibration) -> pd.DataFrame:
    """Each target with its economy, and the chain's value before and after the step."""
    names, model = np.array(chain.space.names), chain.model
    columns = {"years": targets.years, "from": names[targets.start], "to": names[targets.end]}
    if isinstance(model, Linear):
        values = model.values(targets.weights)
        columns |= {f"at_{n}": v for n, v in zip(model.covariates, values.T, strict=True)}
    elif isinstance(model, Regimes):
        columns |= {f"share_{n}": v for n, v in zip(model.terms, targets.weights.T, strict=True)}
    columns |= {"target": targets.value, "before": result.before, "after": result.after}
    return pd.DataFrame(columns).assign(residual=result.after - targets.value)
