"""Estimate plain transition matrices from loan or rating histories, and test their assumptions.

  rollcast estimate data.path=loans.csv out=runs/matrix
  rollcast estimate data.path=loans.csv weight=balance by=region prior=0.5 out=runs/regions
  rollcast estimate data=events data.path=ratings.csv frequency=yearly out=runs/ratings

States other than the usual seven are read from the data. Set data.states and data.absorbing
to order them, or if their names do not tell which of them end a loan.

  data       panel, events (dated ratings at any spacing), fannie or freddie
  frequency  monthly, quarterly or yearly steps. Default: a panel's own, and yearly for events
  allowed    a matrix of 0 and 1 that gives the states and the structural zeros
  weight     a column such as balance, to weight each move by its opening value
  prior      Dirichlet pseudo-counts: a number for each allowed cell, or a matrix file.
             `prior_weight` multiplies it
  allowed_rows, prior_rows
             to, if the columns of that file are the starting states
  level      the coverage of the intervals
  cohort     quarterly or yearly, to pool the periods of the cohort matrices and stationarity test
  by         a column to estimate a matrix for each value of
  cross      a column to cross the states with
  bins       edges for a numeric `by` or `cross`, as in bins.spend=[100,500]. Default: thirds
  stayers    true also fits the mover-stayer model

For events: data.withdrawn lists the labels that censor, data.until is the study's last month,
data.hold_last=false censors each loan at its last row, and data.same_day (last, worst or error)
settles two states on one day. data.time_unit (such as months) and data.time_kind (elapsed, gaps,
durations or countdown) say what `time` holds. data.columns.loan_id=[id,agency] joins two columns.
"""

from dataclasses import dataclass
from typing import Any

from omegaconf import MISSING

from rollcast import outputs
from rollcast.classical.discrete.estimation import Estimate, EstimateSettings, estimate_matrices
from rollcast.diagnostics import DiagnosticSettings
from rollcast.errors import plural
from rollcast.report.classical import estimate_figures

ASSUMPTIONS = {
    "order": "First order (the previous state adds nothing)",
    "stationarity": "Stationarity (all periods share one matrix)",
    "segments": "Homogeneity (all segments share one matrix)",
}
MOST_PRINTED = 12  # states


@dataclass
class Config(DiagnosticSettings, EstimateSettings):
    out: str = MISSING  # the folder for the results


def run(config: Config) -> None:
    result = estimate_matrices(config.data.path, config)
    tests = {name: test.to_dict() for name, test in result.tests.items()}
    with outputs.staged(config.out, "estimate") as folder:
        files = outputs.save_results(folder, _tables(result), estimate_figures(result))
        outputs.write_json(folder / "tests.json", tests | {"unvisited": result.unvisited})
        outputs.write_json(folder / "audit.json", result.audit.to_dict())
    print(_summary(result))
    print(f"Wrote {', '.join(files)}, tests.json and audit.json to {config.out}")


def _tables(result: Estimate) -> dict[str, Any]:
    tables = {stem: getattr(result, stem) for stem in ("counts", "amounts", "matrix", "intervals")}
    for stem in ("cohorts", "second_order", "segments"):
        if stack := getattr(result, stem):
            tables |= {stem: stack.matrices, f"{stem}_counts": stack.counts}
    if result.stayers:
        tables |= {"stayers": result.stayers.shares, "movers": result.stayers.movers}
    return tables


def _summary(result: Estimate) -> str:
    live, moves, audit = list(result.space.transient), result.counts.sum(axis=1), result.audit
    lines = [
        f"{moves.sum():,} moves of {result.loans:,} loans, in steps of {result.months} "
        f"{plural(result.months, 'month')}. Rows read: {audit.rows_read:,}; "
        f"set aside: {audit.set_aside.total():,}.",
    ]
    if len(result.space) <= MOST_PRINTED:
        table = (100 * result.matrix.loc[live]).map("{:.2f}".format)
        table.insert(len(result.space), "moves", moves.map("{:,}".format), allow_duplicates=True)
        lines += ["", table.rename_axis(index=None, columns="%").to_string()]
    lines += ["", *(f"{ASSUMPTIONS[name]}: {test}" for name, test in result.tests.items()), ""]
    return "\n".join([*lines, *(note for note in audit.notes if note not in audit.warnings)])
