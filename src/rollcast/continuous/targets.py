"""The matrices or cumulative default rates that the entropy step should come near to."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rollcast.continuous.chain import Chain
from rollcast.continuous.settings import GeneratorSettings
from rollcast.ctmc.entropy import Calibration, Targets
from rollcast.ctmc.models import Linear, Regimes
from rollcast.data.ratings.matrices import Matrices, MatrixSettings, read_matrices
from rollcast.data.tables import Source, Table, listing, read_table
from rollcast.errors import InputError

YEARS = ("years", "year", "horizon", "tenor")


def read_targets(
    source: Source, chain: Chain, settings: GeneratorSettings, reading: MatrixSettings
) -> tuple[Targets, tuple[str, ...]]:
    """Targets from matrices by horizon or from a table laid out like `pd_curves`, and notes."""
    table = read_table(source, reading)
    has_matrices = any(table.find(name) for name in chain.space.absorbing or chain.space.names)
    if (horizon := table.find(*YEARS)) and not has_matrices:
        return _default_rates(table, horizon, chain, settings.entropy.trust), ()
    matrices = read_matrices(source, replace(reading, pick=None, entries=None))
    return matrix_targets(matrices, chain, settings), matrices.notes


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
    rows = [
        (space.index(start), space.index(end), years, chain.average, frame.loc[start, end])
        for number, years in enumerate(matrices.horizons or [settings.years or 1.0])
        for frame in [matrices.frame(number)]
        for start in space.transient
        if start not in matrices.space.absorbing  # a row that the file leaves out
        for end in ends
    ]
    return _targets(rows, settings.entropy.trust, matrices.source)


def _default_rates(table: Table, horizon: str, chain: Chain, trust: float) -> Targets:
    """A row for each horizon, a column for each starting state, and perhaps the covariates."""
    space, years = chain.space, table.numbers(horizon)
    for row in np.flatnonzero(~(years > 0))[:1].tolist():
        raise InputError(f"{table.place(row)}: {horizon} must be above 0. Correct it.")
    states = {column: name for name in space.transient if (column := table.find(name))}
    economy = {column: name for name in chain.model.covariates if (column := table.find(name))}
    if unknown := set(table.names) - {horizon, *states, *economy}:
        raise InputError(
            f"{table.source}: the column {listing(unknown)} is neither a transient state "
            f"({listing(space.transient)}) nor a covariate. Rename or remove it."
        )
    weights = np.tile(chain.average, (len(table), 1))
    if economy:
        worded = isinstance(chain.model, Regimes)
        values = {n: table.text(c) if worded else table.numbers(c) for c, n in economy.items()}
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
    return _targets(rows, trust, table.source)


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
