"""What the HTML reports share. Jinja escapes every value, and the pages run no script."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from rollcast.outputs import percent


class Chart(NamedTuple):
    """A Matplotlib figure, and its legend as (label, colour, line or dot or cross)."""

    figure: Any
    legend: list[tuple[str, str, str]]

    @property
    def address(self) -> str:
        from rollcast.report.plots import address

        return address(self.figure)


def count(value: float) -> str:
    return decimals(0)(value)


def decimals(places: int, sign: str = "") -> Callable[[float], str]:
    return lambda value: "" if pd.isna(value) else f"{value:{sign}z,.{places}f}"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else decimals(3)(value)


def records(table: pd.DataFrame | None) -> list[dict[str, Any]]:
    return [] if table is None else table.to_dict("records")


def write_page(folder: Path, template: str, content: Mapping[str, Any]) -> None:
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("rollcast.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {
        "percent": percent,
        "whole": count,
        "plain_number": lambda value: count(value) if abs(value) >= 1e4 else f"{value:.5g}",
        "p_value": p_value,
        "records": records,
        "fixed": lambda value, places, sign="": decimals(places, sign)(value),
    }
    text = pages.get_template(template).render(content, version=version("rollcast"))
    (folder / "report.html").write_text(text, encoding="utf-8", errors="replace")
