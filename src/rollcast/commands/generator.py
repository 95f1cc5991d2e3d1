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

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from omegaconf import MISSING

from rollcast import outputs
from rollcast.classical.continuous import tables
from rollcast.classical.continuous.chain import LEVEL
from rollcast.classical.continuous.fit import fit_chain
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.audit import Audit
from rollcast.data.macro.read import read_future_path
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.ratings.events import EventSettings
from rollcast.diagnostics import DiagnosticSettings, warn_unused
from rollcast.errors import InputError
from rollcast.markov.discrete.counts import check_level
from rollcast.report.continuous import fit_figures, summary

LONGEST_HORIZON = 100  # years


@dataclass
class HistoryFile(EventSettings):
    path: str | None = None  # an event history


@dataclass
class Config(DiagnosticSettings, GeneratorSettings):
    counts: str | None = None  # a square table of moves
    matrix: str | None = None  # a table of probabilities, or a stack of them by horizon
    data: HistoryFile = field(default_factory=HistoryFile)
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
    at, horizon, level = config.at, config.horizon, config.level
    if not 1 <= horizon <= LONGEST_HORIZON:
        raise InputError(f"horizon={horizon}: give 1 to {LONGEST_HORIZON} years.")
    check_level(level)
    series = config.economy
    scenarios = {Path(p).stem: read_future_path(p, config.macro, series) for p in config.scenarios}
    if len(scenarios) < len(config.scenarios):
        raise InputError("Two scenarios have the same file name. Rename one.")
    macro = config.macro.path
    # Without macro.path, the macro settings are for the scenarios, and the fit must not flag them.
    settings = replace(config, macro=MacroSettings()) if scenarios and macro is None else config
    fit = fit_chain(settings, config.data.path, config.counts, config.matrix, macro, progress=True)
    results = tables.fit_tables(fit, at, horizon, level)
    if not fit.chain.space.default:
        warn_unused(config, "horizon", "there are no PDs without a default state")
    if not any(chain.has_intervals for chain in fit.stages.values()):
        warn_unused(config, "level", f"method={fit.method} gives no intervals")
    if scenarios:
        results["pd_scenarios"] = tables.scenario_table(fit.chain, scenarios, at, horizon, level)
    with outputs.staged(config.out, "generator") as folder:
        outputs.save_results(folder, results, fit_figures(fit, results))
        outputs.write_json(folder / "fit.json", fit.to_dict() | {"at": at or "mean"})
        audit = (fit.audit or Audit()).with_diagnostics()
        outputs.write_json(folder / "audit.json", audit.to_dict())
        files = sorted(path.name for path in folder.iterdir())
    print(summary(fit, results, at), f"Wrote {', '.join(files)} to {config.out}", sep="\n")
