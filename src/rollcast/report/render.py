"""Any report's blocks as a page, or as text for the terminal. workbook.py makes sheets of them."""

import textwrap
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.report.blocks import PAGE, TERMINAL, Block, Entry, Section, Text, Title
from rollcast.report.formats import BAR
from rollcast.report.tables import ReportTable


def write_page(blocks: Iterable[Block], charts: Mapping[str, Any], folder: Path) -> None:
    """report.html, with Matplotlib `charts`. Jinja escapes every value, and no script runs."""
    import jinja2

    from rollcast.report.plots import data_url

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rollcast.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(PAGE=PAGE, BAR=BAR, data_url=data_url, version=version("rollcast"))
    shown = [(type(block).__name__, block) for block in blocks if PAGE in block.to]
    page = templates.get_template("page.html").render(blocks=shown, charts=charts)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def terminal_text(blocks: Iterable[Block]) -> str:
    """A section's title is printed above its first table."""
    lines, title = [], []
    for block in blocks:
        match block:
            case Title():
                kind = " (simulated data)" if block.simulated else ""
                lines += [block.text + kind, block.scope, *block.verdict]
                for label, value, remark in block.figures:
                    lines.append(f"  {label}: {value} ({remark})".removesuffix(" ()"))
            case Section():
                title = [f"{block.title}:"]
            case _ if TERMINAL not in block.to:
                continue
            case Text():
                lines.append(block.labelled)
            case Entry():
                lines.append(f"{block.label}: {block.format.write(block.value)}")
            case ReportTable():
                columns = block.columns_for(TERMINAL)
                cells = [list(map(_on_one_line, column.texts)) for column in columns]
                headings = [column.heading for column in columns[block.labels :]]
                table = pd.DataFrame(cells[block.labels :], headings, cells[: block.labels])
                lines += [*title, indented(table.T)]
                title = []
    return "\n".join(lines)


def indented(table: pd.DataFrame) -> str:
    return textwrap.indent(table.to_string(index_names=False), "  ")


def _on_one_line(cell: str) -> str:
    first, *remarks = cell.split("\n")
    return f"{first} ({'; '.join(remarks)})" if remarks else first
