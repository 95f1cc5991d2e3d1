"""Telling totals, row counts and closing lines from the rows of the table above them."""

import re
from collections.abc import Sequence

import pyarrow as pa

from rollcast.data.tables.dates import looks_like_date
from rollcast.data.tables.numbers import is_numeral
from rollcast.data.tables.text import BLANK_WORDS, as_text

TAIL_ROWS = 30  # the most footer lines, with enough rows above them to compare with
REMARK_CELLS = 4  # into which its commas may split a closing line
LABEL_LENGTH = 60  # no label of a total is longer
_COUNTED = r"(rows?|records?|loans?|accounts?|lines?)"
TOTAL = re.compile(
    rf"\W*((grand|sub|overall|portfolio|report|book)\W?)?"
    rf"(total[se]?|sum|summe|gesamt(summe|ergebnis)?|totaal|average|mean|count|trailer|trl"
    rf"|{_COUNTED} count|(number|no\.?) of {_COUNTED}|[\d,.]+ {_COUNTED})"
    rf"(\W+(of|for|all|general|général|portfolio|book|balances?|amounts?|{_COUNTED}|\d+))*\W*",
    re.IGNORECASE,
)
CLOSING = re.compile(
    r"[*#=-]{2}|\W*(end|eof|generated|printed|exported|created|run|report|page|source|notes?"
    r"|confidential|totals?)(:|\s|$)",
    re.IGNORECASE,
)


def may_be_footer(row: Sequence[str], width: int) -> bool:
    """Whether a row with too few fields is no record that was cut short."""
    if not (cells := _filled(row)):
        return False
    is_count = len(cells) == 1 and cells[0].isdecimal()
    return is_count or _is_total(cells) or _is_remark(cells, width)


def count_footers(data: pa.Table, rows_before: int) -> int:
    """How many of the last rows are no records. `rows_before` are those of earlier batches."""
    tail = (column[-TAIL_ROWS:] for column in data.columns)
    columns = [(c if c.type == pa.string() else as_text(c)).to_pylist() for c in tail]
    rows = [[(cell or "").strip() for cell in row] for row in zip(*columns, strict=True)]
    count = 0
    while rows and _is_footer(rows.pop(), rows, rows_before + len(data) - count - 1):
        count += 1
    return count


def _is_footer(row: list[str], above: list[list[str]], records: int) -> bool:
    cells = _filled(row)
    if not cells:
        return False
    if _is_remark(cells, len(row)):
        return True
    if len(cells) == 1 and cells[0].isdecimal() and abs(int(cells[0]) - records) <= 2:
        return True  # a count, with or without header and trailer
    labels = list(filter(_is_label, cells))
    if not labels and row.count("") < 2:
        return False
    plain = [earlier for earlier in above if not (labels and any(map(_is_label, earlier)))]
    always = [at for at in range(len(row)) if plain and all(earlier[at] for earlier in plain)]
    empty = [at for at in always if not row[at]]
    if not labels:  # bare sums leave the first column empty, and another that every record fills
        return len(empty) > 1 and empty[0] == always[0] and _are_figures(cells)
    # A full row may be that of a borrower or a grade so called.
    is_new = labels[0] == cells[0] and not any(cells[0] in earlier for earlier in above)
    return _is_total(cells) and (is_new or bool(empty))


def _filled(row: Sequence[str]) -> list[str]:
    cells = (cell.strip() for cell in row)
    return [cell for cell in cells if cell and cell.lower() not in BLANK_WORDS]


def _is_label(cell: str) -> bool:
    return len(cell) < LABEL_LENGTH and TOTAL.fullmatch(cell) is not None


def _are_figures(cells: list[str]) -> bool:
    return bool(is_numeral(pa.array(cells, pa.string())).all())


def _is_total(cells: list[str]) -> bool:
    """A label, beside nothing that only a loan has, such as a status."""
    others = [cell for cell in cells if not _is_label(cell)]
    rest = [cell for cell in others if cell.lower() != "all" and not looks_like_date(cell)]
    return len(others) < len(cells) and _are_figures(rest)


def _is_remark(cells: list[str], width: int) -> bool:
    """A sentence alone on its line, or a few cells that begin as closing lines do."""
    if CLOSING.match(cells[0]):
        return len(cells) <= min(max(width / 2, 2), width - 1, REMARK_CELLS)
    return len(cells) == 1 < width and re.search(r"[^\W\d]{2}.*\s", cells[0][:200]) is not None
