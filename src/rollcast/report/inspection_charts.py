"""The plots of the inspection report."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from rollcast.inspection.result import Inspection
from rollcast.report import plots
from rollcast.report.plots import INK, TOO_FEW, colours, grid, keys_of, label_some, styled
from rollcast.states import StateSpace


@styled()
def inspection_charts(inspection: Inspection, fewest_at_risk: int = 0) -> dict[str, Figure]:
    charts = {}
    if len(inspection.book) > 1:
        charts["book"] = book_chart(inspection.book, inspection.space)
    if len(vintages := inspection.vintages[inspection.vintages["at_risk"] >= fewest_at_risk]):
        charts["vintages"] = vintage_chart(vintages)
    return charts


def book_chart(book: pd.DataFrame, space: StateSpace) -> Figure:
    loans = book["loans"].where(book["loans"] > TOO_FEW * book["loans"].max())
    amounts = {"Live loans": "loans", "Balance": "balance", "New loans": "new_loans"}
    amounts = {title: name for title, name in amounts.items() if book[name].notna().any()}
    seen = [name for name in space.names[1:] if book[f"count_{name}"].any()]
    shares = {
        "Share of live loans in each worse state": (loans, space.transient),
        "Exits, as a share of the loans a period before": (loans.shift(), space.absorbing),
    }
    shares = {title: parts for title, parts in shares.items() if set(parts[1]) & set(seen)}
    shades = dict(zip(seen, colours(len(seen)), strict=True))
    figure, panels = grid([*amounts, *shares], 2, keys_of(shades), height=1.4, below=0.3)
    for axes, name in zip(panels, amounts.values(), strict=False):
        # In the first period every loan is new to the tape.
        axes.plot(book[name][1:] if name == "new_loans" else book[name], color=INK)
        axes.yaxis.set_major_formatter(plots.plain_number)
    for axes, (base, names) in zip(panels[len(amounts) :], shares.values(), strict=True):
        for name in filter(shades.__contains__, names):
            axes.plot(book[f"count_{name}"] / base, color=shades[name], linewidth=1)
    for axes in panels:
        label_some(axes, book["date"].tolist(), 5)
        axes.set(xlim=(0, len(book) - 1), ylim=(min(0, axes.dataLim.ymin), None))
    return figure


def vintage_chart(vintages: pd.DataFrame) -> Figure:
    """Older vintages are darker."""
    groups = vintages.groupby("vintage", sort=False)
    ramp = colormaps["viridis"](np.linspace(0, 0.9, len(groups)))
    shades = dict(zip(vintages["vintage"].unique(), map(to_hex, ramp), strict=True))
    curves = {f"Cumulative {event}": f"cumulative_{event}" for event in ("default", "prepayment")}
    figure, panels = grid(list(curves), 2, keys_of(shades), height=2.3)
    for axes, column in zip(panels, curves.values(), strict=True):
        for name, rows in groups:
            marker = "." if len(rows) == 1 else ""  # one point draws no line
            axes.plot(rows["age"], rows[column], color=shades[name], lw=1.2, marker=marker)
        plots.months_axis(axes, "age in months")
    return figure
