"""What to fit, and how."""

from dataclasses import dataclass, field
from math import inf
from numbers import Real
from typing import Any

from rollcast.data.macro.settings import MacroSettings
from rollcast.data.ratings.events import EventSettings
from rollcast.data.ratings.matrices import MatrixSettings, warn_unused_without_files
from rollcast.data.tables import Source
from rollcast.diagnostics import warn_unused
from rollcast.errors import InputError
from rollcast.markov.continuous.embedding import REPAIRS
from rollcast.markov.continuous.entropy import Entropy
from rollcast.markov.continuous.gibbs import Prior, Sampler
from rollcast.markov.continuous.intervals import EXACT

METHODS = ("mle", "bayes", "entropy", "pipeline", *REPAIRS)


@dataclass
class GeneratorSettings(MatrixSettings):
    """The inherited settings say how to read the matrices, and `data` how to read a history."""

    data: EventSettings = field(default_factory=EventSettings)
    macro: MacroSettings = field(default_factory=MacroSettings)
    allowed: Any = None  # a table of 0 and 1 that says which rates may be above 0
    targets: Any = None  # matrices or cumulative default rates by horizon, for the entropy step
    # mle, bayes, entropy, pipeline or a repair; None is mle, or best_fit for a matrix.
    method: str | None = None
    years: float | None = None  # the span of a matrix or of counts; None is 1 for a rating scale
    # Columns or macro series in which the rates are linear.
    covariates: list[str] = field(default_factory=list)
    # By covariate, the [low,high] within which rates stay valid; by default as observed.
    ranges: dict[str, Any] = field(default_factory=dict)
    regime: str | None = None  # the column that picks one generator of several
    exact: str = "none"  # which moves bear their true date: none, absorption or all
    until: str | None = None  # with exact=all, the end of observation
    match: str = "matrix"  # what targets must be met: matrix, or only the default column
    allowed_rows: str | None = None  # as `rows`, for the file in `allowed`
    targets_rows: str | None = None  # as `rows`, for the targets
    targets_entries: str | None = None  # as `entries`, for the targets
    horizon_unit: str | None = None  # of the horizons of a stack or of targets; None is years
    max_iterations: int = 1000  # of maximum likelihood
    prior: Prior = field(default_factory=Prior)
    sampler: Sampler = field(default_factory=Sampler)
    entropy: Entropy = field(default_factory=Entropy)

    @property
    def economy(self) -> list[str]:
        """The columns or series that the rates follow."""
        return [self.regime] if self.regime else self.covariates

    def __post_init__(self) -> None:
        for name, value, options in (
            ("method", self.method or "mle", METHODS),
            ("exact", self.exact, EXACT),
            ("match", self.match, ("matrix", "default")),
        ):
            if value not in options:
                raise InputError(f"{name}={value}: choose from {', '.join(options)}.")
        if self.years is not None and not 0 < self.years < inf:
            raise InputError(f"years={self.years} must be above 0. For a month give 0.083333.")
        if self.regime and self.covariates:
            raise InputError("Give covariates for the linear model or a regime, not both.")
        if len(set(self.covariates)) < len(self.covariates):
            raise InputError("A covariate is listed twice. Name each one once.")
        for name, limits in self.ranges.items():
            is_pair = isinstance(limits, list | tuple) and len(limits) == 2
            is_range = is_pair and all(isinstance(limit, Real) for limit in limits)
            if name not in self.covariates or not is_range:
                raise InputError(
                    f"ranges.{name} must be [low,high], and {name} one of the covariates."
                )
        if self.until is not None and self.exact != "all":
            raise InputError(
                "until holds each loan's last state to that date, which is only known if every "
                "change is on file. Set exact=all, or leave until out."
            )

    def check_use(self, method: str, table: Source | None) -> None:
        """Warn of settings that `method` has no use for. `table` is the matrix or the counts."""
        if method not in ("bayes", "pipeline"):
            because = f"method={method} draws no posterior. Use method=bayes or pipeline"
            warn_unused(self.prior, None, because, "prior.")
            warn_unused(self.sampler, None, because, "sampler.")
        elif not self.economy:
            warn_unused(self.prior, "pooling", "there are no covariates or regime", "prior.")
        if method not in ("entropy", "pipeline"):
            because = f"method={method} meets no targets. Use method=entropy or pipeline"
            warn_unused(self.entropy, None, because, "entropy.")
            warn_unused(self, "match", because)
        elif not self.economy:
            warn_unused(self.entropy, "smoothness", "there are no covariates or regime", "entropy.")
        if self.allowed is None:
            warn_unused(self, "allowed_rows", "there is no allowed=FILE")
        if self.targets is None:
            warn_unused(self, "targets_rows targets_entries", "there is no targets=FILE")
        if table is None:
            because = "there is no matrix= or counts=. For a history, see the data.* settings"
            warn_unused(self, "rows entries pick", because)
            if self.targets is None:
                warn_unused(self, "states withdrawn", because)
            if self.targets is None and self.allowed is None:
                warn_unused(self, "decimal", because)
        warn_unused(self, "date_format", "no dates are read from a matrix. A history has its own")
        warn_unused_without_files(self, [table, self.allowed, self.targets])
