"""The classical tools: estimating and projecting transition matrices, and fitting generators."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeAlias

from rollcast.api.arguments import checked
from rollcast.classical.continuous.fit import fit_chain
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.classical.discrete.estimation import Estimate, EstimateSettings, estimate_matrices
from rollcast.classical.discrete.projection import Projection, ProjectSettings, project_matrices
from rollcast.data.ratings.matrices import MatrixSettings
from rollcast.data.tables import Source
from rollcast.diagnostics import warn_unused
from rollcast.options import Options, with_options

ByState: TypeAlias = Sequence[float] | Mapping[str, float]


@checked
def estimate(
    loans: Source,
    *,
    frequency: str | None = None,
    allowed: Source | None = None,
    allowed_rows: str | None = None,
    weight: str | None = None,
    prior: float | Source = EstimateSettings.prior,
    prior_weight: float = EstimateSettings.prior_weight,
    prior_rows: str | None = None,
    level: float = EstimateSettings.level,
    cohort: str | None = None,
    by: str | None = None,
    cross: str | None = None,
    bins: Mapping[str, Sequence[float]] | None = None,
    stayers: bool = False,
    data: Options = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Estimate:
    """Estimate a transition matrix from histories, and test its assumptions.

    docs/classical.md gives the estimators and the tests.

    Args:
        loans: A panel or an event history: a file, folder, glob or DataFrame.
        frequency: The step: monthly, quarterly or yearly. Without it, a panel keeps its own and
            an event history is yearly.
        allowed: A matrix of 0 and 1 that gives the states and the possible transitions.
        allowed_rows: "to" if the columns of `allowed` are the starting states, or else "from".
        weight: A column, such as the balance, whose opening value weights each transition.
        prior: Dirichlet pseudo-counts: a number for each allowed cell, or a matrix of them.
        prior_weight: Multiplies the prior.
        prior_rows: As `allowed_rows`, for a prior that is a matrix.
        level: The coverage of the intervals.
        cohort: Quarterly or yearly, to pool the periods of the cohorts and the stationarity test.
        by: A column with a matrix for each of its values.
        cross: A column to cross the states with.
        bins: By column, the edges at which a numeric `by` or `cross` is cut.
        stayers: Whether to fit the mover-stayer model too.
        data: The `data.*` settings, which say how to read `loans`.
        accept: The codes of warnings to record as notes.
        strict: Whether any other warning is an error.

    Returns:
        The counts, matrices, intervals and tests.

    Example:
        >>> result = rollcast.estimate(book.loans, frequency="quarterly", prior=0.5)
        >>> result.months, result.matrix.shape
        (3, (7, 7))
    """
    given = _settings_among(locals(), EstimateSettings)
    return estimate_matrices(loans, with_options(EstimateSettings(), given))


@checked
def project(
    matrix: Source | Sequence[Source],
    *,
    horizon: int = ProjectSettings.horizon,
    default: str | None = None,
    balances: ByState | None = None,
    start: str | None = None,
    frequency: str = ProjectSettings.frequency,
    interest: float | ByState | None = None,
    principal: float = ProjectSettings.principal,
    payments: float | Sequence[float] | None = None,
    reading: Options = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Projection:
    """Project a transition matrix: PD curves, absorption, the long run and roll rates.

    docs/classical.md gives the formulas.

    Args:
        matrix: Probabilities, percentages or counts, as a file or DataFrame with the states as
            labels. A list is a sequence of periods, whose last matrix then holds.
        horizon: How many steps to project.
        default: The state whose probability is the PD, if its name does not tell.
        balances: Opening accounts or balances, in order or by state. They give roll rates.
        start: The month of those balances.
        frequency: What one step spans, for the dates from `start`. It rescales no matrix.
        interest: A fraction per step, for all states or by state. It gives the payoff.
        principal: The amount lent, for the payoff.
        payments: An amount due at every step, or a list of amounts. They give an expected total.
        reading: The settings that settle a matrix file, such as `states` and `rows`.
        accept: The codes of warnings to record as notes.
        strict: Whether any other warning is an error.

    Returns:
        Every table that exists for this matrix and these arguments.

    Example:
        >>> states = ["good", "default"]
        >>> matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], index=states, columns=states)
        >>> rollcast.project(matrix, horizon=2).pds.cumulative["good"].round(2).tolist()
        [0.1, 0.19]
    """
    given, defaults = _settings_among(locals(), ProjectSettings), ProjectSettings()
    settings = with_options(defaults, reading, "reading")
    # `reading` may hold any setting, which a keyword left at its default must not undo.
    given = {name: value for name, value in given.items() if value != getattr(defaults, name)}
    overruled = [name for name, value in given.items() if value != getattr(settings, name)]
    warn_unused(settings, " ".join(overruled), "the keyword of that name counts", "reading.")
    return project_matrices(matrix, with_options(settings, given))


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
    """Fit a continuous-time chain to an event history, to counts or to a matrix.

    Give one of the three. docs/continuous-time.md explains the methods.

    Args:
        history: Rows of `loan_id`, `state` and `date` or `time`, at any spacing.
        macro: Macro series, for `covariates` or `regime`.
        counts: A square table of transitions, each counted over `years`.
        matrix: Probabilities or percentages over `years`, or a stack of them by horizon.
        method: mle, bayes, entropy or pipeline, or a repair of the matrix logarithm: diagonal,
            weighted, nearest or best_fit. Without it, mle, or best_fit for a matrix.
        years: The time that `counts` or `matrix` spans.
        allowed: A square table of 0 and 1: the rates that may be above 0. An empty row absorbs.
        allowed_rows: "to" if the columns of `allowed` are the starting states, or else "from".
        covariates: Columns or macro series in which the rates are linear.
        ranges: By covariate, the [low, high] within which the rates must stay valid.
        regime: Instead of covariates, the column or series that picks one generator of several.
        exact: Which transitions bear their true date: none, absorption or all.
        until: With exact="all", the end of observation.
        targets: Matrices or cumulative default rates by horizon, for the entropy step.
        targets_rows: As `allowed_rows`, for the targets.
        targets_entries: What the targets' cells are, such as percentages.
        horizon_unit: The unit of the horizons of a stack or of the targets, if it is not years.
        match: Whether to meet the targets' whole "matrix" or only their "default" column.
        max_iterations: The limit for maximum likelihood.
        prior: The Gamma prior on each rate: `shape`, `rate` and `pooling`.
        sampler: The Gibbs sampler: `draws`, `burn_in`, `chains` and `seed`.
        entropy: The entropy step: `trust` and `smoothness`.
        data: The `data.*` settings, which say how to read `history`.
        macro_options: The `macro.*` settings.
        reading: The settings that settle a matrix file, such as `rows` and `default`.
        progress: Whether Gibbs sampling shows a progress bar on a terminal.
        accept: The codes of warnings to record as notes.
        strict: Whether any other warning is an error.

    Returns:
        The fit. Its `chain` gives rates per year, matrices and PD curves.

    Example:
        >>> states = ["good", "default"]
        >>> counts = pd.DataFrame([[450, 50], [0, 0]], index=states, columns=states)
        >>> fit = rollcast.fit_generator(counts=counts, years=1)
        >>> fit.chain.pd_curves([1, 2])["good"].round(2).tolist()
        [0.1, 0.19]
    """
    given = _settings_among(locals() | {"macro": macro_options}, GeneratorSettings)
    matrices = with_options(MatrixSettings(), reading, "reading")
    settings = with_options(GeneratorSettings(**vars(matrices)), given)
    if macro is None and settings.economy:
        macro = settings.macro.path
    return fit_chain(settings, history, counts, matrix, macro, progress)


def _settings_among(arguments: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """The arguments that were given, and that name a field of the dataclass `kind`."""
    return {f.name: arguments[f.name] for f in fields(kind) if arguments.get(f.name) is not None}
