"""report.html of `rollcast score`."""

from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.outputs import percent
from rollcast.portfolio.scores import Scores
from rollcast.report.page import count, write_page
from rollcast.report.ranges import pd_names, range_table, untold_sentences
from rollcast.report.run_record import run_record
from rollcast.report.score_tables import (
    adjustment_sentence,
    movement_grid,
    movement_sentence,
    standard_of,
    weighted_segments,
    yearly_losses,
)
from rollcast.run.saved import Run

MONTHS_LISTED = (12, 24, 36, 60, 120)


def write_score_report(scores: Scores, run: Run, folder: Path) -> None:
    from rollcast.report.score_charts import score_charts

    measures = pd_names(scores.facts["settings"]["horizon"])
    content = {
        "result": scores,
        "facts": scores.facts,
        "audit": scores.audit,
        "measures": measures,
        "verdict": _verdict(scores, measures),
        "figures": _key_figures(scores, measures),
        "years": _years(scores.portfolio),
        "ranges": range_table(scores),
        "segments": None if scores.segments is None else weighted_segments(scores),
        "movement": None if scores.movement is None else movement_grid(scores),
        "losses": None if scores.ecl is None else yearly_losses(scores.portfolio),
        "unseen": set(run.unseen_states) - set(scores.facts["loans_by_state"]),
        "charts": score_charts(scores),
    }
    write_page(folder, "score.html", run_record(run) | content)


def _weighted(scores: Scores, column: str) -> float:
    return float(scores.overview["weight"] @ scores.overview[column])


def _verdict(scores: Scores, measures: dict[str, str]) -> list[str]:
    overview, balance, sentences = scores.overview, scores.facts["balance"], []
    if unfit := scores.facts["no_default_warning"]:
        sentences.append(unfit)
    if scores.ecl is not None:
        share = f", {percent(scores.ecl / balance)} of the balance" if balance else ""
        sentences.append(
            f"The expected credit loss under {standard_of(scores)} is {count(scores.ecl)}{share}."
        )
    if scores.movement is not None:
        sentences.append(movement_sentence(scores))
    if overview["pd_12m"].isna().all():
        return [*sentences, "Every loan is already in default, so there is no PD to forecast."]
    pds = " and ".join(f"{name} is {percent(_weighted(scores, c))}" for c, name in measures.items())
    weighted = f", weighted over {len(overview)} scenarios" * (len(overview) > 1)
    sentences.append(f"The mean {pds.replace(' and ', ' and the ')}{weighted}.")
    if scores.adjustments is not None:
        sentences.append(adjustment_sentence(scores))
    column, name = ("ecl", "loss") if "ecl" in overview else list(measures.items())[-1]
    shown, values = count if column == "ecl" else percent, overview[column]
    worst, first = values.idxmax(), values.index[0]
    if shown(values[worst]) != shown(values[first]):
        sentences.append(
            f"The worst scenario is {worst}, with a {name} of {shown(values[worst])} against "
            f"{shown(values[first])} under {first}."
        )
        drivers = scores.drivers
        if drivers is not None and len(own := drivers[drivers["scenario"] == worst]):
            main = own.loc[own[column].idxmax()]
            part = main[column] / (values[worst] - values[first])
            sentences.append(f"The largest driver is {main['driver']}, at {part:.0%} of the rise.")
    if thin := scores.facts["little_evidence"]:
        sentences.append(f"The history holds little evidence on the stress in {', '.join(thin)}.")
    return sentences + untold_sentences(scores)


def _key_figures(scores: Scores, measures: dict[str, str]) -> list[tuple[str, str, str]]:
    facts, several = scores.facts, len(scores.overview) > 1
    balance = f"balance {count(facts['balance'])}" if facts["balance"] else "no balances"
    remark = "weighted, by count" if several else "by count"
    figures = [("Loans", count(facts["loans"]), balance)]
    figures += [
        (name, percent(_weighted(scores, c)) or "none", remark) for c, name in measures.items()
    ]
    if scores.ecl is not None:
        lgd = f", LGD today {facts['mean_lgd']:.0%}" if facts["mean_lgd"] is not None else ""
        figures.append(("Expected credit loss", count(scores.ecl), standard_of(scores) + lgd))
    return figures


def _years(portfolio: pd.DataFrame) -> dict[str, Any]:
    """The PDs at a few months, by scenario."""
    months = portfolio["month"]
    rows = portfolio[months.isin([*MONTHS_LISTED, months.max()])]
    scenarios = dict(iter(rows.groupby("scenario", sort=False)))
    return {"months": rows["month"].unique().tolist(), "scenarios": scenarios}
