"""The plots of the evaluation report."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from rollcast.evaluation.incidence import exact_interval
from rollcast.evaluation.measure import MODEL
from rollcast.evaluation.result import Evaluation
from rollcast.report import plots
from rollcast.report.formats import MOST_GROUPS
from rollcast.report.plots import ALARM, COLOURS, GREY, INK, grid, key, label_some, styled

OBSERVED, PREDICTED = key("observed, with its interval", INK, "o"), key(MODEL, COLOURS[0])
BAND, BARS = "#d6d2ea", "#b9b2dc"  # tints of the model's colour
MOST_INPUTS = 15
MOST_EVENTS = 3  # that get a backtest plot; backtests.csv has them all


@styled()
def evaluation_charts(evaluation: Evaluation) -> dict[str, Figure]:
    charts = {}
    if evaluation.backtests is not None:
        for event, rows in list(evaluation.backtests.groupby("event", sort=False))[:MOST_EVENTS]:
            charts[f"backtest of {event}"] = backtest_chart(rows)
    if evaluation.grades is not None:
        charts["grades"] = grade_chart(evaluation.grades)
    if evaluation.sensitivity is not None:
        charts["sensitivity"] = sensitivity_chart(evaluation.sensitivity)
    if (bins := evaluation.calibration) is not None and evaluation.roll_rates is not None:
        charts["calibration"] = calibration_chart(_main_events(bins, bins, 8))
        for by, rows in evaluation.roll_rates.groupby("by", sort=False):
            draw, most = (monthly_chart, 4) if by == "date" else (segment_chart, 3)
            charts[f"roll rates by {by}"] = draw(_main_events(rows, bins, most))
    return charts


def backtest_chart(rows: pd.DataFrame) -> Figure:
    """One event, with a panel for each observation date."""
    origins = list(rows.groupby(["origin", "in_training"], sort=False))
    titles = [f"{date} (training)" if inside else f"From {date}" for (date, inside), _ in origins]
    shades = dict(zip(rows["predictor"].unique(), COLOURS, strict=False))
    keys = [OBSERVED, *plots.keys_of(shades), key("model flagged", ALARM, "x")]
    if has_outcomes := rows["outcome_low"].notna().any():
        keys.append(key("the model's 90% prediction interval", BAND, "s"))
    figure, panels = grid(titles, 3 if len(origins) in (1, 2, 3, 5, 6) else 4, keys, height=1.35)
    for axes, ((_, inside), part) in zip(panels, origins, strict=True):
        for name, own in part.groupby("predictor", sort=False):
            style = {"linewidth": 2, "zorder": 2.5} if name == MODEL else {"linewidth": 1}
            axes.plot([0, *own["months"]], [0, *own["predicted"]], color=shades[name], **style)
        own = part[part["predictor"] == MODEL]
        if has_outcomes:
            low, high = [0, *own["outcome_low"]], [0, *own["outcome_high"]]
            axes.fill_between([0, *own["months"]], low, high, color=BAND, linewidth=0)
        _draw_observed(axes, own["months"], own["observed"], own["low"], own["high"])
        flagged = own[own["flag"] != ""]
        axes.plot(flagged["months"], flagged["predicted"], "x", color=ALARM, mew=1.8, zorder=4)
        longest = own["months"].max()
        axes.set_xticks([0, *own["months"][own["months"] >= longest / 8]])
        axes.set(xlabel="months ahead", ylim=(0, None), facecolor="#f3f4f7" if inside else "white")
    return figure


def grade_chart(grades: pd.DataFrame) -> Figure:
    title = f"Default rate within {grades['months'].iloc[0]} months"
    figure, (axes,) = grid([title], 1, [OBSERVED, PREDICTED], height=1.9)
    floor = max(grades["predicted"].min() / 3, 1e-6)
    seen = grades[["observed", "low", "high"]].clip(lower=floor)
    axes.plot(grades["grade"], grades["predicted"].clip(lower=floor), "-_", color=COLOURS[0])
    _draw_observed(axes, grades["grade"], *seen.to_numpy().T)
    axes.set(yscale="log", xticks=grades["grade"], ylim=(floor, 1.2), xlabel="grade")
    axes.yaxis.set_major_formatter(plots.percentages())
    axes.yaxis.set_minor_locator(NullLocator())
    return figure


def calibration_chart(events: dict[str, pd.DataFrame]) -> Figure:
    keys = [OBSERVED, key("perfect calibration", COLOURS[0])]
    figure, panels = grid(list(events), 4 if len(events) > 3 else 3, keys, height=1.5)
    for axes, part in zip(panels, events.values(), strict=True):
        top = min(1.05 * part[["predicted", "high"]].max(axis=None), 1.0)
        axes.plot([0, top], [0, top], color=COLOURS[0], linewidth=1)
        _draw_observed(axes, part["predicted"], part["actual"], part["low"], part["high"])
        axes.set(xlim=(0, top), ylim=(0, top), xlabel="predicted")
        axes.xaxis.set_major_locator(MaxNLocator(3 if top > 0.002 else 2, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(plots.percentages())
    return figure


def monthly_chart(events: dict[str, pd.DataFrame]) -> Figure:
    keys = [key("observed, larger with more transitions", GREY, "o"), PREDICTED]
    figure, panels = grid(list(events), 2, keys, height=1.3, below=0.3)
    for axes, part in zip(panels, events.values(), strict=True):
        weight = part["moves"] / part["moves"].max()
        axes.scatter(range(len(part)), part["actual"], 2 + 9 * weight, GREY, linewidths=0)
        marker = "_" if len(part) == 1 else ""  # one point draws no line
        axes.plot(range(len(part)), part["predicted"], color=COLOURS[0], marker=marker)
        label_some(axes, part["group"].tolist(), 5)
        highest = part.loc[weight > plots.TOO_FEW, ["actual", "predicted"]].max(axis=None)
        axes.set_ylim(0, 1.1 * highest or None)
    return figure


def segment_chart(events: dict[str, pd.DataFrame]) -> Figure:
    keys = [OBSERVED, key(MODEL, BARS, "s")]
    is_slanted = any(_is_crowded(rows["group"]) for rows in events.values())
    figure, panels = grid(list(events), 3, keys, height=1.2, below=0.8 if is_slanted else 0.3)
    for axes, rows in zip(panels, events.values(), strict=True):
        part = rows.nlargest(MOST_GROUPS, "moves").sort_index()
        _draw_bars(axes, part["group"], part["predicted"])
        low, high = exact_interval(part["actual"], part["moves"], 0.05)
        _draw_observed(axes, np.arange(len(part)), part["actual"], low, high)
        # The wide interval of a tiny group must not flatten the others.
        highest = part[["actual", "predicted"]].max(axis=None)
        axes.set_ylim(0, min(axes.get_ylim()[1], 1.6 * highest + 1e-9, 1.02))
    return figure


def sensitivity_chart(table: pd.DataFrame) -> Figure:
    """All panels have one scale, so that an input which hardly matters looks flat."""
    inputs = list(table.groupby(["input", "kind"], sort=False))[:MOST_INPUTS]
    keys = [key("a feature of the loans", COLOURS[0])]
    if table["kind"].str.startswith("change").any():
        keys.append(key("the economy", COLOURS[1]))
    figure, panels = grid([name for (name, _), _ in inputs], 3, keys, height=1.2, below=0.7)
    for axes, ((_, kind), rows) in zip(panels, inputs, strict=True):
        if kind == "label":
            _draw_bars(axes, rows["value"], rows["pd_12m"])
        else:
            shade = COLOURS[0] if kind == "number" else COLOURS[1]
            axes.plot(rows["value"].astype(float), rows["pd_12m"], "o-", color=shade, ms=3)
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.xaxis.set_major_formatter(plots.plain_number)
            axes.set_xlabel("" if kind == "number" else f"{kind} by the year's end")
        axes.set_ylim(0, 1.08 * table["pd_12m"].max() or None)
    return figure


def _is_crowded(labels: pd.Series) -> bool:
    return len(labels) * labels.str.len().max() > 30  # characters


def _draw_bars(axes: Axes, labels: pd.Series, heights: pd.Series) -> None:
    axes.bar(range(len(labels)), heights, 0.62, color=BARS)
    label_some(axes, labels.tolist(), len(labels))
    for label in axes.get_xticklabels() if _is_crowded(labels) else []:
        label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _draw_observed(
    axes: Axes, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    axes.vlines(x, low, high, color=INK, linewidth=0.9, zorder=3)
    axes.plot(x, y, "o", color=INK, markersize=3.2, zorder=3, clip_on=False)


def _main_events(table: pd.DataFrame, bins: pd.DataFrame, most: int) -> dict[str, pd.DataFrame]:
    """The rows of `table` on each of the transitions that are commonest in the calibration bins."""
    happened = bins["moves"] * bins["actual"]
    events = happened.groupby([bins["from"], bins["event"]], sort=False).sum()
    events = events[events > 0] if events.any() else events
    return {
        f"{start} → {event}": table[(table["from"] == start) & (table["event"] == event)]
        for start, event in events.index[events.rank(method="first", ascending=False) <= most]
    }
