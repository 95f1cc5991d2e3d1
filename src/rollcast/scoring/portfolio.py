"""The book's tables, from the sums over its loans."""

import numpy as np
import pandas as pd

from rollcast.loss.stages import REASONS
from rollcast.scoring.scorer import SUMMED, Scorer, Totals


def portfolio_table(scorer: Scorer, totals: Totals) -> pd.DataFrame:
    """A row per scenario and month. PDs are those of the loans not yet in default at as_of."""
    book, space, clock = scorer.book, scorer.space, scorer.clock
    months = clock.step * np.arange(1, clock.reported + 1)
    balance = np.nan_to_num(book.loans.balance)
    sizes = {"count": np.ones(len(balance)), "balance": balance}
    ecl, tables = totals.summed("ecl"), []
    for path, (scenario, own_ecl) in enumerate(zip(scorer.scenarios, ecl, strict=True)):
        table = _stocks_and_flows(scorer, totals, path)
        head = {
            "scenario": scenario.name,
            "weight": scenario.weight,
            "month": months,
            "date": [book.panel.calendar.label(book.as_of + month) for month in months.tolist()],
        }
        for by, size in sizes.items():
            defaults = table[f"{by}_{space.default}"] - size[~book.is_live].sum()
            head[f"pd_by_{by}"] = defaults / (size[book.is_live].sum() or np.nan)
        table = pd.concat([pd.DataFrame(head), table], axis=1)
        if scorer.settings.has_loss:
            weighted = ecl @ [other.weight for other in scorer.scenarios]
            table = table.assign(scenario_ecl=own_ecl, weighted_ecl=weighted)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _stocks_and_flows(scorer: Scorer, totals: Totals, path: int) -> pd.DataFrame:
    """Principal is whatever leaves the exposure other than by default. So it includes prepayments,
    and principal and defaults add up to the opening balance.
    """
    space, stocks = scorer.space, totals.stocks[:, :, path].copy()
    exits = stocks[len(space.transient) :]
    exits.cumsum(axis=1, out=exits)
    exposure, interest, defaulted = totals.money[..., path]
    return pd.DataFrame(
        {
            f"{by}_{name}": stocks[state, 1:, measure]
            for measure, by in enumerate(("count", "balance"))
            for state, name in enumerate(space.names)
        }
        | {
            "exposure": exposure[1:],
            "interest": scorer.clock.step * interest[:-1],
            "principal": -np.diff(exposure) - defaulted[1:],
            "defaulted_exposure": defaulted[1:],
        }
    )


def overview_table(scorer: Scorer, totals: Totals) -> pd.DataFrame:
    """A row per scenario, with the mean PDs of the live loans and the ECL of all."""
    live = scorer.book.is_live.sum() or np.nan
    table = pd.DataFrame(
        {"weight": [scenario.weight for scenario in scorer.scenarios]},
        pd.Index([scenario.name for scenario in scorer.scenarios], name="scenario"),
    )
    table[["pd_12m", "pd_horizon"]] = totals.pds / live
    if scorer.settings.has_loss:
        table["ecl"] = totals.summed("ecl")
        if scorer.book.loans.undrawn is not None:
            table["ecl_undrawn"] = totals.summed("ecl_undrawn")
    return table


def mean_lgd(scorer: Scorer, totals: Totals) -> float | None:
    """Of a default today, by balance and over the scenarios."""
    owed = totals.summed("owed")[0]
    return float(scorer.weights @ totals.summed("lost_at_once") / owed) if owed else None


def reason_table(scorer: Scorer, totals: Totals) -> pd.DataFrame | None:
    """Loans, balance and weighted ECL by the reason for their IFRS 9 stage."""
    if not scorer.settings.has_stages:
        return None
    sums = pd.DataFrame(totals.by_reason[0, 1:], columns=SUMMED)[["loans", "balance"]]
    table = sums.assign(ecl=scorer.weights @ totals.by_reason[:, 1:, SUMMED.index("ecl")])
    table.index = pd.MultiIndex.from_arrays(
        [[*REASONS.values()], [*REASONS]], names=["stage", "reason"]
    )
    return (
        table[table["loans"] > 0].astype({"loans": int}).sort_index(level=0, sort_remaining=False)
    )


def stage_table(reasons: pd.DataFrame | None) -> pd.DataFrame | None:
    if reasons is None:
        return None
    return reasons.groupby("stage").sum().reindex(pd.Index([1, 2, 3], name="stage"), fill_value=0)
