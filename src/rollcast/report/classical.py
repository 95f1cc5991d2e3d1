"""Plots and files of estimated and projected transition matrices."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rollcast.classical.discrete.estimation import Estimate, Stack
from rollcast.classical.discrete.projection import Curves, Projection
from rollcast.report import plots
from rollcast.report.plots import GREY, colours, new_figure, plain, styled
from rollcast.states import StateSpace

MOST_PANELS = 6
SMOOTHING = 12  # periods


@styled()
def estimate_figures(estimate: Estimate) -> dict[str, Figure]:
    """Every plot of an estimate, by the stem of its file name."""
    figures = {
        "matrix": plot_matrices({"Transition matrix": estimate.matrix}, estimate.space),
        "cohorts": plot_cohorts(estimate.cohorts, estimate.space),
    }
    if estimate.segments is not None:
        moves = estimate.segments.counts.sum(axis=1).groupby(level=0, sort=False).sum()
        shown = moves[moves.index.isin(moves.nlargest(MOST_PANELS).index)]
        matrices = estimate.segments.matrices.mul(estimate.segments.counts.any(axis=1), axis=0)
        titled = {f"{label} ({n:,} moves)": matrices.loc[label] for label, n in shown.items()}
        figures["segments"] = plot_matrices(titled, estimate.space)
    return figures


@styled()
def projection_figures(projection: Projection) -> dict[str, Figure]:
    """Every plot of a projection, by the stem of its file name."""
    figures = {"matrix": plot_matrices({"First step": projection.matrix}, projection.space)}
    if projection.pds is not None:
        figures["pd"] = plot_pds(projection.pds)
    if projection.roll_rates is not None:
        figures["roll_rates"] = plot_roll_rates(projection.roll_rates)
    if projection.gain is not None:
        figures["gain"] = plot_gain(projection.gain)
    return figures


def plot_matrices(matrices: dict[str, pd.DataFrame], space: StateSpace) -> Figure:
    """A heat map of the transient rows of each titled matrix."""
    columns, live = min(len(matrices), 2), list(space.transient)
    size = max(6.4, 0.25 * len(space) + 2, 0.55 * min(len(space), 14)), max(4, 0.25 * len(live) + 2)
    figure, panels = new_figure(columns, math.ceil(len(matrices) / columns), size)
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=False):
        plots.draw_matrix(axes, matrix.loc[live], live, space.names, title)
    for axes in panels[len(matrices) :]:
        axes.set_visible(False)
    return figure


def plot_cohorts(cohorts: Stack, space: StateSpace) -> Figure:
    """How the chances of staying and of default drift. A long history is smoothed."""
    periods, moves = cohorts.counts.index.unique(0), cohorts.counts.sum(axis=1)
    window = SMOOTHING if len(periods) > 3 * SMOOTHING else 1
    xlabel = "period of arrival" if window == 1 else f"arrivals in the {window} periods up to"

    def trailing(table: pd.DataFrame | pd.Series, state: str) -> pd.DataFrame | pd.Series:
        return table.xs(state, level=1).rolling(window, min_periods=1).sum().round(9)

    flows = cohorts.matrices.mul(moves, axis=0)
    rows = {n: trailing(flows, n).div(trailing(moves, n), axis=0) for n in space.transient}
    views = {"Chance of staying": {name: row[name] for name, row in rows.items()}}
    if space.default is not None:
        views["Chance of default"] = {name: row[space.default] for name, row in rows.items()}
    figure, panels = new_figure(len(views))
    for axes, (title, curves) in zip(panels, views.items(), strict=True):
        _draw_lines(axes, pd.DataFrame(curves).reset_index(drop=True), title, xlabel)
        plots.label_some(axes, periods, 7)
        for line in axes.lines:
            line.set(marker=".", markersize=4, linewidth=1.1)
    _one_legend(figure, panels)
    return figure


def plot_pds(curves: Curves) -> Figure:
    figure, panels = new_figure(3, size=(4.6, 4.0))
    for axes, (kind, frame) in zip(panels, curves._asdict().items(), strict=True):
        _draw_lines(axes, frame, f"{kind.capitalize()} PD", "period")
    _one_legend(figure, panels)
    return figure


def plot_roll_rates(table: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure(size=(7.6, 4.2))
    table = table.loc[:, table.any()]
    areas = axes.stackplot(range(len(table)), table.T, colors=colours(table.shape[1]))
    figure.legend(areas[::-1], map(plain, table.columns[::-1]), loc="outside right center")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.12g}"))
    axes.set(title="Roll rates", xlabel=table.index.name)
    axes.margins(0)
    plots.label_some(axes, table.index, 7)
    return figure


def plot_gain(gain: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure(size=(7.6, 4.2))
    axes.set_prop_cycle(color=colours(gain.shape[1]))
    lines = axes.plot(gain.index, gain.to_numpy())
    figure.legend(lines, map(plain, gain.columns), loc="outside right center")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Expected net gain by starting state", xlabel="periods to repayment")
    return figure


def _draw_lines(axes: Axes, frame: pd.DataFrame, title: str, xlabel: str) -> None:
    axes.set_prop_cycle(color=colours(frame.shape[1]))
    plots.draw_curves(axes, frame.index, dict(frame.items()), title, xlabel)


def _one_legend(figure: Figure, panels: list[Axes]) -> None:
    """Move the panels' equal legends to the margin, where they hide no curve."""
    for axes in panels:
        if legend := axes.get_legend():
            labels = [text.get_text() for text in legend.get_texts()]
            legend.remove()
    columns = 1 + len(labels) // 18
    figure.legend(panels[0].lines, labels, loc="outside right center", ncols=columns)
