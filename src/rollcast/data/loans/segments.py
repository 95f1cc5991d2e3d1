"""Cutting a book into segments by one of its columns, by state or by vintage."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Category, Panel
from rollcast.data.tables import column_key, listing
from rollcast.errors import InputError, did_you_mean

STATE, VINTAGE = "state", "vintage"
BLANK, OTHER = "(blank)", "(other)"
MOST_VALUES = 60  # of whole numbers that are each a segment, as terms or years are
MOST_FRACTIONS = 10


class Grouping(NamedTuple):
    name: str
    labels: list[str]
    codes: Callable[[Panel, np.ndarray], np.ndarray]  # for rows of any part of the panel


def segment_name(panel: Panel, given: str, setting: str) -> str:
    """A column of the tape comes before a state or a vintage that is worked out."""
    if column := panel.find(given):
        return column
    if column_key(given) == VINTAGE and "age" not in panel.numeric:
        raise InputError(
            f"{setting}: {panel.source} has no vintage, and no age or origination date to tell it."
        )
    if column_key(given) in (STATE, VINTAGE):
        return column_key(given)
    known = [*panel.numeric, *panel.categorical, STATE]
    if "age" in panel.numeric:
        known.append(VINTAGE)
    hint = did_you_mean(given, known) or f"It has {listing(known, 40)}."
    raise InputError(f"{setting}: {panel.source} has no column {given!r} to group loans by. {hint}")


def values_at(panel: Panel, name: str, rows: np.ndarray) -> np.ndarray | Category:
    """The vintage is the year of origination. Numbered periods count years from period 0."""
    if name in panel.categorical:
        return Category(panel.categorical[name].codes[rows], panel.categorical[name].labels)
    if name in panel.numeric:
        return panel.numeric[name][rows]
    if name == STATE:
        return Category(panel.state[rows], panel.space.names)
    return (panel.month[rows] - panel.numbers("age", rows).clip(min=0).round()) // 12


def grouping(panel: Panel, rows: np.ndarray, name: str, most: int | None = None) -> Grouping:
    """By label, by value where `rows` have few, and else by fifths. Beyond the `most` labels with
    the most rows, the rest are pooled.
    """
    values = values_at(panel, name, rows)
    if isinstance(values, Category):
        return _by_date(name, values) if are_dates(values.labels) else _by_label(name, values, most)
    known = values[np.isfinite(values)]
    distinct = np.sort(pd.unique(known))
    if not len(known):
        return banded(name, known, [OTHER])
    if len(distinct) <= (MOST_FRACTIONS if (distinct % 1).any() else MOST_VALUES):
        return banded(name, distinct[:-1], [shown(value, "") for value in distinct])
    edges = np.unique(np.quantile(known, [0.2, 0.4, 0.6, 0.8], method="lower"))
    ends = [shown(edge) for edge in edges]
    between = [f"over {low} to {high}" for low, high in pairwise(ends)]
    return banded(name, edges, [f"up to {ends[0]}", *between, f"over {ends[-1]}"])


def banded(name: str, edges: np.ndarray, labels: list[str]) -> Grouping:
    """Each band includes its upper edge."""

    def codes(part: Panel, rows: np.ndarray) -> np.ndarray:
        values = np.asarray(values_at(part, name, rows))
        return np.where(np.isnan(values), len(labels), np.searchsorted(edges, values))

    return Grouping(name, [*labels, BLANK], codes)


def shown(value: float, thousands: str = ",") -> str:
    return f"{value:{thousands}.{15 if float(value).is_integer() else 7}g}"


def are_dates(labels: Sequence[str]) -> bool:
    """Of the kind that sorts as text."""
    return bool(labels) and all(re.match(r"\d{4}-\d\d\b", label) for label in labels)


def _by_date(name: str, column: Category) -> Grouping:
    """By month, or by year if the months are many."""
    width = 7 if len({label[:7] for label in column.labels}) <= MOST_VALUES else 4
    labels, codes = np.unique([label[:width] for label in column.labels], return_inverse=True)
    return _recoded(name, [*labels.tolist(), BLANK], np.append(codes, len(labels)))


def _by_label(name: str, column: Category, most: int | None) -> Grouping:
    counts = np.bincount(column.codes + 1, minlength=len(column.labels) + 1)[1:]
    kept = np.sort(np.argsort(-counts, kind="stable")[:most])
    lookup = np.append(np.full(len(column.labels), len(kept)), len(kept) + 1)
    lookup[kept] = np.arange(len(kept))
    return _recoded(name, [*(column.labels[code] for code in kept), OTHER, BLANK], lookup)


def _recoded(name: str, labels: list[str], lookup: np.ndarray) -> Grouping:
    """`lookup` gives the segment of each of the column's codes, and last that of a blank."""
    return Grouping(name, labels, lambda part, rows: lookup[values_at(part, name, rows)[0]])
