"""The settings that settle an ambiguous file, and the limits on any file."""

from dataclasses import dataclass
from typing import ClassVar

MAX_COLUMNS = 2_000
MAX_LINE_BYTES = 1 << 20
MAX_UNPACKED_RATIO = 200  # loan files pack about twenty to one
FREE_UNPACKED_BYTES = 256 << 20  # below this, any ratio is accepted


@dataclass
class TableSettings:
    """Each is worked out from the file when left as None."""

    # How messages spell these settings: "data." gives data.decimal. Subclasses override it.
    prefix: ClassVar[str] = ""
    # A lender's export may end in totals, repeat a heading, or have a sheet a month.
    is_tape: ClassVar[bool] = False

    encoding: str | None = None  # of a text file, such as cp1250; None detects it
    delimiter: str | None = None  # one character, or comma, semicolon, tab or pipe
    decimal: str | None = None  # the decimal mark: point or comma
    date_format: str | None = None  # strptime codes such as %d/%m/%Y, or excel, or number
    sheet: str | None = None  # the sheet to read, in an xlsx workbook
