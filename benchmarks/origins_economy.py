"""The economies that a forecast from a past origin is given, as quarterly macro tables."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

FED_COLUMNS = {
    "Date": "date",
    "Unemployment rate": "unemployment",
    "House Price Index (Level)": "hpi",
    "Mortgage rate": "mortgage_rate",
    "Real GDP growth": "gdp_growth",
}
PANDEMIC = "2020-03"


def read_history(path: Path) -> pd.DataFrame:
    return pd.read_csv(path)[list(FED_COLUMNS)].rename(columns=FED_COLUMNS)


def last_months(economy: pd.DataFrame) -> pd.PeriodIndex:
    """Each quarter's last month, from which its values apply."""
    return pd.PeriodIndex(economy["date"].str.replace(" ", ""), freq="Q").asfreq("M", "end")


def known_at(economy: pd.DataFrame, as_of: str) -> pd.DataFrame:
    return economy[last_months(economy) <= as_of]


def without_pandemic(national: pd.DataFrame) -> pd.DataFrame:
    """From the pandemic on, rates stay as they were, and house prices grow as in the last year."""
    is_held = last_months(national) >= PANDEMIC
    before = national[~is_held]
    yearly_growth = before["hpi"].iloc[-1] / before["hpi"].iloc[-5]
    held = before.reindex(national.index, method="ffill").assign(date=national["date"])
    return held.assign(hpi=held["hpi"] * yearly_growth ** (is_held.cumsum() / 4))


def by_region(
    national: pd.DataFrame, regional: pd.DataFrame, needed: Iterable[str]
) -> pd.DataFrame:
    """The regional series beside the other national ones. A region without any is national."""
    others = national.columns.difference(regional.columns, sort=False)
    joined = regional.merge(national[["date", *others]], on="date")
    same_span = national[national["date"].isin(joined["date"])]
    lacking = sorted(set(needed) - set(regional["region"]))
    return pd.concat([joined, *(same_span.assign(region=r) for r in lacking)], ignore_index=True)
