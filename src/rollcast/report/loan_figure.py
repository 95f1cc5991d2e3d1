"""One loan's curves, and why its PD differs from the book's."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rollcast.outputs import percent
from rollcast.report import plots
from rollcast.report.plots import MILD, SEVERE, InlineFigure, plain, short, styled
from rollcast.scoring.lookup import LoanView
from rollcast.states import late_states, payoff_states

MOST_PARTS = 12


@styled()
def loan_figure(view: LoanView) -> Figure:
    space, curve = view.space, view.curve
    curves = {
        "Cumulative PD": [space.default],
        "Cumulative prepayment": [*payoff_states(space)],
        "Chance of being in arrears": [space.names[state] for state in late_states(space)],
    }
    curves = {title: states for title, states in curves.items() if states}
    last = curve[space.default].groupby("scenario", sort=False).last()
    shades = plots.severity_colours(last.sort_values(kind="stable").index.tolist())
    rows: list = [list(curves)]
    if view.explanation is not None:
        rows.append(["parts"] * len(curves))
    figure = InlineFigure(figsize=(plots.WIDTH, 2.9 * len(rows)), dpi=130, layout="constrained")
    panels = figure.subplot_mosaic(rows)
    for title, states in curves.items():
        axes, values = panels[title], curve[states].sum(axis=1)
        lines = [axes.plot(values[name], color=shade)[0] for name, shade in shades.items()]
        axes.yaxis.set_major_formatter(plots.percentages())
        axes.set_title(title)
        plots.months_axis(axes)
    figure.legend(lines, [short(name, 24) for name in shades], loc="outside upper right", ncols=4)
    panels["Cumulative PD"].set_ylabel(short(f"Loan {view.loan_id}, {view.as_of}", 44))
    if view.explanation is not None and view.pds is not None:
        first, (own, book) = view.pds.index[0], view.pds.iloc[0]
        _draw_parts(panels["parts"], view.explanation.loc[first])
        panels["parts"].set_title(
            f"From the book's 12-month PD of {percent(book)} to its own {percent(own)}, "
            f"under {plain(first)}"
        )
    return figure


def _draw_parts(axes: Axes, parts: pd.DataFrame) -> None:
    labels = [f"{short(row.Index, 24)}: {short(row.loan, 16)}" for row in parts.itertuples()]
    points = list(100 * parts["pd_12m"])
    if len(parts) > MOST_PARTS:  # the last bar holds the rest
        rest = points[MOST_PARTS - 1 :]
        labels[MOST_PARTS - 1 :], points[MOST_PARTS - 1 :] = [f"{len(rest)} more"], [sum(rest)]
    shades = [SEVERE if value > 0 else MILD for value in points]
    bars = axes.barh(range(len(points)), points, 0.7, color=shades)
    axes.bar_label(bars, [f"{value:+z.3f}" for value in points], padding=3)
    axes.set_yticks(range(len(points)), labels)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    axes.set_xlabel("percentage points")
    axes.grid(False)
