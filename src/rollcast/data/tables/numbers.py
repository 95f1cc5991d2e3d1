"""Numbers as people write them: 1,234.50, 1.234,50 €, 4.5%, (12)."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.tables.settings import TableSettings
from rollcast.data.tables.text import NULL, Place, as_array, distinct_text, is_blank, is_number
from rollcast.errors import InputError

MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
UNIT = r"(?:(?:US|NT|HK|[ACR])?\p{Sc}|%|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł)"
SPACE = r"[\s\x{a0}\x{202f}\x{2009}]"
GROUP = r"[ '’\x{a0}\x{202f}\x{2009}]"


class Numbers(NamedTuple):
    values: np.ndarray  # float64, NaN for a blank or a word
    words: np.ndarray  # the rows that hold something other than a number or a blank


def is_numeral(text: pa.Array) -> np.ndarray:
    """Which cells are numbers under either decimal mark."""
    bare = _bare(text)
    return ~(np.isnan(_read_with(bare, ".")) & np.isnan(_read_with(bare, ",")))


def scan_numbers(
    values: Any, name: str, settings: TableSettings, place: Place, decimal: str | None
) -> Numbers:
    """`decimal` is the mark that the rest of the file suggests, or None if it leaves that open."""
    values = as_array(values)
    chosen = chosen_mark(settings)
    if is_number(values) or ((chosen or decimal) == "." and pa.types.is_string(values.type)):
        with suppress(pa.ArrowInvalid):
            values[:64].cast(pa.float64(), safe=False)  # a failing cast is slow, so fail early
            numbers = _floats(values)
            return _without_infinities(numbers, np.zeros(len(numbers), bool))
    codes, labels = distinct_text(values)
    bare = _bare(labels)
    point, comma = _read_with(bare, "."), _read_with(bare, ",")
    if chosen:
        numbers = point if chosen == "." else comma
    else:
        mark = _evident_mark(point, comma) or decimal
        unsure = (point < comma) | (point > comma)  # both readings are numbers, and differ
        if mark is None and unsure.any():
            row = int(np.argmax(unsure[codes]))
            raise InputError(
                f"{place(row)}: {name} is {labels[codes[row]].as_py()!r}, which could be "
                f"{point[codes[row]]:g} or {comma[codes[row]]:g}. Name the decimal mark with "
                f"{settings.prefix}decimal=point or {settings.prefix}decimal=comma."
            )
        first, second = (comma, point) if mark == "," else (point, comma)
        numbers = np.where(np.isnan(first), second, first)
    words = np.isnan(numbers) & ~is_blank(labels)
    return _without_infinities(numbers[codes], words[codes])


def suggested_mark(cells: list[str], usual: str | None) -> str | None:
    """The decimal mark that a sample of a file's cells shows, else `usual` unless in doubt."""
    bare = _bare(pc.utf8_trim_whitespace(pa.array(cells, pa.string())))
    point, comma = _read_with(bare, "."), _read_with(bare, ",")
    if mark := _evident_mark(point, comma):
        return mark
    with_comma = pc.match_substring(bare, ",").to_numpy(zero_copy_only=False)
    return None if (with_comma & ~np.isnan(comma)).any() else usual


def chosen_mark(settings: TableSettings) -> str | None:
    if settings.decimal is not None and settings.decimal not in MARKS:
        raise InputError(f"{settings.prefix}decimal={settings.decimal}: choose point or comma.")
    return MARKS.get(settings.decimal or "")


def _evident_mark(point: np.ndarray, comma: np.ndarray) -> str | None:
    only_point = (np.isnan(comma) & ~np.isnan(point)).any()
    only_comma = (np.isnan(point) & ~np.isnan(comma)).any()
    return None if only_point == only_comma else "." if only_point else ","


def _bare(text: pa.Array) -> pa.Array:
    """Without units, and with any minus sign in front."""
    text = pc.replace_substring(text, "−", "-")
    text = pc.replace_substring_regex(text, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")
    text = pc.replace_substring_regex(text, rf"^([-+]?){UNIT}{SPACE}*|{SPACE}*{UNIT}$", r"\1")
    return pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1")


def _read_with(text: pa.Array, mark: str) -> np.ndarray:
    """The values if `mark` is the decimal mark, and NaN where that reading is impossible."""
    other = "," if mark == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(?:(?:,\d\d)*{other}\d{{3}}|{GROUP}\d{{3}})+"
    pattern = rf"^[-+]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"
    text = pc.if_else(pc.match_substring_regex(text, pattern), text, NULL)
    text = pc.replace_substring_regex(text, f"{other}|{GROUP}", "")
    return _floats(pc.replace_substring(text, ",", "."))


def _floats(values: pa.Array) -> np.ndarray:
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _without_infinities(numbers: np.ndarray, words: np.ndarray) -> Numbers:
    rows = np.flatnonzero(words | np.isinf(numbers))
    numbers[rows] = np.nan
    return Numbers(numbers, rows)
