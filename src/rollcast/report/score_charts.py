"""The plots of the scoring report."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rollcast.report.page import Chart
from rollcast.report.plots import GREY, address, colours, grid, label_some

MOST_PANELS = 6
MONTHS_SHOWN = 84  # of the economy, history included


def curve_chart(portfolio: pd.DataFrame, loans: int) -> Chart:
    curves = {"Cumulative PD, by count": portfolio["pd_by_count"]}
    if "count_prepaid" in portfolio and portfolio["count_prepaid"].any():
        curves["Cumulative prepayment, by count"] = portfolio["count_prepaid"] / loans
    figure, panels = grid(list(curves), 2, height=2.1)
    scenarios = portfolio.groupby("scenario", sort=False)
    for axes, values in zip(panels, curves.values(), strict=True):
        for (_, rows), shade in zip(scenarios, colours(len(scenarios)), strict=True):
            axes.plot([0, *rows["month"]], [0, *values[rows.index]], color=shade, lw=1.9)
        _from_the_origin(axes)
    return Chart(address(figure), _legend(portfolio))


def fan_chart(fans: pd.DataFrame) -> Chart:
    """A panel for each scenario, all on one scale."""
    legend = _legend(fans)[:MOST_PANELS]
    figure, panels = grid([name for name, *_ in legend], min(max(len(legend), 2), 3), height=1.9)
    for axes, (name, shade, _) in zip(panels, legend, strict=True):
        rows = fans[fans["scenario"] == name]
        for low, high, opacity in ("outcome_low", "outcome_high", 0.15), ("low", "high", 0.3):
            axes.fill_between(
                rows["month"], rows[low], rows[high], color=shade, alpha=opacity, lw=0
            )
        axes.plot(rows["month"], rows["estimate"], color=shade)
        axes.set_ylim(top=1.05 * fans[["high", "outcome_high"]].max(axis=None) or None)
        _from_the_origin(axes)
    return Chart(address(figure), [])


def _from_the_origin(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 1.2, 2.4, 3, 6, 10]))
    axes.set(xlabel="months ahead", xlim=(0, None), ylim=(0, None))


def economy_chart(paths: pd.DataFrame, variables: list[str], as_of: str) -> Chart:
    """Regional series are shown as their plain mean."""
    variables = variables[:MOST_PANELS]
    means = paths.groupby(["scenario", "date"], sort=False)[variables].mean()
    dates = paths["date"].unique()[:MONTHS_SHOWN].tolist()
    figure, panels = grid(variables, 3 if len(variables) > 4 else 2, height=1.2, below=0.3)
    for axes, variable in zip(panels, variables, strict=True):
        for scenario, shade, _ in _legend(paths):
            values = means.loc[scenario, variable].reindex(dates)
            axes.plot(range(len(dates)), values, color=shade)
        if as_of in dates:
            axes.axvline(dates.index(as_of), color=GREY, linewidth=0.8, linestyle=":")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
        label_some(axes, dates, 4)
    return Chart(address(figure), _legend(paths))


def _legend(table: pd.DataFrame) -> list[tuple[str, str, str]]:
    names = table["scenario"].unique()
    return [(name, shade, "line") for name, shade in zip(names, colours(len(names)), strict=True)]
