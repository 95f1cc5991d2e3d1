"""What to fit, and how."""

from dataclasses import dataclass, field
from math import inf
from numbers import Real
from typing import Any

from rollcast.errors import InputError
from rollcast.markov.continuous.embedding import REPAIRS
from rollcast.markov.continuous.entropy import Entropy
from rollcast.markov.continuous.gibbs import Sampler
from rollcast.markov.continuous.intervals import EXACT
from rollcast.markov.continuous.priors import Prior

METHODS = ("mle", "bayes", "entropy", "pipeline", *REPAIRS)


@dataclass
class GeneratorSettings:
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
        choices = {"method": METHODS, "exact": EXACT, "match": ("matrix", "default")}
        for name, options in choices.items():
            if (value := getattr(self, name)) not in options and (value or name != "method"):
                raise InputError(f"{name}={value}: choose from {', '.join(options)}.")
        if self.years is not None and not 0 < self.years < inf:
            raise InputError(f"years={self.years} must be above 0. For a month give 0.083333.")
        if self.regime and self.covariates:
            raise InputError("Give covariates for the linear model or a regime, not both.")
        if len(set(self.covariates)) < len(self.covariates):
            raise InputError("A covariate is listed twice. Name each one once.")
        for name, limits in self.ranges.items():
            is_pair = isinstance(limits, list | tuple) and len(limits) == 2
            if not (
                name in self.covariates and is_pair and all(isinstance(x, Real) for x in limits)
            ):
                raise InputError(
                    f"ranges.{name} must be [low,high], and {name} one of the covariates."
                )
        if self.until is not None and self.exact != "all":
            raise InputError(
                "until holds each loan's last state to that date, which is only known if every "
                "change is on file. Set exact=all, or leave until out."
            )
