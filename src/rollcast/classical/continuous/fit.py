"""A generator from an event history, from counts or from a transition matrix."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from rollcast.classical.continuous import observations, stages
from rollcast.classical.continuous.chain import open_moves
from rollcast.classical.continuous.idle import warn_of_idle
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.classical.continuous.targets import (
    GivenTargets,
    in_years,
    matrix_targets,
    read_targets,
)
from rollcast.data.macro.series import Macro
from rollcast.data.ratings.entries import warn_of_no_stays, warn_of_running_totals
from rollcast.data.ratings.events import EventSettings, read_events
from rollcast.data.ratings.matrices import (
    MatrixSettings,
    picked_horizon,
    read_allowed,
    read_as_set,
    read_matrices,
)
from rollcast.data.ratings.times import has_arrears
from rollcast.data.tables import Source, listing, source_name
from rollcast.diagnostics import warn_unused
from rollcast.errors import InputError
from rollcast.markov.continuous.cohorts import cohort_targets, frequency_targets
from rollcast.markov.continuous.embedding import REPAIRS, embed
from rollcast.markov.continuous.likelihood import log_likelihood
from rollcast.state_names import is_withdrawn
from rollcast.states import StateSpace

Allowed = Source | StateSpace | None
Timing = Literal["times", "horizons", "years"]  # what says how long the moves of an input took


def fit_history(
    history: Source,
    settings: GeneratorSettings | None = None,
    *,
    allowed: Allowed = None,
    macro: Macro | None = None,
    targets: Source | None = None,
    events: EventSettings | None = None,
    reading: MatrixSettings | None = None,
    progress: bool = False,
) -> GeneratorFit:
    """Fit to `loan_id`, `state` and `date` or `time`, at any spacing.

    A covariate comes from `macro` if that has it, and otherwise from a column. `events` says
    how to read the history, and `reading` how to read `allowed` and `targets`.
    """
    settings, reading = settings or GeneratorSettings(), reading or MatrixSettings()
    fit = _begin(settings.method or "mle", targets)
    if fit.method in REPAIRS:
        raise InputError(f"method={fit.method} repairs a matrix. For a history, use method=mle.")
    names = settings.economy
    columns = [name for name in names if not (macro and name in macro.names)]
    if macro and columns == names:
        raise InputError(
            f"Nothing from {macro.source} is used. Name some of its series "
            f"({listing(macro.names)}) with covariates=[…]."
        )
    role = ([], columns) if settings.regime else (columns, [])
    warn_of_idle(settings, reading, fit.method, None, allowed, targets)
    if allowed is not None and events is not None:
        warn_unused(events, "states absorbing", "allowed gives the states and which of them absorb")
    read = read_events(history, events, _space(allowed, settings, reading), *role)
    if allowed is None and (events is None or events.absorbing is None):
        read = observations.with_final_states_absorbing(read)
    fit.audit, fit.warnings = read.audit, list(read.audit.warnings)
    fit.notes = [note for note in read.audit.notes if note not in fit.warnings]
    fit.notes += macro.notes if macro else ()
    read = replace(read, space=_with_default(read.space, reading))
    sample = observations.history_sample(read, macro, settings)
    return _estimate(fit, sample, settings, targets, reading, progress, "times")


def fit_counts(
    counts: Source,
    settings: GeneratorSettings | None = None,
    *,
    allowed: Allowed = None,
    targets: Source | None = None,
    reading: MatrixSettings | None = None,
    progress: bool = False,
) -> GeneratorFit:
    """Fit to a square table of moves, each counted over `settings.years`."""
    settings, reading = _without_economy(settings), reading or MatrixSettings()
    fit, source = _begin(settings.method or "mle", targets), source_name(counts)
    grid = None if reading.entries not in (None, "counts") else read_as_set(counts, reading)
    if grid is None or (reading.entries is None and _holds_shares(grid.frame())):
        if fit.method in (*REPAIRS, "entropy") or settings.method is None:
            return fit_matrix(counts, settings, allowed=allowed, targets=targets, reading=reading)
        raise InputError(
            f"{source} holds probabilities, and method={fit.method} needs to know how many loans "
            "lie behind them. Give counts, or use matrix=FILE."
        )
    warn_of_idle(settings, reading, fit.method, counts, allowed, targets)
    if reading.entries is None:
        warn_of_running_totals(grid)
        warn_of_no_stays(grid)
    table, space = grid.frame(), _space(allowed, settings, reading)
    fit.notes += grid.notes
    kept = space.names if space else ()
    if gone := [n for n in table if is_withdrawn(n, reading.withdrawn) and n not in kept]:
        table = table.drop(index=gone, columns=gone)
        fit.notes.append(f"Moves to and from {listing(gone)} were left out, as censored.")
    space = _with_default(space or observations.counted_space(table), reading)
    years, timing = _span(settings, space, source, fit, picked_horizon(grid, reading))
    sample = observations.counts_sample(table, space, years, source)
    ordered = observations.aligned(table, space, source)
    ordered = ordered + np.diag(~ordered.any(1))
    shares = ordered / ordered.sum(1, keepdims=True)
    fit.embedding = embed(shares, open_moves(space), years, space.names)
    return _estimate(fit, sample, settings, targets, reading, progress, timing)


def fit_matrix(
    matrix: Source,
    settings: GeneratorSettings | None = None,
    *,
    allowed: Allowed = None,
    targets: Source | None = None,
    reading: MatrixSettings | None = None,
) -> GeneratorFit:
    """Repair the logarithm of a matrix that spans `settings.years`.

    Of a stack by horizon the shortest is taken, and all are the targets of method=entropy.
    """
    settings, reading = _without_economy(settings), reading or MatrixSettings()
    fit, read = _begin(settings.method or "best_fit", targets), read_matrices(matrix, reading)
    if fit.method not in (*REPAIRS, "entropy"):
        raise InputError(
            f"method={fit.method} needs to know how many loans lie behind {read.source}. "
            f"Give counts=FILE, or choose from {', '.join(REPAIRS)} and entropy."
        )
    if len(read.probabilities) > 1 and not read.horizons:
        raise InputError(
            f"{read.source} has a matrix for each period. Choose one with pick=PERIOD."
        )
    warn_of_idle(settings, reading, fit.method, matrix, allowed, targets)
    warn_unused(settings, "max_iterations", "a matrix of probabilities has no likelihood")
    space = _with_default(_space(allowed, settings, reading) or read.space, reading)
    shares = observations.aligned(read.frame(), space, read.source)
    timing: Timing
    if read.horizons:
        read = replace(read, horizons=in_years(read.horizons, read.source, settings))
        years, timing = read.horizons[0], "horizons"
    else:
        years, timing = _span(settings, space, read.source, fit, read.picked_horizon)
    given = None
    fit.embedding = embed(shares, open_moves(space), years, space.names)
    fit.notes += read.notes
    stages.add_repair(fit, space, fit.method if fit.method in REPAIRS else "best_fit", read.source)
    if fit.method == "entropy":
        if targets is not None:
            given = read_targets(targets, fit.chain, settings, reading)
            goal = given.goal
            fit.notes += [note for note in given.notes if note not in fit.notes]
        elif len(read.horizons) > 1:
            goal = matrix_targets(read, fit.chain, settings)
        else:
            raise InputError("method=entropy needs something to come near to. Give targets=FILE.")
        stages.add_entropy(fit, goal, settings.entropy.smoothness)
    _warn_of_idle_spans(settings, reading, timing, given)
    return fit


def _estimate(
    fit: GeneratorFit,
    sample: observations.Observations,
    settings: GeneratorSettings,
    targets: Source | None,
    reading: MatrixSettings,
    progress: bool,
    timing: Timing,
) -> GeneratorFit:
    data, goal, given = sample.intervals.merged(), None, None
    fit.intervals = float(data.count.sum())
    if fit.method in REPAIRS:
        warn_unused(settings, "max_iterations", f"method={fit.method} maximises no likelihood")
        stages.add_repair(fit, sample.space, fit.method, sample.source)
    else:
        stages.add_mle(fit, sample, data, settings.max_iterations)
    if targets is not None:  # before the slow stage, so that a bad file is refused early
        given = read_targets(targets, fit.chain, settings, reading)
        goal = given.goal
        fit.notes += given.notes
    elif fit.method in ("entropy", "pipeline"):
        because = "without targets=FILE, the sample gives the targets and their weights"
        warn_unused(settings, "match", because)
        warn_unused(settings.entropy, "trust", because, "entropy.")
        history = sample.intervals
        goal = (
            frequency_targets(data)
            if sample.first is None
            else cohort_targets(history, sample.first)
        )
        fit.notes.append(
            "The entropy step took its targets from the sample."
            if goal
            else "The entropy step was left out: no cohort is large enough and followed for long "
            "enough to give an absorption rate. Give targets=FILE."
        )
    _warn_of_idle_spans(settings, reading, timing, given)
    if fit.method in ("bayes", "pipeline"):
        stages.add_bayes(fit, data, settings, progress)
    if goal:
        stages.add_entropy(fit, goal, settings.entropy.smoothness)
    for name, chain in fit.stages.items():
        value = log_likelihood(chain.components, data)
        fit.details[name] = {"log_likelihood": value, **fit.details[name]}
    return fit


def _begin(method: str, targets: Source | None) -> GeneratorFit:
    if targets is not None and method not in ("entropy", "pipeline"):
        raise InputError(f"method={method} takes no targets. Use method=entropy or pipeline.")
    return GeneratorFit(method)


def _warn_of_idle_spans(
    settings: GeneratorSettings, reading: MatrixSettings, timing: Timing, given: GivenTargets | None
) -> None:
    timings = {timing} | ({"horizons" if given.has_horizons else "years"} if given else set())
    if "years" not in timings:
        own = "data.time_unit" if timing == "times" else "horizon_unit"
        warn_unused(settings, "years", f"the input has its own {timing}, whose unit is {own}")
    if "horizons" not in timings:
        warn_unused(settings, "horizon_unit", "no table has horizons")
        warn_unused(reading, "stack", "no table has horizons")


def _span(
    settings: GeneratorSettings,
    space: StateSpace,
    source: str,
    fit: GeneratorFit,
    horizon: float | None,
) -> tuple[float, Timing]:
    """The years that a table spans. Ratings go by the year, but arrears seldom do."""
    if settings.years is not None:
        return settings.years, "years"
    if horizon is not None:
        return in_years([horizon], source, settings)[0], "horizons"
    doubt = (
        f"{source} has arrears buckets, so it may span a month rather than a year. "
        "Say which, with years=0.083333 or years=1."
    )
    if any(name.lower().startswith("dpd") for name in space.transient):
        raise InputError(doubt)
    if has_arrears(space):
        fit.warn(doubt)
    fit.notes.append(f"{source} was read as spanning one year. Set years if it does not.")
    return 1.0, "years"


def _without_economy(settings: GeneratorSettings | None) -> GeneratorSettings:
    settings = settings or GeneratorSettings()
    if settings.covariates or settings.regime or settings.exact != "none":
        raise InputError(
            "covariates, regime and exact need an event history: a matrix has no dates. "
            "Give data.path=FILE, or leave them out."
        )
    return settings


def _space(
    allowed: Allowed, settings: GeneratorSettings, reading: MatrixSettings
) -> StateSpace | None:
    if allowed is None or isinstance(allowed, StateSpace):
        return allowed
    return read_allowed(allowed, reading, settings.allowed_rows)


def _with_default(space: StateSpace, reading: MatrixSettings) -> StateSpace:
    if not open_moves(space).any():
        raise InputError(
            "No move between two states is seen or allowed, so there is no rate to fit."
        )
    return replace(space, default=reading.default or space.default)


def _holds_shares(table: pd.DataFrame) -> bool:
    totals = table.sum(axis=1)
    near = np.isclose(totals, 1, rtol=0.02) | np.isclose(totals, 100, rtol=0.02) | (totals == 0)
    return bool(near.all() and (table != table.round()).any(axis=None))
