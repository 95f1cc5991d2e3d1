"""What reports are made of. Blocks hold plain text and numbers, and never markup.

The block for a table is in tables.py.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, Literal

from rollcast.report.formats import TEXT, Format


class Output(Flag):
    PAGE = auto()
    WORKBOOK = auto()
    TERMINAL = auto()


PAGE, WORKBOOK, TERMINAL = Output
EVERYWHERE = PAGE | WORKBOOK | TERMINAL
Style = Literal["plain", "heading", "aside", "item", "banner", "accepted", "finding"]


@dataclass(kw_only=True)
class Block:
    to: Output = PAGE  # the outputs that show it


@dataclass
class Title(Block):
    """Opens a report, on the page and in the terminal. `scope` says what it covers."""

    text: str
    scope: str
    simulated: str | None  # the loans that are simulated, if any
    verdict: list[str]  # sentences, of which the first leads
    figures: list[tuple[str, str, str]]  # label, value and remark


@dataclass
class Section(Block):
    """Begins a section: on the page, and in the workbook on `sheet`."""

    anchor: str
    title: str
    link: str = ""  # its name in the page's contents, if not the anchor
    sheet: str = "Summary"


@dataclass
class Text(Block):
    text: str
    style: Style = "plain"
    label: str = ""  # leads the text
    tag: str = ""  # on a page, a warning's code or a finding's status

    @property
    def labelled(self) -> str:
        return f"{self.label}: {self.text}" if self.label else self.text


@dataclass
class Entry(Block):
    """A labelled value, on a line of its own."""

    label: str
    value: Any
    format: Format = TEXT


@dataclass
class Plot(Block):
    name: str  # among the report's charts. A plot that was not drawn is left out
    description: str  # for those who cannot see it


Blocks = Iterator[Block]


def aside(text: str) -> Text:
    """Small print that says how to read a section."""
    return Text(text, "aside")
