"""Scaling and vocabularies of a book's columns, fitted on training rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from rollcast.data.loans.panel import UNKNOWN, Category, Panel
from rollcast.data.loans.read_options import typical_size
from rollcast.data.loans.settings import CONTRACT

# These move with the calendar, so their past values tell nothing more.
CLOCKS = ("age", "remaining_term")
QUANTILES = 48
CHANGING_SHARE = 0.002  # of rows that differ from the row before, for a column to count as changing
ZERO_SHARE = 0.01  # of rows, from which zeros get a flag
LEAST_SHARE = 0.02  # of the typical balance, from which a column is taken for an amount of money
MIN_LABEL_LOANS = 5
MAX_LABELS = 255


@dataclass(frozen=True)
class Ranks:
    """A piecewise-linear empirical distribution function. Ties take their middle rank."""

    knots: list[float]
    ranks: list[float]

    @classmethod
    def fit(cls, values: np.ndarray) -> Self:
        ordered = np.sort(values[np.isfinite(values)])
        if not len(ordered):
            return cls([0.0], [0.5])
        knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, QUANTILES + 1).astype(int)])
        middle = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")
        return cls(knots.tolist(), (middle / (2 * len(ordered))).tolist())


def _share(amount: Tensor, other: Tensor) -> Tensor:
    """A ratio that stays finite where `other` is zero."""
    total = amount.abs() + other.abs()
    return amount / torch.where(total > 0, total, torch.inf)


# Ways of looking at a column, from its value, its value a row earlier, and the balance.
VIEWS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "value": lambda now, before, balance: now,
    "growth": lambda now, before, balance: _share(now - before, before),
    "change": lambda now, before, balance: now - before,
    "share": lambda now, before, balance: _share(now, balance),
    "excess": lambda now, before, balance: now - balance,
}


@dataclass(frozen=True)
class NumericFeature:
    name: str
    views: dict[str, Ranks]
    changing: bool
    has_blanks: bool
    has_zeros: bool  # so many that zero is a case of its own, as a missed payment is

    @property
    def low(self) -> float:
        return self.views["value"].knots[0]

    @property
    def high(self) -> float:
        return self.views["value"].knots[-1]


def _values_at(panel: Panel, name: str, rows: np.ndarray) -> np.ndarray:
    """NaN where `rows` is negative, which stands for a row before the loan's first."""
    return np.where(rows < 0, np.nan, panel.numbers(name, rows))


@dataclass(frozen=True)
class TextFeature:
    name: str
    labels: list[str]
    changing: bool

    @property
    def size(self) -> int:
        return len(self.labels) + 2

    def lookup(self, column: Category) -> np.ndarray:
        """By the column's code: 0 for a rare or unseen label, 1 for a blank, 2 on for the rest."""
        known = {label: code for code, label in enumerate(self.labels, start=2)}
        return np.array([known.get(label, 0) for label in column.labels] + [1])


@dataclass(frozen=True)
class FittedColumns:
    numeric: list[NumericFeature]
    text: list[TextFeature]

    @classmethod
    def fit(cls, panel: Panel, rows: np.ndarray) -> Self:
        """Columns that are blank throughout `rows` are left out."""
        loans = panel.loan_of(rows)
        before = np.where(rows > panel.offsets[loans], rows - 1, -1)
        numeric = [_fit_numeric(name, panel, rows, before) for name in filled_columns(panel, rows)]
        text = [
            _fit_text(name, column, rows, before, loans)
            for name, column in sorted(panel.categorical.items())
        ]
        return cls(numeric, [column for column in text if column.labels])

    @property
    def names(self) -> list[str]:
        return [*(column.name for column in self.numeric), *(column.name for column in self.text)]

    def has(self, name: str) -> bool:
        return any(column.name == name for column in self.numeric)


def filled_columns(panel: Panel, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The numeric columns that are not blank throughout `rows`, sorted by name."""
    return {name: v for name, v in sorted(panel.numeric.items()) if np.isfinite(v[rows]).any()}


def _fit_numeric(name: str, panel: Panel, rows: np.ndarray, before: np.ndarray) -> NumericFeature:
    now, earlier = _values_at(panel, name, rows), _values_at(panel, name, before)
    changing = name not in CLOCKS and bool((np.abs(now - earlier) > 0).mean() > CHANGING_SHARE)
    # A payment is set against the balance before it, and a limit against today's.
    balance = _values_at(panel, "balance", before if changing else rows)
    seen = tuple(map(torch.from_numpy, (now, earlier, balance)))
    views = ["value"]
    if changing:
        views += ["growth", "change"]
    if name not in CONTRACT and typical_size(now) > LEAST_SHARE * typical_size(balance) > 0:
        views += ["share", "excess"]
    ranks = {view: Ranks.fit(VIEWS[view](*seen).numpy()) for view in views}
    has_zeros = name not in CLOCKS and bool((now == 0).mean() > ZERO_SHARE)
    return NumericFeature(name, ranks, changing, bool(np.isnan(now).any()), has_zeros)


def _fit_text(
    name: str, column: Category, rows: np.ndarray, before: np.ndarray, loans: np.ndarray
) -> TextFeature:
    differs = (column.codes[rows] != column.codes[before]) & (before >= 0)
    labels = common_labels(column, rows, loans, MAX_LABELS)
    return TextFeature(name, labels, changing=bool(differs.mean() > CHANGING_SHARE))


def common_labels(column: Category, rows: np.ndarray, loans: np.ndarray, most: int) -> list[str]:
    """Loans, not rows, are counted: a label that few loans bear would only identify them."""
    codes, size = column.codes[rows].astype(np.int64), max(len(column.labels), 1)
    pairs = np.unique((loans * size + codes)[codes != UNKNOWN])
    bearers = np.bincount(pairs % size, minlength=size)
    common = np.argsort(-bearers, kind="stable")[:most]
    return sorted(column.labels[code] for code in common if bearers[code] >= MIN_LABEL_LOANS)
