"""Grids of small plots that are embedded in a page."""

import base64
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rollcast.report.plots import COLOURS, plain

INK, GREY, ALARM = "#1c2330", "#66707f", "#b3261e"
WIDTH = 9.0  # inches
STYLE: dict = {
    "svg.fonttype": "none",
    "svg.hashsalt": "rollcast",  # the same result gives the same page
    "font.family": "sans-serif",
    "font.size": 8.5,
    "text.usetex": False,
    "text.color": INK,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": "#b9c0cb",
    "axes.labelcolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e6e9ee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "ytick.major.size": 0,
    "lines.linewidth": 1.5,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        # The browser sets the text, in whichever font has the letters.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def grid(
    titles: Sequence[str], columns: int, height: float = 1.5, below: float = 0.45
) -> tuple[Figure, list[Axes]]:
    """Panels at fixed places, in inches: a layout engine would double the time."""
    pitch, cell = height + below + 0.35, WIDTH / columns
    total = pitch * math.ceil(len(titles) / columns)
    figure, panels = Figure(figsize=(WIDTH, total)), []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        left, bottom = column * cell + 0.55, total - (row + 1) * pitch + below
        axes = figure.add_axes(
            (left / WIDTH, bottom / total, (cell - 0.75) / WIDTH, height / total)
        )
        axes.set_title(short(title, int(13 * (cell - 0.55))))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(percentages())
        panels.append(axes)
    return figure, panels


def percentages() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def short(text: object, most: int) -> str:
    written = " ".join(str(text).split())
    return plain(written if len(written) <= most else written[: most - 1] + "…")


def label_some(axes: Axes, labels: Sequence[str], most: int) -> None:
    """Name at most `most` of the positions 0, 1, 2 and so on."""
    every = math.ceil(len(labels) / most)
    axes.set_xticks(range(0, len(labels), every), [short(text, 14) for text in labels[::every]])


def address(figure: Figure) -> str:
    """The figure as the source of an <img>, inside which nothing can run or load."""
    drawing = io.StringIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    text = re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "", drawing.getvalue())  # not XML
    return "data:image/svg+xml;base64," + base64.b64encode(text.encode(errors="replace")).decode()
