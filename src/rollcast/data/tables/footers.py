"""Telling totals, row counts and closing lines from the rows of the table above them."""

import re
from collections.abc import Sequence

import pyarrow as pa

from rollcast.data.tables.dates import looks_like_date
from rollcast.data.tables.numbers import is_numeral
from rollcast.data.tables.text import BLANK_WORDS, as_text

TAIL_ROWS = 30  # the most footer lines, with enough rows above them to compare with
REMARK_CELLS = 4  # into which its commas may split a closing line
_COUNTED = r"(rows?|records?|loans?|accounts?|lines?)"
TOTAL = re.compile(
    rf"\W*((grand|sub|overall|portfolio|report|book)\W?)?"
    rf"(total[se]?|sum|summe|gesamt(summe|ergebnis)?|totaal|average|mean|count|trailer|trl"
    rf"|{_COUNTED} count|(number|no\.?) of {_COUNTED}|[\d,.]+ {_COUNTED})"
    rf"(\W+(of|for|all|general|général|portfolio|book|balances?|amounts?|{_COUNTED}|[\d,.]+))*\W*",
    re.IGNORECASE,
)
CLOSING = re.compile(
    r"[*#=-]{2}|\W*(end|eof|generated|printed|exported|created|run|report|page|source|notes?"
    r"|confidential|totals?)(:|\s|$)",
    re.IGNORECASE,
)


def may_be_footer(row: Sequence[str], width: int) -> bool:
    """Whether a row with too few fields is no record that was cut short."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return _is_total(cells) or _is_remark(cells, width) or (not cells[1:] and cells[0].isdecimal())


def count_footers(data: pa.Table, rows_before: int) -> int:
    """How many of the last rows are no records. `rows_before` are those of earlier batches."""
    tail = data[-TAIL_ROWS:]
    columns = [as_text(column).to_pylist() for column in tail.columns]
    rows = [[cell or "" for cell in row] for row in zip(*columns, strict=True)]
    count = 0
    while rows and _is_footer(rows.pop(), rows, rows_before + len(data) - count - 1):
        count += 1
    return count


def _is_footer(row: list[str], above: list[list[str]], records: int) -> bool:
    cells = [cell for cell in row if cell and cell.lower() not in BLANK_WORDS]
    if not cells:
        return False
    column = row.index(cells[0])
    if _is_total(cells):  # unless it is the name of a borrower or segment, with rows of its own
        return not any(earlier[column] == cells[0] for earlier in above)
    if _is_remark(cells, len(row)):
        return True
    if len(cells) == 1 and cells[0].isdecimal() and abs(int(cells[0]) - records) <= 2:
        return True  # a count, with or without header and trailer
    # Sums without a label leave the first column empty, and another that every record fills.
    always = [at for at in range(len(row)) if above and all(earlier[at] for earlier in above)]
    empty = [at for at in always if not row[at]]
    return len(empty) > 1 and empty[0] == always[0] and bool(is_numeral(pa.array(cells)).all())


def _is_total(cells: list[str]) -> bool:
    """A label, followed by nothing that only a loan has, such as a status."""
    if not TOTAL.fullmatch(cells[0][:200]):
        return False
    words = [
        c for c, is_number in zip(cells, is_numeral(pa.array(cells)), strict=True) if not is_number
    ]
    return all(
        TOTAL.fullmatch(word[:200])
        or looks_like_date(word)
        or word.lower() in ("all", *BLANK_WORDS)
        for word in words
    )


def _is_remark(cells: list[str], width: int) -> bool:
    """A sentence alone on its line, or a few cells that begin as closing lines do."""
    if CLOSING.match(cells[0]):
        return len(cells) <= min(max(width / 2, 2), width - 1, REMARK_CELLS)
    return len(cells) == 1 < width and re.search(r"[^\W\d]{2}.*\s", cells[0][:200]) is not None
