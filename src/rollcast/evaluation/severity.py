"""The fitted LGD against the losses realised on defaults that it was not fitted to."""

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro
from rollcast.loss.fitted import FittedLgd
from rollcast.loss.workouts import Workouts

GROUPS = 5


def severity_table(
    model: FittedLgd, panel: Panel, workouts: Workouts, history: Macro | None
) -> pd.DataFrame | None:
    """For all, by fifths of the forecast and by year of default. Open workouts are only counted."""
    known = workouts.is_known()
    if not known.any():
        return None
    predicted, observed = (
        model.predict(panel, workouts.moves, history),
        np.where(known, workouts.lgd, np.nan),
    )
    each = pd.DataFrame(
        {
            "resolved": known,
            "open": ~known,
            "observed": observed,
            "predicted": np.where(known, predicted, np.nan),
            "squared_error": (predicted - observed) ** 2,
            "constant_squared_error": (model.mean - observed) ** 2,
        }
    )
    edges = np.quantile(predicted[known], np.arange(1, GROUPS) / GROUPS)
    groupings = {
        "all": np.full(len(known), "all"),
        "forecast": 1 + np.searchsorted(edges, predicted),
        "year": panel.month[workouts.moves + 1] // 12,
    }
    how = dict.fromkeys(each, "mean") | {"resolved": "sum", "open": "sum"}
    tables = {
        by: each.groupby(groups).agg(how).rename(index=str) for by, groups in groupings.items()
    }
    return pd.concat(tables, names=["by", "group"]).reset_index()
