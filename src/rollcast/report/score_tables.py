"""A scoring's tables as people read them, for the page, the workbook and the terminal alike."""

import pandas as pd

from rollcast.outputs import percent
from rollcast.portfolio.scores import Scores
from rollcast.report.page import count

YEARS_APART = 10  # later ones are shown as one


def standard_of(scores: Scores) -> str:
    return "CECL" if scores.stages is None else "IFRS 9"


def by_severity(overview: pd.DataFrame) -> list[str]:
    """The scenarios, from the mildest to the worst."""
    keys = [name for name in ("ecl", "pd_horizon") if name in overview]
    return overview.sort_values(keys, kind="stable").index.tolist()


def weighted_segments(scores: Scores) -> pd.DataFrame:
    """Every scenario lists the same segments in the same order."""
    assert scores.segments is not None
    each = [
        own.reset_index(drop=True) for _, own in scores.segments.groupby("scenario", sort=False)
    ]
    table = each[0].drop(columns="scenario")
    for name in table.columns.intersection(["pd_12m", "pd_horizon", "ecl", "coverage"]):
        table[name] = sum(
            own[name] * w for own, w in zip(each, scores.overview["weight"], strict=True)
        )
    return table


def movement_grid(scores: Scores) -> pd.DataFrame:
    """Steps down, and stages across with their total. A step that cannot be separated is blank."""
    assert scores.movement is not None
    stages = [
        f"Stage {stage}" if stage else "No stage" for stage in scores.movement["stage"].fillna(0)
    ]
    grid = scores.movement.assign(stage=stages).pivot_table("ecl", "step", "stage", sort=False)
    grid = grid.assign(All=grid.sum(axis=1)).rename_axis(columns=None)
    grid.loc[scores.facts["previous"]["not_separated"]] = float("nan")
    return grid[["All"]] if set(stages) == {"No stage"} else grid


def yearly_losses(portfolio: pd.DataFrame) -> pd.DataFrame:
    """Scenarios down and years across."""
    year = ((portfolio["month"] + 11) // 12).clip(upper=YEARS_APART + 1)
    table = portfolio.pivot_table("loss", "scenario", year, "sum", sort=False)
    return table.rename(columns=lambda number: str(number) if number <= YEARS_APART else "later")


def adjustment_sentence(scores: Scores) -> str:
    assert scores.unadjusted is not None
    column, name, shown = (
        ("ecl", "ECL", count) if scores.ecl is not None else ("pd_12m", "12-month PD", percent)
    )
    before, after = (
        float(own["weight"] @ own[column]) for own in (scores.unadjusted, scores.overview)
    )
    return f"Adjustments by judgement take the {name} from {shown(before)} to {shown(after)}."


def movement_sentence(scores: Scores) -> str:
    steps, since = movement_grid(scores)["All"], scores.facts["previous"]["as_of"]
    change, between = steps["closing"] - steps["opening"], steps.drop(["opening", "closing"])
    way = (
        "unchanged"
        if abs(change) < 0.5
        else f"{count(abs(change))} {'more' if change > 0 else 'less'}"
    )
    sentence = (
        f"That is {way} {'from' if abs(change) < 0.5 else 'than'} the earlier result, of {since}"
    )
    if abs(between[main := between.abs().idxmax()]) < 0.5:
        return f"{sentence}."
    return f"{sentence}, and the largest step is {main}, at {between[main]:+,.0f}."
