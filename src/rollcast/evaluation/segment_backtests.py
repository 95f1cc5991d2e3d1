"""The model's backtests within each balance band, vintage and segment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.segments import VINTAGE, grouping, segment_name
from rollcast.evaluation.backtest import BacktestRow, Cohort, flagged, long_horizons, model_rows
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
    names = ["balance"] if "balance" in panel.numeric else []
    if "age" in panel.numeric or panel.find(VINTAGE):
        names.append(segment_name(panel, VINTAGE, "segments"))
    pooled, step = np.concatenate([cohort.rows for cohort in cohorts]), panel.calendar.step
    rows = []
    for name in dict.fromkeys([*names, *segments]):
        by, found = grouping(panel, pooled, name, MOST_LABELS), list[BacktestRow]()
        for cohort in cohorts:
            horizons = long_horizons(cohort.periods * step, step)
            found += model_rows(panel, is_move, cohort, by.codes(panel, cohort.rows), horizons)
        found.sort(key=lambda row: row.group)
        rows += [{"by": by.name, "group": by.labels[row.group], **row.cells} for row in found]
    table = pd.DataFrame(rows, columns=COLUMNS)
    table = table[table["event"].isin(events)].reset_index(drop=True)
    return None if table.empty else flagged(table, len(table))
