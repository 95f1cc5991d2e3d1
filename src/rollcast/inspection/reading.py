"""How a panel's columns and states were read."""

from collections.abc import Collection
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.loans.prepare.roles import DERIVED
from rollcast.data.loans.prepare.static import differ
from rollcast.data.loans.settings import CONTRACT
from rollcast.data.tables.text import listing
from rollcast.states import payoff_states

SAMPLE_ROWS = 200_000  # evenly spaced, for the median and the commonest labels
BLOCK_ROWS = 1 << 20
LABELS_SHOWN = 4
COLUMNS = ["column", "read_as", "kind", "blank", "least", "median", "most", "labels", "changes"]


def column_table(panel: Panel, left_out: Collection[str]) -> pd.DataFrame:
    """A row per heading. `blank` is a share of the live rows, and `changes` of the moves."""
    facts, rows = _column_facts(panel), []
    for heading, name in panel.audit.columns.items():
        name = DERIVED.get(name, name)
        if not name or name in left_out:
            rows.append({"column": heading, "read_as": "left out"})
            continue
        is_feature = name in facts and name not in (*CONTRACT, "forbearance")
        read_as = "feature" if is_feature else name
        rows.append({"column": heading, "read_as": read_as} | facts.get(name, {}))
    return pd.DataFrame(rows, columns=COLUMNS)


def _column_facts(panel: Panel) -> dict[str, dict[str, Any]]:
    names = [*panel.numeric, *panel.categorical]
    blank, changes = np.zeros((2, len(names)))
    least, most = np.full((2, len(names)), np.nan)
    live_rows = live_moves = 0
    for _, block in panel.blocks(BLOCK_ROWS):
        live, moves = block.is_live(slice(None)), block.moves()
        moves = moves[live[moves + 1]]
        live_rows, live_moves = live_rows + int(live.sum()), live_moves + len(moves)
        codes = (np.where(c.codes == UNKNOWN, np.nan, c.codes) for c in block.categorical.values())
        for at, values in enumerate(chain(block.numeric.values(), codes)):
            blank[at] += np.isnan(values[live]).sum()
            changes[at] += differ(values[moves], values[moves + 1]).sum()
            least[at] = np.fmin.reduce(values[live], initial=least[at])
            most[at] = np.fmax.reduce(values[live], initial=most[at])
    sample = np.arange(0, panel.rows, 1 + panel.rows // SAMPLE_ROWS)
    sample, facts = sample[panel.is_live(sample)], {}
    for at, name in enumerate(names):
        shares = {
            "blank": blank[at] / max(live_rows, 1),
            "changes": changes[at] / max(live_moves, 1),
        }
        if name in panel.numeric:
            median = pd.Series(panel.numeric[name][sample]).median()
            facts[name] = shares | {
                "kind": "number",
                "least": least[at],
                "median": median,
                "most": most[at],
            }
        else:
            column = panel.categorical[name]
            counts = np.bincount(column.codes[sample] + 1, minlength=len(column.labels) + 1)[1:]
            labels = (column.labels[code] for code in np.argsort(-counts, kind="stable"))
            facts[name] = shares | {"kind": "text", "labels": listing(labels, LABELS_SHOWN)}
        release_pages()
    return facts


def state_table(panel: Panel) -> pd.DataFrame:
    """A row per state, with what the file wrote for it."""
    space, written = panel.space, panel.audit.statuses
    counts = sum(
        np.bincount(block.state + 1, minlength=len(space) + 1)
        for _, block in panel.blocks(BLOCK_ROWS)
    )
    unknown, *known = np.asarray(counts).tolist()

    def meaning(name: str) -> str:
        if name in space.transient:
            return "live"
        return (
            "default"
            if name == space.default
            else "payoff"
            if name in payoff_states(space)
            else "exit"
        )

    rows = [
        (name, meaning(name), space.days_late.get(name), count, ", ".join(written.get(name, ())))
        for name, count in zip(space.names, known, strict=True)
    ]
    if unknown:
        labels = ", ".join([*written.get("unknown", ()), *written.get("censored", ())])
        rows.append(("(none)", "unknown or censored", None, unknown, labels))
    table = pd.DataFrame(rows, columns=["state", "meaning", "days_late", "rows", "written_as"])
    return table.astype({"days_late": "Int64"})
