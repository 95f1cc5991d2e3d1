"""The one look of every plot, as a PNG file or inside a page."""

import base64
import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

# Paul Tol's muted scheme and black, which colour-blind readers can tell apart.
COLOURS = (
    "#332288", "#CC6677", "#44AA99", "#999933", "#AA4499",
    "#88CCEE", "#117733", "#882255", "#DDCC77", "#000000",
)  # fmt: skip
# His high-contrast scheme, from the mildest scenario to the worst.
MILD, MIDDLING, SEVERE = "#004488", "#DDAA33", "#BB5566"
INK, GREY, ALARM = "#1c2330", "#66707f", "#b3261e"
WIDTH = 9.0  # inches, of a plot in a page
TOO_FEW = 0.05  # of the largest count. Rates among fewer are noise, and must not set the scale
UNITS = (1e9, "bn"), (1e6, "m"), (1e3, "k"), (1, "")
LEGEND_ROW = 0.22  # inches
LEGEND_WIDTH, MARK_WIDTH = 132, 9  # characters
STYLE: dict = {
    "svg.fonttype": "none",
    "svg.hashsalt": "rollcast",  # the same result gives the same page
    "font.family": "sans-serif",
    "font.size": 8.5,
    "text.usetex": False,
    "text.color": INK,
    "legend.frameon": False,
    "axes.prop_cycle": cycler(color=COLOURS),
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
styled = partial(mpl.rc_context, STYLE)  # every figure is drawn inside it: a block or a decorator


class InlineFigure(Figure):
    """A notebook shows it, even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", metadata={"Software": None})
        return picture.getvalue()


def percentages() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")


def plain_number(value: float, _: object) -> str:
    """A tick's label, with k, m or bn for large amounts."""
    size, unit = next(pair for pair in UNITS if abs(value) >= pair[0] or not pair[1])
    return f"{value / size:z.6g}{unit}"


def short(text: object, most: int) -> str:
    written = " ".join(str(text).split())
    return plain(written if len(written) <= most else written[: most - 1] + "…")


def label_some(axes: Axes, labels: Sequence[str], most: int) -> None:
    """Name at most `most` of the positions 0, 1, 2 and so on."""
    every = math.ceil(len(labels) / most)
    axes.set_xticks(range(0, len(labels), every), [short(text, 14) for text in labels[::every]])


def months_axis(axes: Axes, label: str = "months ahead") -> None:
    """Both axes start from zero, and the ticks favour whole years."""
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 1.2, 2.4, 3, 6, 10]))
    axes.set(xlabel=label, xlim=(0, None), ylim=(0, None))


def colours(count: int) -> list[str]:
    """A rainbow takes over where the scheme runs out."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [to_hex(shade) for shade in mpl.colormaps["turbo"](np.linspace(0, 1, count))]


def severity_colours(mildest_first: Sequence[str]) -> dict[str, str]:
    ramp = LinearSegmentedColormap.from_list("severity", [MILD, MIDDLING, SEVERE], N=255)
    shades = ramp(np.linspace(0, 1, len(mildest_first)))
    return dict(zip(mildest_first, map(to_hex, shades), strict=True))


def plain(text: object) -> str:
    """Users' text, safe from Matplotlib's reading of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def new_figure(
    columns: int = 1, rows: int = 1, size: tuple[float, float] = (6.4, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display, and its panels of `size` inches each."""
    figure = InlineFigure(
        figsize=(size[0] * columns, size[1] * rows), dpi=130, layout="constrained"
    )
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_matrix(
    axes: Axes, matrix: ArrayLike, rows: Sequence[str], columns: Sequence[str], title: str
) -> None:
    """A heat map of probabilities, shaded on a log scale so that rare transitions show."""
    values = np.asarray(matrix, dtype=float)
    axes.imshow(values.clip(min=1e-9), norm=LogNorm(1e-4, 1), cmap="Blues", aspect="auto")
    axes.set_xticks(range(len(columns)), map(plain, columns), rotation=40, ha="right")
    axes.set_yticks(range(len(rows)), map(plain, rows))
    axes.set(title=plain(title), xlabel="to (%)", ylabel="from")
    axes.grid(False)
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
    lines = [axes.plot(x, curve)[0] for curve in curves.values()]
    axes.legend(lines, map(plain, curves))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 1.2, 2, 2.4, 3, 6, 10]))
    axes.yaxis.set_major_formatter(percentages())
    axes.set(title=plain(title), xlabel=xlabel)
    axes.set_ylim(bottom=0)


def key(name: object, shade: str, marker: str = "") -> Line2D:
    """An entry of a legend: a line, or else the marker."""
    label = short(name, 60)
    return Line2D([], [], color=shade, marker=marker, linestyle="" if marker else "-", label=label)


def keys_of(shades: Mapping[str, str]) -> list[Line2D]:
    return [key(name, shade) for name, shade in shades.items()]


def grid(
    titles: Sequence[str], columns: int, keys: Sequence[Line2D], height: float, below: float = 0.45
) -> tuple[Figure, list[Axes]]:
    """Panels under a legend, at fixed places in inches: a layout engine would double the time."""
    labels = [str(entry.get_label()) for entry in keys]
    keys_across = LEGEND_WIDTH // (MARK_WIDTH + max(map(len, labels), default=0))
    pitch, cell = height + below + 0.35, WIDTH / columns
    top = pitch * math.ceil(len(titles) / columns)
    total = top + LEGEND_ROW * math.ceil(len(keys) / keys_across)
    figure, panels = InlineFigure(figsize=(WIDTH, total), dpi=110), []
    if keys:
        figure.legend(keys, labels, loc="upper left", ncols=keys_across)
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        left, bottom = column * cell + 0.55, top - (row + 1) * pitch + below
        axes = figure.add_axes(
            (left / WIDTH, bottom / total, (cell - 0.75) / WIDTH, height / total)
        )
        axes.set_title(short(title, int(13 * (cell - 0.55))))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(percentages())
        panels.append(axes)
    return figure, panels


@styled()
def data_url(figure: Figure) -> str:
    """The figure as the source of an <img>, inside which nothing can run or load."""
    drawing = io.StringIO()
    with warnings.catch_warnings():  # the browser sets the text, in a font that has the letters
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", metadata={"Date": None, "Creator": None})
    text = re.sub(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]", "", drawing.getvalue())  # not XML
    return "data:image/svg+xml;base64," + base64.b64encode(text.encode(errors="replace")).decode()
