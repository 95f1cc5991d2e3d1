"""The README's picture of forecast and actual default rates."""

import pandas as pd

from rollcast.report.plots import COLOURS, SEVERE, InlineFigure, percentages, styled


@styled()
def plot_outcomes(table: pd.DataFrame) -> InlineFigure:
    """A panel for each `title`, with a bar for each of its rows."""
    is_held = table["economy"] == "held"
    ticks = table["as_of"] + is_held.map({True: "*", False: ""}) + "\n+" + table["months"].map(str)
    books = table.assign(tick=ticks).groupby("title", sort=False)
    figure = InlineFigure(figsize=(9.6, 2.9), dpi=130, layout="constrained")
    panels = figure.subplots(1, len(books), squeeze=False, width_ratios=books.size() + 0.6)[0]
    for axes, (title, rows) in zip(panels, books, strict=True):
        marks = [
            axes.bar(rows["tick"], rows["high"] - rows["low"], 0.5, rows["low"], color="#d6d2ea"),
            axes.plot(rows["tick"], rows["forecast"], "_", color=COLOURS[0], ms=15, mew=2.5)[0],
            axes.plot(rows["tick"], rows["realised"], "o", color=SEVERE, ms=5.5)[0],
        ]
        axes.set(title=title, ylim=(0, None))
        axes.tick_params(axis="x", labelsize=6.5)
        axes.yaxis.set_major_formatter(percentages())
    panels[0].set_ylabel("loans that default")
    caption = "forecast made at the end of, and months ahead"
    if is_held.any():
        caption += " (* with the economy held as it was before the pandemic)"
    figure.supxlabel(caption, fontsize=8.5)
    labels = "90% range of the outcome", "forecast", "what happened"
    figure.legend(marks, labels, loc="outside upper left", ncols=3)
    return figure
