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
from rollcast.report.page import Chart, count, write_page
from rollcast.report.run_record import run_record
from rollcast.report.summaries import scope
from rollcast.run.saved import Run

MOST_EVENTS = 3  # that get a backtest plot; backtests.csv has them all


def write_evaluation_report(evaluation: Evaluation, run: Run, folder: Path) -> None:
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
        "ranked_loans": CHALLENGER_LOANS,
        "ranking": None
        if ranked is None
        else pooled_ranking(ranked).sort_index(level=[0, 1], sort_remaining=False),
        "segments": None if segments is None else pooled_segments(segments),
    }
    write_page(folder, "evaluation.html", run_record(run) | content | _charts(evaluation))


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


def _charts(evaluation: Evaluation) -> dict[str, Any]:
    from rollcast.report import evaluation_charts as draw
    from rollcast.report.plots import styled

    charts: dict[str, Chart] = {}
    by_event, by_segment = {}, {}
    with styled():
        if evaluation.backtests is not None:
            events = list(evaluation.backtests.groupby("event", sort=False))[:MOST_EVENTS]
            by_event = {event: draw.backtest_chart(rows) for event, rows in events}
        if evaluation.sensitivity is not None:
            charts["sensitivity"] = draw.sensitivity_chart(evaluation.sensitivity)
        if evaluation.grades is not None:
            charts["grades"] = draw.grade_chart(evaluation.grades)
        if evaluation.calibration is not None and evaluation.roll_rates is not None:
            bins = evaluation.calibration
            charts["calibration"] = draw.calibration_chart(bins, _main_pairs(bins, 8))
            for by, rows in evaluation.roll_rates.groupby("by", sort=False):
                if by == "date":
                    charts["monthly"] = draw.monthly_chart(rows, _main_pairs(bins, 4))
                else:
                    by_segment[by] = draw.segment_chart(rows, _main_pairs(bins, 3))
    return {"charts": charts, "backtest_charts": by_event, "segment_charts": by_segment}


def _main_pairs(calibration: pd.DataFrame, most: int) -> list[tuple[str, str]]:
    """The (starting state, event) pairs that happen most often, in the order of the states."""
    happened = calibration["moves"] * calibration["actual"]
    events = happened.groupby([calibration["from"], calibration["event"]], sort=False).sum()
    events = events[events > 0] if events.any() else events
    return events.index[events.rank(method="first", ascending=False) <= most].tolist()
