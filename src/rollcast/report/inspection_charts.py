"""The plots of the inspection report."""

import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import EngFormatter, MaxNLocator

from rollcast.inspection.result import Inspection
from rollcast.report.blocks import Chart
from rollcast.report.plots import INK, TOO_FEW, colours, grid, label_some, styled
from rollcast.states import StateSpace


@styled()
def inspection_charts(inspection: Inspection, fewest_at_risk: int = 0) -> dict[str, Chart]:
    charts = {}
    if len(inspection.book) > 1:
        charts["book"] = book_chart(inspection.book, inspection.space)
    if len(vintages := inspection.vintages[inspection.vintages["at_risk"] >= fewest_at_risk]):
        charts["vintages"] = vintage_chart(vintages)
    return charts


def book_chart(book: pd.DataFrame, space: StateSpace) -> Chart:
    loans = book["loans"].where(book["loans"] > TOO_FEW * book["loans"].max())
    amounts = {"Live loans": "loans", "Balance": "balance", "New loans": "new_loans"}
    amounts = {title: name for title, name in amounts.items() if book[name].notna().any()}
    seen = [name for name in space.names[1:] if book[f"count_{name}"].any()]
    shares = {
        "Share of live loans in each worse state": (loans, space.transient),
        "Exits, as a share of the loans a period before": (loans.shift(), space.absorbing),
    }
    shares = {title: parts for title, parts in shares.items() if set(parts[1]) & set(seen)}
    figure, panels = grid([*amounts, *shares], 2, height=1.4, below=0.3)
    for axes, name in zip(panels, amounts.values(), strict=False):
        # In the first period every loan is new to the tape.
        axes.plot(book[name][1:] if name == "new_loans" else book[name], color=INK)
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    shades = dict(zip(seen, colours(len(seen)), strict=True))
    for axes, (base, names) in zip(panels[len(amounts) :], shares.values(), strict=True):
        for name in filter(shades.__contains__, names):
            axes.plot(book[f"count_{name}"] / base, color=shades[name], linewidth=1)
    for axes in panels:
        label_some(axes, book["date"].tolist(), 5)
        axes.set(xlim=(0, len(book) - 1), ylim=(min(0, axes.dataLim.ymin), None))
    return Chart(figure, [(name, shade, "line") for name, shade in shades.items()])


def vintage_chart(vintages: pd.DataFrame) -> Chart:
    """Older vintages are darker."""
    figure, panels = grid(["Cumulative default", "Cumulative prepayment"], 2, height=2.3)
    groups, legend = vintages.groupby("vintage", sort=False), []
    for number, (name, rows) in enumerate(groups):
        shade = to_hex(colormaps["viridis"](0.9 * number / max(len(groups) - 1, 1)))
        legend.append((name, shade, "line"))
        for axes, event in zip(panels, ("default", "prepayment"), strict=True):
            marker = "." if len(rows) == 1 else ""  # one point draws no line
            axes.plot(rows["age"], rows[f"cumulative_{event}"], color=shade, lw=1.2, marker=marker)
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 1.2, 2.4, 3, 6, 10]))
        axes.set(xlabel="age in months", xlim=(0, None), ylim=(0, None))
    return Chart(figure, legend)
