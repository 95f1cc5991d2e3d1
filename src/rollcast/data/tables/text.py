"""Cells and column names as text."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

Place = Callable[[int], str]  # names a row in messages, as in "loans.csv, line 7"

BLANK_WORDS = ("na", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "\\n", ".", "-")
NULL = pa.scalar(None, pa.string())


def column_key(name: object) -> str:
    """A name without its case, spaces and punctuation: `Loan ID` matches `loan_id`."""
    return re.sub(r"[\W_]+", "", str(name).casefold()) or str(name)


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few of `names`, for a message."""
    shown = [str(name)[:40] for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def as_array(values: Any) -> pa.Array:
    """One plain Arrow array from an Arrow, pandas, NumPy or Python sequence."""
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        series = pd.Series(values)
        try:
            values = pa.array(series, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            values = pa.array(series.astype("string"))
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_duration(values.type):
        return pa.array(values.to_pandas() / pd.Timedelta(days=1))
    if pa.types.is_binary(values.type) or pa.types.is_fixed_size_binary(values.type):
        try:
            return values.cast(pa.binary()).cast(pa.string())
        except pa.ArrowInvalid:
            return pa.array([cell.hex() if cell else None for cell in values.to_pylist()])
    if getattr(values.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        return pa.array(values.to_pandas().astype("string"), pa.string())
    if isinstance(values.type, pa.BaseExtensionType) or pa.types.is_nested(values.type):
        return pa.array([None if cell is None else str(cell) for cell in values.to_pylist()])
    return values


def is_number(values: pa.Array) -> bool:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(kind(values.type) for kind in kinds)


def as_text(values: Any) -> pa.Array:
    """Trimmed strings, with null for an empty cell. `NA` and `007` stay as they are."""
    values = as_array(values)
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
        whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))
        digits = pc.if_else(whole, values, None).cast(pa.int64()).cast(pa.string())
        return pc.coalesce(digits, values.cast(pa.string()))
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    if pc.any(pc.starts_with(text, "'")).as_py():
        # The apostrophe that keeps a spreadsheet from running text as a formula.
        text = pc.replace_substring_regex(text, r"^'([-=+@\t\r])", r"\1")
    if pc.any(pc.starts_with(text, '="')).as_py():
        # How exports keep the zeros of 007 from a spreadsheet.
        text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
    empty = pc.equal(text, "")
    return pc.if_else(empty, NULL, text) if pc.any(empty).as_py() else text


def distinct_text(values: Any) -> tuple[np.ndarray, pa.Array]:
    """Codes and labels with labels[codes] = as_text(values), so work is done once per value."""
    if isinstance(values, pa.ChunkedArray) and values.num_chunks == 1:
        values = values.chunk(0)
    if isinstance(values, pa.DictionaryArray):  # numbers are quicker to tell apart than text
        encoded = pc.dictionary_encode(values.indices, null_encoding="encode")
        return encoded.indices.to_numpy(), as_text(values.dictionary.take(encoded.dictionary))
    values = as_array(values)
    if pa.types.is_null(values.type) or pa.types.is_float16(values.type):
        values = as_text(values)
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    return encoded.indices.to_numpy(), as_text(encoded.dictionary)


def is_blank(text: pa.Array) -> np.ndarray:
    """Which cells are empty, or hold a word that stands for a missing value."""
    words = pc.is_in(pc.utf8_lower(text), pa.array(BLANK_WORDS))
    return pc.or_(words, text.is_null()).to_numpy(zero_copy_only=False)


def is_among(name: str, names: Iterable[str]) -> bool:
    """Whether `name` is listed, whatever its case and spacing."""
    return column_key(name) in map(column_key, names)


def labelled(labels: Sequence[str], codes: np.ndarray) -> pa.Array:
    """The label of each code, and null for a negative one."""
    return pa.array(labels, pa.string()).take(pa.array(codes, mask=codes < 0))
