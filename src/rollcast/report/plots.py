"""The look of every plot, and the two kinds that all commands share."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

# Paul Tol's muted scheme and black, which colour-blind readers can tell apart.
COLOURS = (
    "#332288", "#CC6677", "#44AA99", "#999933", "#AA4499",
    "#88CCEE", "#117733", "#882255", "#DDCC77", "#000000",
)  # fmt: skip


def plain(text: object) -> str:
    """Users' text, safe from Matplotlib's reading of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (6.4, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its panels of `size` inches each."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_matrix(
    axes: Axes, matrix: ArrayLike, rows: Sequence[str], columns: Sequence[str], title: str
) -> None:
    """A heat map of probabilities, shaded on a log scale so that rare moves show."""
    values = np.asarray(matrix, dtype=float)
    axes.imshow(values.clip(min=1e-9), norm=LogNorm(1e-4, 1), cmap="Blues", aspect="auto")
    axes.set_xticks(range(len(columns)), map(plain, columns), rotation=40, ha="right")
    axes.set_yticks(range(len(rows)), map(plain, rows))
    axes.set(title=plain(title), xlabel="to (%)", ylabel="from")
    if len(columns) > 14:
        return
    for (row, column), value in np.ndenumerate(values):
        if value > 0:
            text = f"{100 * value:.2f}" if value >= 5e-5 else "<0.01"
            colour = "white" if value > 0.03 else "black"
            axes.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)


def draw_curves(
    axes: Axes, x: ArrayLike, curves: Mapping[str, ArrayLike], title: str, xlabel: str
) -> None:
    """Labelled lines of probabilities, shown as percentages from zero."""
    lines = [axes.plot(x, curve, linewidth=1.8)[0] for curve in curves.values()]
    axes.legend(lines, map(plain, curves), frameon=False, fontsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 1.2, 2, 2.4, 3, 6, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:.4g}%"))
    axes.set(title=plain(title), xlabel=xlabel)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)
