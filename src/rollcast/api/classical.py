"""Estimating and projecting plain transition matrices."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from rollcast.api.arguments import checked
from rollcast.classical.discrete.estimation import Estimate, EstimateSettings, estimate_matrices
from rollcast.classical.discrete.projection import Projection, ProjectSettings, project_matrices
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
    """Count a panel's or an event history's moves, and test the matrix. See docs/classical.md."""
    given = {name: value for name, value in locals().items() if value is not None}
    del given["loans"], given["strict"]
    given.pop("accept", None)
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
    """PD curves, N, B and roll rates of a matrix, or of a list of them. See docs/classical.md.

    `reading` takes the settings that settle a matrix file, such as `states` and `rows`.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    del given["matrix"], given["strict"]
    given.pop("accept", None)
    defaults = ProjectSettings()
    settings = with_options(defaults, given.pop("reading", None), "reading")
    # `reading` may hold any setting, which a keyword left at its default must not undo.
    given = {name: value for name, value in given.items() if value != getattr(defaults, name)}
    overruled = [name for name, value in given.items() if value != getattr(settings, name)]
    warn_unused(settings, " ".join(overruled), "the keyword of that name counts", "reading.")
    return project_matrices(matrix, with_options(settings, given))
