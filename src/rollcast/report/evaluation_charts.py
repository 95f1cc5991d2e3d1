"""The plots of the evaluation report."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from rollcast.evaluation.incidence import exact_interval
from rollcast.evaluation.measure import MODEL
from rollcast.evaluation.result import Evaluation
from rollcast.report.blocks import MOST_GROUPS, Chart
from rollcast.report.plots import (
    ALARM,
    COLOURS,
    GREY,
    INK,
    TOO_FEW,
    grid,
    label_some,
    percentages,
    plain_numbers,
    styled,
)

OBSERVED = ("observed, with its interval", INK, "dot")
PREDICTED = (MODEL, COLOURS[0], "line")
OUTCOMES = ("the model's 90% prediction interval", "#d6d2ea", "dot")
MOST_INPUTS = 15
MOST_EVENTS = 3  # that get a backtest plot; backtests.csv has them all


@styled()
def evaluation_charts(evaluation: Evaluation) -> dict[str, Chart]:
    charts = {}
    if evaluation.backtests is not None:
        for event, rows in list(evaluation.backtests.groupby("event", sort=False))[:MOST_EVENTS]:
            charts[f"backtest of {event}"] = backtest_chart(rows)
    if evaluation.grades is not None:
        charts["grades"] = grade_chart(evaluation.grades)
    if evaluation.sensitivity is not None:
        charts["sensitivity"] = sensitivity_chart(evaluation.sensitivity)
    if (bins := evaluation.calibration) is not None and evaluation.roll_rates is not None:
        charts["calibration"] = calibration_chart(bins, _main_pairs(bins, 8))
        for by, rows in evaluation.roll_rates.groupby("by", sort=False):
            draw, pairs = (monthly_chart, 4) if by == "date" else (segment_chart, 3)
            charts[f"roll rates by {by}"] = draw(rows, _main_pairs(bins, pairs))
    return charts


def backtest_chart(rows: pd.DataFrame) -> Chart:
    """One event, with a panel for each observation date."""
    origins = list(rows.groupby(["origin", "in_training"], sort=False))
    titles = [
        f"{origin} (training)" if inside else f"From {origin}" for (origin, inside), _ in origins
    ]
    figure, panels = grid(titles, 3 if len(origins) in (1, 2, 3, 5, 6) else 4, height=1.35)
    has_outcomes = bool(rows["outcome_low"].notna().any())
    shades = dict(zip(rows["predictor"].unique(), COLOURS, strict=False))
    for axes, ((_, inside), part) in zip(panels, origins, strict=True):
        for name, own in part.groupby("predictor", sort=False):
            style = {"linewidth": 2, "zorder": 2.5} if name == MODEL else {"linewidth": 1}
            axes.plot([0, *own["months"]], [0, *own["predicted"]], color=shades[name], **style)
        own = part[part["predictor"] == MODEL]
        if has_outcomes:
            months, low, high = (
                [0, *own[name]] for name in ("months", "outcome_low", "outcome_high")
            )
            axes.fill_between(months, low, high, color=OUTCOMES[1], linewidth=0)
        _draw_observed(axes, own["months"], own["observed"], own["low"], own["high"])
        flagged = own[own["flag"] != ""]
        axes.plot(flagged["months"], flagged["predicted"], "x", color=ALARM, mew=1.8, zorder=4)
        longest = own["months"].max()
        axes.set_xticks([0, *own["months"][own["months"] >= longest / 8]])
        axes.set(xlabel="months ahead", ylim=(0, None), facecolor="#f3f4f7" if inside else "white")
    legend = [(name, shade, "line") for name, shade in shades.items()]
    if has_outcomes:
        legend.append(OUTCOMES)
    return Chart(figure, [OBSERVED, *legend, ("model flagged", ALARM, "cross")])


def grade_chart(grades: pd.DataFrame) -> Chart:
    figure, (axes,) = grid(
        [f"Default rate within {grades['months'].iloc[0]} months"], 1, height=1.9
    )
    floor = max(grades["predicted"].min() / 3, 1e-6)
    seen = grades[["observed", "low", "high"]].clip(lower=floor)
    axes.plot(grades["grade"], grades["predicted"].clip(lower=floor), "-_", color=COLOURS[0])
    _draw_observed(axes, grades["grade"], *seen.to_numpy().T)
    axes.set(yscale="log", xticks=grades["grade"], ylim=(floor, 1.2), xlabel="grade")
    axes.yaxis.set_major_formatter(percentages())
    axes.yaxis.set_minor_locator(NullLocator())
    return Chart(figure, [OBSERVED, PREDICTED])


def calibration_chart(table: pd.DataFrame, pairs: list[tuple[str, str]]) -> Chart:
    figure, panels = grid([_title(pair) for pair in pairs], 4 if len(pairs) > 3 else 3)
    for axes, pair in zip(panels, pairs, strict=True):
        part = _rows_of(table, pair)
        top = min(1.05 * part[["predicted", "high"]].max(axis=None), 1.0)
        axes.plot([0, top], [0, top], color=COLOURS[0], linewidth=1)
        _draw_observed(axes, part["predicted"], part["actual"], part["low"], part["high"])
        axes.set(xlim=(0, top), ylim=(0, top), xlabel="predicted")
        axes.xaxis.set_major_locator(MaxNLocator(3 if top > 0.002 else 2, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(percentages())
    return Chart(figure, [OBSERVED, ("perfect calibration", COLOURS[0], "line")])


def monthly_chart(table: pd.DataFrame, pairs: list[tuple[str, str]]) -> Chart:
    figure, panels = grid([_title(pair) for pair in pairs], 2, height=1.3, below=0.3)
    for axes, pair in zip(panels, pairs, strict=True):
        part = _rows_of(table, pair)
        weight = part["moves"] / part["moves"].max()
        axes.scatter(range(len(part)), part["actual"], 2 + 9 * weight, GREY, linewidths=0)
        marker = "_" if len(part) == 1 else ""  # one point draws no line
        axes.plot(range(len(part)), part["predicted"], color=COLOURS[0], marker=marker)
        label_some(axes, part["group"].tolist(), 5)
        highest = part.loc[weight > TOO_FEW, ["actual", "predicted"]].max(axis=None)
        axes.set_ylim(0, 1.1 * highest or None)
    return Chart(figure, [("observed, larger with more transitions", GREY, "dot"), PREDICTED])


def segment_chart(table: pd.DataFrame, pairs: list[tuple[str, str]]) -> Chart:
    labels = table["group"].unique()
    is_slanted = len(labels) * max(map(len, labels)) > 30
    titles = [_title(pair) for pair in pairs]
    figure, panels = grid(titles, 3, height=1.2, below=0.8 if is_slanted else 0.3)
    for axes, pair in zip(panels, pairs, strict=True):
        part = _rows_of(table, pair).nlargest(MOST_GROUPS, "moves").sort_index()
        places = np.arange(len(part))
        axes.bar(places, part["predicted"], 0.62, color="#b9b2dc")
        _draw_observed(
            axes, places, part["actual"], *exact_interval(part["actual"], part["moves"], 0.05)
        )
        label_some(axes, part["group"].tolist(), MOST_GROUPS)
        _slant(axes, is_slanted)
        # The wide interval of a tiny group must not flatten the others.
        highest = part[["actual", "predicted"]].max(axis=None)
        axes.set_ylim(0, min(axes.get_ylim()[1], 1.6 * highest + 1e-9, 1.02))
    return Chart(figure, [OBSERVED, (MODEL, "#b9b2dc", "line")])


def sensitivity_chart(table: pd.DataFrame) -> Chart:
    """All panels have one scale, so that an input which hardly matters looks flat."""
    inputs = list(table.groupby(["input", "kind"], sort=False))[:MOST_INPUTS]
    figure, panels = grid([name for (name, _), _ in inputs], 3, height=1.2, below=0.7)
    for axes, ((_, kind), rows) in zip(panels, inputs, strict=True):
        if kind == "label":
            axes.bar(range(len(rows)), rows["pd_12m"], 0.62, color="#b9b2dc")
            label_some(axes, rows["value"].tolist(), len(rows))
            _slant(axes, len(rows) * rows["value"].str.len().max() > 34)
        else:
            shade = COLOURS[0] if kind == "number" else COLOURS[1]
            axes.plot(rows["value"].astype(float), rows["pd_12m"], "o-", color=shade, ms=3)
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.xaxis.set_major_formatter(plain_numbers())
            axes.set_xlabel("" if kind == "number" else f"{kind} by the year's end")
        axes.set_ylim(0, 1.08 * table["pd_12m"].max() or None)
    legend = [("a feature of the loans", COLOURS[0], "line"), ("the economy", COLOURS[1], "line")]
    return Chart(figure, legend if table["kind"].str.startswith("change").any() else legend[:1])


def _slant(axes: Axes, is_needed: bool) -> None:
    for label in axes.get_xticklabels() if is_needed else []:
        label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _draw_observed(
    axes: Axes, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    axes.vlines(x, low, high, color=INK, linewidth=0.9, zorder=3)
    axes.plot(x, y, "o", color=INK, markersize=3.2, zorder=3, clip_on=False)


def _rows_of(table: pd.DataFrame, pair: tuple[str, str]) -> pd.DataFrame:
    return table[(table["from"] == pair[0]) & (table["event"] == pair[1])]


def _title(pair: tuple[str, str]) -> str:
    return " → ".join(pair)


def _main_pairs(calibration: pd.DataFrame, most: int) -> list[tuple[str, str]]:
    """The (starting state, event) pairs that happen most often, in the order of the states."""
    happened = calibration["moves"] * calibration["actual"]
    events = happened.groupby([calibration["from"], calibration["event"]], sort=False).sum()
    events = events[events > 0] if events.any() else events
    return events.index[events.rank(method="first", ascending=False) <= most].tolist()
