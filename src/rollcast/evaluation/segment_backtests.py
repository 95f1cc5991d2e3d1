"""The model's backtests within each balance band, vintage and segment."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.segments import VINTAGE, Grouping, grouping, segment_name
from rollcast.evaluation.backtest import LEAST_FOLLOWED, Cohort, exits, flagged, long_horizons
from rollcast.evaluation.incidence import (
    aalen_johansen,
    follow,
    mean_by_balance,
    share_by_balance,
)
from rollcast.evaluation.roll_rates import MOST_LABELS

COLUMNS = [
    "by", "group", "origin", "in_training", "months", "event", "loans", "followed", "observed",
    "low", "high", "predicted", "observed_by_balance", "predicted_by_balance",
]  # fmt: skip


def segment_backtests(
    panel: Panel,
    is_move: np.ndarray,
    cohorts: Sequence[Cohort],
    segments: Sequence[str],
    events: Sequence[str],
) -> pd.DataFrame | None:
    """A row per group, origin, horizon and event. Its intervals hold all at once."""
    names = ["balance"] * ("balance" in panel.numeric)
    if "age" in panel.numeric or panel.find(VINTAGE):
        names.append(segment_name(panel, VINTAGE, "segments"))
    pooled = np.concatenate([cohort.rows for cohort in cohorts])
    rows = []
    for name in dict.fromkeys([*names, *segments]):
        by = grouping(panel, pooled, name, MOST_LABELS)
        own = [row for cohort in cohorts for row in _rows(panel, is_move, cohort, by)]
        rows += sorted(own, key=lambda row: by.labels.index(str(row["group"])))
    table = pd.DataFrame(rows, columns=COLUMNS)
    table = table[table["event"].isin(events)].reset_index(drop=True)
    return None if table.empty else flagged(table, len(table))


def _rows(
    panel: Panel, is_move: np.ndarray, cohort: Cohort, by: Grouping
) -> Iterator[dict[str, object]]:
    space, step, periods = panel.space, panel.calendar.step, cohort.curves.shape[1] - 1
    codes = by.codes(panel, cohort.rows)
    counts = follow(panel, is_move, cohort.rows, periods, codes)
    owed = share_by_balance(panel, is_move, cohort.rows, periods, codes)
    for group in np.unique(codes):
        is_in, seen = codes == group, aalen_johansen(counts[group], len(space.transient))
        curves = cohort.curves[is_in]
        by_count, by_balance = curves.mean(0), mean_by_balance(panel, cohort.rows[is_in], curves)
        for months in long_horizons(periods * step, step):
            for place, event in enumerate(exits(space)):
                if seen.size[months // step, event].round(6) >= LEAST_FOLLOWED:
                    yield {
                        "by": by.name,
                        "group": by.labels[group],
                        "origin": panel.calendar.label(cohort.origin),
                        "in_training": cohort.in_training,
                        "months": months,
                        "event": space.names[event],
                        "loans": len(curves),
                        "followed": seen.size[months // step, event],
                        "observed": seen.share[months // step, event],
                        "predicted": by_count[months // step, place],
                        "observed_by_balance": owed[group, months // step, event],
                        "predicted_by_balance": by_balance[months // step, place],
                    }
