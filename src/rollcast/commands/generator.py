"""Fit a continuous-time chain: rates per year, a monthly matrix and PD curves.

  rollcast generator matrix=ratings.csv out=runs/monthly
  rollcast generator counts=counts.csv method=bayes out=runs/bayes
  rollcast generator data.path=actions.csv exact=all until=2024-12 macro.path=macro.csv \\
      covariates=[unemployment] method=pipeline out=runs/cycle

Give one of:
  counts      a square table of moves, each counted over `years`
  matrix      probabilities or percentages over `years`, or a stack of them by horizon
  data.path   an event history: loan_id, state, and date or time, at any spacing.
              data.time_unit is years, quarters, months, weeks or days; data.time_kind is
              elapsed, gaps, durations or countdown; data.columns.loan_id may be a list

  method      mle; bayes (mle, then Gibbs sampling); entropy (the least change that meets the
              targets); pipeline (all three); or a repair of the matrix logarithm: diagonal,
              weighted, nearest, best_fit. By default mle, or best_fit for a matrix
  allowed     a square table of 0 and 1: the rates that may be above 0. An empty row absorbs
  rows        to, if the columns of counts or matrix are the starting states; likewise
              allowed_rows and targets_rows
  covariates  columns or macro series for Q(x) = Q0 + sum of x Q; valid within `ranges`,
              such as {unemployment:[3,15]}, which are by default those observed
  regime      instead, the column or series that picks one generator of several
  exact       the moves that bear their true date: none (reviews), absorption, or all (rating
              actions; `until` is then the end of observation)
  targets     matrices or cumulative default rates by horizon; by default the sample's own.
              match=default takes only the default column of matrices; horizon_unit=months
              reads horizons in months
  at          the economy for generator.csv and pd.csv, as {name:value}; by default the mean
  scenarios   macro files, along each of which PDs are also projected
  horizon     years of PD curves; `level` is that of the intervals
  default     the state whose probability is the PD, if its name does not tell
  prior       Gamma(shape, rate) on each rate; without a rate, centred on the smoothed fit
"""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from omegaconf import MISSING

from rollcast import outputs
from rollcast.api.continuous import fit_generator
from rollcast.classical.continuous.chain import LEVEL
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.classical.continuous.tables import check_outlook, fit_tables, scenario_table
from rollcast.data.macro.read import read_outlook
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.ratings.events import EventSettings
from rollcast.data.ratings.matrices import MatrixSettings
from rollcast.diagnostics import DiagnosticSettings, warn_unused
from rollcast.errors import InputError
from rollcast.outputs import save_results
from rollcast.report.continuous import fit_figures, summary


@dataclass
class HistoryFile(EventSettings):
    path: str | None = None  # an event history


@dataclass
class Config(DiagnosticSettings, GeneratorSettings, MatrixSettings):
    counts: str | None = None  # a square table of moves
    matrix: str | None = None  # a table of probabilities, or a stack of them by horizon
    data: HistoryFile = field(default_factory=HistoryFile)
    macro: MacroSettings = field(default_factory=MacroSettings)
    allowed: str | None = None  # a table of 0 and 1 that says which rates may be above 0
    # Matrices or cumulative default rates by horizon, for the entropy step.
    targets: str | None = None
    # The economy for generator.csv and pd.csv; empty is the mean.
    at: dict[str, Any] = field(default_factory=dict)
    # Macro files, along which PDs are also projected.
    scenarios: list[str] = field(default_factory=list)
    horizon: int = 10  # years of PD curves
    level: float = LEVEL  # the coverage of the intervals
    out: str = MISSING  # the folder for the results


def run(config: Config) -> None:
    check_outlook(config.horizon, config.level)
    scenarios = {
        Path(p).stem: read_outlook(p, config.macro, config.economy) for p in config.scenarios
    }
    if len(scenarios) < len(config.scenarios):
        raise InputError("Two scenarios have the same file name. Rename one.")
    fit = _fit(config)
    tables = fit_tables(fit, config.at, config.horizon, config.level)
    if not fit.chain.space.default:
        warn_unused(config, "horizon", "there are no PDs without a default state")
    if not any(chain.has_intervals for chain in fit.stages.values()):
        warn_unused(config, "level", f"method={fit.method} gives no intervals")
    if scenarios:
        outlook = config.at, config.horizon, config.level
        tables["pd_scenarios"] = scenario_table(fit.chain, scenarios, *outlook)
    with outputs.staged(config.out, "generator") as folder:
        save_results(folder, tables, fit_figures(fit, tables))
        outputs.write_json(folder / "fit.json", fit.to_dict() | {"at": config.at or "mean"})
        if fit.audit:
            outputs.write_json(folder / "audit.json", fit.audit.to_dict())
        files = sorted(path.name for path in folder.iterdir())
    print(summary(fit, tables, config.at), f"Wrote {', '.join(files)} to {config.out}", sep="\n")


def _fit(config: Config) -> GeneratorFit:
    def section(settings: Any, kind: type) -> dict[str, Any]:
        values = asdict(settings)
        return {entry.name: values[entry.name] for entry in fields(kind)}

    for_scenarios_only = config.scenarios and config.macro.path is None
    return fit_generator(
        config.data.path,
        config.macro.path,
        counts=config.counts,
        matrix=config.matrix,
        allowed=config.allowed,
        targets=config.targets,
        data=section(config.data, EventSettings),
        macro_options=None if for_scenarios_only else section(config.macro, MacroSettings),
        reading=section(config, MatrixSettings),
        progress=True,
        **section(config, GeneratorSettings),
    )
