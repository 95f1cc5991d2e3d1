"""Project a transition matrix: PD curves, N and B, the long run, roll rates and payoffs.

  rollcast project matrix=ratings.csv horizon=10 interest=0.05 out=runs/ratings
  rollcast project matrix=roll_rates.csv balances=[50000,10000,5000,1000] \\
      start=2025-12 horizon=24 out=runs/roll
  rollcast project matrix=[boom.csv,bust.csv,usual.csv] out=runs/cycle

  matrix     probabilities, percentages or counts, with state names as header and first column.
             A list, or a file stacked by period, is a sequence whose last matrix then holds
  horizon    how many steps to project
  default    the state whose probability is the PD, if its name does not tell
  balances   opening accounts or balances, as a list or as {state:amount}: gives roll rates
  start      the month of those balances; `frequency` (monthly, quarterly, yearly) spaces dates
  interest   per step, as a fraction or as {state:fraction}: gives the payoff of `principal`
  payments   an amount due at every step, or a list of amounts: gives their expected total
  states     names for the columns, in order, for a file that has none
  rows       to, if the columns are the starting states; from, if the rows are
  entries    probabilities, percentages or counts, if the row sums do not tell; rates for a
             generator; cumulative for running totals along each row
  stack      periods or horizons: whether stacked matrices follow each other, or are cumulative
  pick       one matrix of a stacked file, by its label
  withdrawn  columns to share out over the rest of each row; [] keeps them as states
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from omegaconf import MISSING

from rollcast import outputs
from rollcast.classical.discrete.projection import Projection, ProjectSettings, project_matrices
from rollcast.data.audit import Audit
from rollcast.diagnostics import DiagnosticSettings
from rollcast.report.classical import projection_figures


@dataclass
class Config(DiagnosticSettings, ProjectSettings):
    matrix: Any = MISSING  # a file, or a list of files that follow each other
    out: str = MISSING  # the folder for the results


def run(config: Config) -> None:
    result = project_matrices(config.matrix, config)
    with outputs.staged(config.out, "project") as folder:
        files = outputs.save_results(folder, _tables(result), projection_figures(result))
        notes = {"default": result.default, "notes": result.notes}
        outputs.write_json(folder / "notes.json", notes)
        outputs.write_json(folder / "audit.json", Audit().with_diagnostics().to_dict())
    print(f"{len(result.space)} states, projected {config.horizon} steps.\n")
    print(_headline(result).rename_axis(None).to_string(), end="\n\n")
    wrote = f"Wrote {', '.join(files)}, notes.json and audit.json to {config.out}"
    print(*result.notes, wrote, sep="\n")


def _tables(result: Projection) -> dict[str, Any]:
    stems = ("steps", "limit", "stationary", "roll_rates", "payoff", "gain", "payments")
    tables = {stem: getattr(result, stem) for stem in stems} | {"pd_published": result.published}
    curves = zip(("pd", "pd_marginal", "pd_conditional"), result.pds or (), strict=False)
    solved = zip(("fundamental", "absorption", "time"), result.absorption or (), strict=False)
    return dict(curves) | dict(solved) | tables


def _headline(result: Projection) -> pd.DataFrame:
    columns, percent = {}, "{:.3%}".format
    if result.pds is not None:
        for period, row in result.pds.cumulative.iloc[[0, -1]].iterrows():
            columns[f"PD by step {period}"] = row.map(percent)
    if result.absorption is not None:
        if result.default in result.space.absorbing and len(result.space.absorbing) > 1:
            columns["PD ever"] = result.absorption.probabilities[result.default].map(percent)
        columns["steps to absorption"] = result.absorption.steps.map("{:,.2f}".format)
    elif result.stationary is not None:
        columns["stationary share"] = result.stationary.map(percent)
    if result.payments is not None:
        columns["expected payments"] = result.payments["expected"].map("{:,.2f}".format)
    if not columns:
        return result.limit.map(percent).rename_axis(columns="limit")
    return pd.DataFrame(columns, index=list(result.space.transient)).fillna("")
