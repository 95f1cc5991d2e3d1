"""The book's tables, from the sums over its loans."""

import numpy as np
import pandas as pd

from rollcast.scoring.figures import FLOWS
from rollcast.scoring.scorer import Scorer, Totals


def portfolio_table(scorer: Scorer, totals: Totals) -> pd.DataFrame:
    """A row per scenario and month. PDs are those of the loans not yet in default at as_of."""
    book, space, clock = scorer.book, scorer.space, scorer.clock
    months = clock.step * np.arange(1, clock.reported + 1)
    columns = [f"{by}_{name}" for by in ("count", "balance") for name in space.names] + list(FLOWS)
    balance = np.nan_to_num(book.loans.balance)
    sizes = {"count": np.ones(len(balance)), "balance": balance}
    ecl, tables = totals.by_stage[:, :, 2].sum(1), []
    for scenario, sums, own_ecl in zip(scorer.scenarios, totals.monthly, ecl, strict=True):
        table = pd.DataFrame(sums, columns=columns)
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
        if scorer.settings.lgd is not None:
            weighted = ecl @ [other.weight for other in scorer.scenarios]
            table = table.assign(scenario_ecl=own_ecl, weighted_ecl=weighted)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def overview_table(scorer: Scorer, totals: Totals) -> pd.DataFrame:
    """A row per scenario, with the mean PDs of the live loans and the ECL of all."""
    live = scorer.book.is_live.sum() or np.nan
    table = pd.DataFrame(
        {"weight": [scenario.weight for scenario in scorer.scenarios]},
        pd.Index([scenario.name for scenario in scorer.scenarios], name="scenario"),
    )
    table[["pd_12m", "pd_horizon"]] = totals.pds / live
    if scorer.settings.lgd is not None:
        table["ecl"] = totals.by_stage[:, :, 2].sum(1)
    return table


def stage_table(scorer: Scorer, totals: Totals) -> pd.DataFrame | None:
    """Loans, balance and weighted ECL in each IFRS 9 stage."""
    if scorer.settings.lgd is None or scorer.settings.standard != "ifrs9":
        return None
    weights = np.array([scenario.weight for scenario in scorer.scenarios])
    loans, balance, _ = totals.by_stage[0, 1:].T
    columns = {
        "loans": loans.astype(int),
        "balance": balance,
        "ecl": weights @ totals.by_stage[:, 1:, 2],
    }
    return pd.DataFrame(columns, pd.Index([1, 2, 3], name="stage"))
