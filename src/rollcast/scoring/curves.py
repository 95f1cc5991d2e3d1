"""curves.parquet: a row for each loan and month."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from rollcast.scoring.figures import Horizons
from rollcast.scoring.losses import AUDITED
from rollcast.states import StateSpace


def curve_table(
    ids: pa.Array,
    scenario: str,
    path: int,
    ends: np.ndarray,
    kept: Mapping[str, np.ndarray],
    space: StateSpace,
    clock: Horizons,
) -> pa.Table:
    """To the horizon if there is one, and else to each loan's end.

    `kept` holds a chunk's `curves` and any `audit`, as [columns, periods, paths, loans].
    """
    lengths = np.full(len(ends), clock.horizon) if clock.horizon else ends
    loan, period = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
    cell = np.ravel_multi_index((period + 1, path, loan), kept["curves"].shape[1:])
    columns = {
        "loan_id": ids.take(loan),
        "scenario": pa.repeat(scenario, len(loan)),
        "month": ((period + 1) * clock.step).astype(np.int32),
    } | {name: values.take(cell) for name, values in zip(space.names, kept["curves"], strict=True)}
    for name, values in zip(AUDITED, kept.get("audit", ()), strict=False):
        # A state may be called `loss`, and keeps its column.
        columns[f"{name}_" if name in columns else name] = values.take(cell) * (period < ends[loan])
    return pa.table(columns)
