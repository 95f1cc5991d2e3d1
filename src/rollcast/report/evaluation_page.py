"""report.html of `rollcast evaluate`."""

from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.evaluation import backtest
from rollcast.evaluation.discrimination import CHALLENGER_LOANS
from rollcast.evaluation.findings import decisive
from rollcast.evaluation.measure import MODEL
from rollcast.evaluation.result import Evaluation
from rollcast.report.evaluation_tables import headline_gini, pooled_ranking, pooled_segments
from rollcast.report.page import count, write_page
from rollcast.report.run_record import run_record
from rollcast.report.summaries import scope
from rollcast.run.saved import Run


def write_evaluation_report(evaluation: Evaluation, run: Run, folder: Path) -> None:
    from rollcast.report.evaluation_charts import evaluation_charts

    ranked, segments = evaluation.discrimination, evaluation.segment_backtests
    content = {
        "result": evaluation,
        "facts": evaluation.facts,
        "audit": evaluation.audit,
        "scope": scope(evaluation),
        "headline": _headline(evaluation),
        "figures": _key_figures(evaluation),
        "backtests": _backtests(evaluation.backtests),
        "limits": backtest,
        "charts": evaluation_charts(evaluation),
        "ranked_loans": CHALLENGER_LOANS,
        "ranking": None
        if ranked is None
        else pooled_ranking(ranked).sort_index(level=[0, 1], sort_remaining=False),
        "segments": None if segments is None else pooled_segments(segments),
    }
    write_page(folder, "evaluation.html", run_record(run) | content)


def _headline(evaluation: Evaluation) -> str:
    failed = [found.topic for found in evaluation.findings if found.status == "fail"]
    watched = sum(found.status == "watch" for found in evaluation.findings)
    checks = len(evaluation.findings)
    if failed:
        return f"The model fails {len(failed)} of {checks} checks."
    if watched:
        return f"No check fails, and {watched} of {checks} call{'s' * (watched == 1)} for care."
    return "The model passes every check."


def _key_figures(evaluation: Evaluation) -> list[tuple[str, str, str]]:
    """Each as (label, value, remark)."""
    comparison, truth = evaluation.comparison, evaluation.truth_nll
    remark = "nats a move; lower is better" if truth is None else f"simulated truth {truth:.5f}"
    figures = [("Model NLL", f"{evaluation.nll:.5f}", remark)]
    if evaluation.baselines:
        best = min(evaluation.baselines, key=evaluation.baselines.__getitem__)
        figures.append(("Best challenger", f"{evaluation.baselines[best]:.5f}", best))
    if evaluation.backtests is not None:
        own = decisive(evaluation.backtests[evaluation.backtests["predictor"] == MODEL])
        when = "inside" if own["in_training"].all() else "after"
        flagged = f"{(own['flag'] != '').sum()} of {len(own)}"
        figures.append(("Forecasts flagged", flagged, f"{when} the training period"))
    if evaluation.discrimination is not None:
        months, gini = headline_gini(evaluation.discrimination)
        remark = f"performing loans {gini['performing']:.2f}" if "performing" in gini else ""
        return [(f"{months}-month Gini", f"{gini['all']:.2f}", remark), *figures]
    return [*figures, ("Moves", count(comparison.moves), f"of {count(comparison.loans)} loans")]


def _backtests(table: pd.DataFrame | None) -> dict[str, dict[str, Any]]:
    """For each event, the model's rows by origin and horizon, and every predictor's record."""
    events = {}
    for event, rows in [] if table is None else table.groupby("event", sort=False):
        own, judged = rows[rows["predictor"] == MODEL], decisive(rows)
        errors = judged.assign(error=(judged["predicted"] - judged["observed"]).abs())
        events[event] = {
            "horizons": sorted(own["months"].unique().tolist()),
            "origins": [
                {row["months"]: row for row in part.to_dict("records")}
                for _, part in own.groupby("origin", sort=False)
            ],
            "has_outcomes": own["outcome_low"].notna().any(),
            "is_later": not judged["in_training"].all(),
            "predictors": {
                name: {
                    "errors": part.groupby("months")["error"].mean().to_dict(),
                    "noise": part.groupby("months")["sampling_error"].mean().to_dict(),
                    "flags": f"{(part['flag'] != '').sum()} of {len(part)}",
                }
                for name, part in errors.groupby("predictor", sort=False)
            },
        }
    return events
