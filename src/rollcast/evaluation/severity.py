"""The fitted LGD against the losses realised on defaults that it was not fitted to."""

import numpy as np
import pandas as pd

from rollcast.diagnostics import note
from rollcast.errors import InputError
from rollcast.evaluation.held_out import HeldOut

GROUPS = 5


def severity_table(held_out: HeldOut) -> pd.DataFrame | None:
    """For all, by fifths of the forecast and by year of default. Open workouts are only counted."""
    panel, model = held_out.panel, held_out.run.severity
    if model is None:
        return None
    try:
        workouts = held_out.workouts()
    except InputError as error:  # loans other than the training book may well lack their losses
        note("evidence_limit", f"The fitted LGD is not backtested. {error}")
        return None
    known = workouts.is_known()
    if not known.any():
        message = "The fitted LGD is not backtested, as no measured default has been resolved."
        note("evidence_limit", message)
        return None
    predicted = model.predict(panel, workouts.moves, held_out.macro)
    observed = np.where(known, workouts.lgd, np.nan)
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
