"""How a result shows itself at a prompt or in a notebook."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING, Any, ClassVar

from rollcast.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = MOST_COLUMNS = 12


class Showable:
    """A subclass gives `_glance`: a line on what it is, and its main table."""

    # Plots lie above results in the order of imports, so the package's __init__ supplies this.
    figures_of: ClassVar[Callable[[Showable], dict[str, Any]]]

    def _glance(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        line, table = self._glance()
        return f"<{line}>\n{table.to_string(**_LOOK)}"

    def _repr_html_(self) -> str:
        line, table = self._glance()
        # The class keeps a notebook from setting a label with dollar signs as mathematics.
        body = f"<p><b>{escape(line)}</b></p>{table.to_html(**_LOOK)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def plot(self, name: str | None = None) -> Any:
        """Draw the result.

        Args:
            name: One of the plots that docs/python.md lists. Without it, the main one.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = rollcast.inspect(book.loans).plot("vintages")
            >>> figure.savefig("vintages.png")
        """
        figures = Showable.figures_of(self)
        if not figures:
            raise InputError("This result has nothing to plot.")
        if name is not None and name not in figures:
            raise InputError(f"There is no plot {name!r} here. Choose from {', '.join(figures)}.")
        return figures[name or next(iter(figures))]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.5f}".rstrip("0").rstrip(".")


_LOOK: dict[str, Any] = {
    "max_rows": MOST_ROWS,
    "max_cols": MOST_COLUMNS,
    "float_format": _number,
    "na_rep": "",
}
