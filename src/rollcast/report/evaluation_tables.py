"""An evaluation's tables as people read them: pooled over the origins that decide the verdict."""

from typing import Any

import pandas as pd

from rollcast.evaluation.findings import decisive
from rollcast.evaluation.measure import MODEL

MOST_GROUPS = 16


def pooled_ranking(discrimination: pd.DataFrame) -> pd.DataFrame:
    """By horizon, population and predictor. Each origin counts by its defaults."""
    rows = decisive(discrimination)
    rows = rows.assign(lead=rows["model_gini"] - rows["gini"])
    keys, figures = ["months", "population", "predictor"], ["gini", "auc", "ks", "lead"]
    weighted = rows[figures].mul(rows["defaults"], axis=0).join(rows[[*keys, "defaults"]])
    sums = weighted.groupby(keys, sort=False).sum()
    return sums[figures].div(sums["defaults"], axis=0).assign(defaults=sums["defaults"])


def headline_gini(discrimination: pd.DataFrame) -> tuple[int, pd.Series]:
    """A year, or the nearest horizon to it, and the model's Gini there by population."""
    pooled = pooled_ranking(discrimination)["gini"].xs(MODEL, level="predictor")
    months = min(pooled.index.get_level_values("months"), key=lambda own: abs(own - 12))
    return months, pooled.loc[months]


def pooled_segments(backtests: pd.DataFrame) -> dict[str, Any]:
    """The first event a year ahead, by grouping. Each origin counts by the loans it followed."""
    rows = decisive(backtests)
    event, months = backtests["event"].iloc[0], min(rows["months"], key=lambda own: abs(own - 12))
    rows = rows[(rows["event"] == event) & (rows["months"] == months)]
    tables = {}
    for by, own in rows.groupby("by", sort=False):
        shares = own[["predicted", "observed", "predicted_by_balance", "observed_by_balance"]]
        groups, weights = own["group"], own["followed"]
        table = shares.mul(weights, axis=0).groupby(groups, sort=False).sum(min_count=1)
        table = table.div(shares.notna().mul(weights, axis=0).groupby(groups, sort=False).sum())
        flags = (own["flag"] != "").groupby(groups)
        table = table.assign(
            loans=own["loans"].groupby(groups).sum(), flags=flags.sum(), origins=flags.size()
        )
        tables[by] = table[table["loans"].rank(method="first", ascending=False) <= MOST_GROUPS]
    return {"event": event, "months": months, "tables": tables}
