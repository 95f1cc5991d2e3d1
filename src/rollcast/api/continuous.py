"""Fitting a continuous-time chain."""

from collections.abc import Mapping, Sequence
from dataclasses import fields

import pandas as pd

from rollcast.api.arguments import checked
from rollcast.classical.continuous.fit import fit_counts, fit_history, fit_matrix
from rollcast.classical.continuous.idle import warn_all_idle
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.macro.read import read_series
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.ratings.events import EventSettings
from rollcast.data.ratings.matrices import MatrixSettings, warn_idle_without_files
from rollcast.data.tables import Source
from rollcast.errors import InputError
from rollcast.options import Options, with_options


@checked
def fit_generator(
    history: Source | None = None,
    macro: Source | None = None,
    *,
    counts: Source | None = None,
    matrix: Source | None = None,
    method: str | None = None,
    years: float | None = None,
    allowed: Source | None = None,
    allowed_rows: str | None = None,
    covariates: Sequence[str] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    regime: str | None = None,
    exact: str = GeneratorSettings.exact,
    until: str | None = None,
    targets: Source | None = None,
    targets_rows: str | None = None,
    targets_entries: str | None = None,
    horizon_unit: str | None = None,
    match: str = GeneratorSettings.match,
    max_iterations: int = GeneratorSettings.max_iterations,
    prior: Options = None,
    sampler: Options = None,
    entropy: Options = None,
    data: Options = None,
    macro_options: Options = None,
    reading: Options = None,
    progress: bool = False,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> GeneratorFit:
    """Rates per year from an event history, counts or a matrix. See docs/continuous-time.md.

    `reading` takes the settings that settle a matrix file, such as `rows` and `default`.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    own = {f.name: given[f.name] for f in fields(GeneratorSettings) if f.name in given}
    settings = with_options(GeneratorSettings(), own)
    matrices = with_options(MatrixSettings(), reading, "reading")
    if sum(source is not None for source in (history, counts, matrix)) != 1:
        raise InputError("A generator needs one of counts=…, matrix=… and a history (data.path=…).")
    if isinstance(history, pd.DataFrame) and list(history.index) == list(history.columns):
        raise InputError("This is a square table, not a history. Pass it as matrix= or counts=.")
    events = with_options(EventSettings(), data, "data")
    series = with_options(MacroSettings(), macro_options, "macro")
    if macro is None and settings.economy:
        macro = series.path
    if macro is None:
        warn_all_idle(series, "no macro table is read, which takes macro.path and covariates")
    if history is not None:
        warn_idle_without_files(events, [history])
        return fit_history(
            history,
            settings,
            allowed=allowed,
            macro=None if macro is None else read_series(macro, series, only=settings.economy),
            targets=targets,
            events=events,
            reading=matrices,
            progress=progress,
        )
    if macro is not None:
        raise InputError("macro.path needs an event history: a matrix has no dates. Leave it out.")
    warn_all_idle(events, "there is no history. The settings of a matrix have no prefix")
    if counts is not None:
        return fit_counts(
            counts, settings, allowed=allowed, targets=targets, reading=matrices, progress=progress
        )
    assert matrix is not None
    return fit_matrix(matrix, settings, allowed=allowed, targets=targets, reading=matrices)
