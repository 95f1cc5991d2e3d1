"""The ranges of a scoring, as text for the report and the terminal."""

from collections.abc import Callable

import pandas as pd

from rollcast.outputs import percent
from rollcast.portfolio.scores import Scores
from rollcast.report.page import count

HEADINGS = ("estimate", "range of the expected value", "range of the outcome")


def pd_names(horizon: int | None) -> dict[str, str]:
    """The PD columns that are worth showing, and what each is called."""
    longer = f"{horizon}-month PD" if horizon else "lifetime PD"
    return {"pd_12m": "12-month PD"} | ({} if horizon == 12 else {"pd_horizon": longer})


def range_table(scores: Scores) -> pd.DataFrame | None:
    if scores.intervals is None:
        return None
    names = pd_names(scores.facts["settings"]["horizon"])
    names |= {
        "pd_horizon_change": f"change in the {[*names.values()][-1]}",
        "ecl": "ECL",
        "ecl_change": "change in the ECL",
    }
    rows = {}
    for row in scores.intervals[scores.intervals["figure"].isin(list(names))].itertuples():
        shown = _format(row.figure)
        ends = (row.low, row.high), (row.outcome_low, row.outcome_high)
        ranges = (" to ".join(map(shown, pair)) for pair in ends)
        rows[row.scenario, names[row.figure]] = shown(row.estimate), *ranges
    return pd.DataFrame(rows, HEADINGS).T


def untold_sentences(scores: Scores) -> list[str]:
    if scores.intervals is None:
        return []
    changes = scores.intervals.query("figure == 'pd_horizon_change'").set_index("scenario")
    name = [*pd_names(scores.facts["settings"]["horizon"]).values()][-1]
    return [
        f"The training data cannot tell the response to {scenario}: it may change the {name} by "
        f"anything from {' to '.join(map(_points, changes.loc[scenario, ['low', 'high']]))}."
        for scenario in scores.facts["untold_response"]
    ]


def _format(figure: str) -> Callable[[float], str]:
    formats = {"ecl": count, "ecl_change": "{:+,.0f}".format, "pd_horizon_change": _points}
    return formats.get(figure, percent)


def _points(change: float) -> str:
    return f"{round(100 * change, 2) + 0:+.2f} pp"
