"""Scaling and vocabularies of a book's columns, fitted on training rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rollcast.data.panel import UNKNOWN, Category, Panel

# These tick with the calendar, so their past tells nothing that the origin does not.
CLOCKS = ("age", "remaining_term")
QUANTILES = 48
MIN_LABEL_LOANS = 5
MAX_LABELS = 255


@dataclass(frozen=True)
class Ranks:
    """A piecewise-linear empirical distribution function. Ties take their middle rank."""

    knots: list[float]
    ranks: list[float]

    @classmethod
    def fit(cls, values: np.ndarray) -> Ranks:
        ordered = np.sort(values[np.isfinite(values)])
        if not len(ordered):
            return cls([0.0], [0.5])
        knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, QUANTILES + 1).astype(int)])
        middle = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, side="right")
        return cls(knots.tolist(), (middle / (2 * len(ordered))).tolist())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, np.interp(values, self.knots, self.ranks))


@dataclass(frozen=True)
class NumericColumn:
    name: str
    ranks: Ranks
    unit: float  # where the compression turns from linear to logarithmic
    centre: float
    spread: float
    has_blanks: bool
    change: Ranks | None  # of the change since the row before; None for a static column

    @property
    def low(self) -> float:
        return self.ranks.knots[0]

    @property
    def high(self) -> float:
        return self.ranks.knots[-1]

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Standardised on a log-like scale, on which a ratio of amounts is a difference."""
        compressed = np.arcsinh(values.clip(self.low, self.high) / self.unit)
        return (compressed - self.centre) / self.spread

    def changed(self, now: np.ndarray, before: np.ndarray) -> np.ndarray:
        return _relative_change(now, before, self.unit)


@dataclass(frozen=True)
class TextColumn:
    name: str
    labels: list[str]
    changing: bool

    @property
    def size(self) -> int:
        return len(self.labels) + 2

    def codes(self, column: Category, rows: np.ndarray) -> np.ndarray:
        """0 for a rare or unseen label, 1 for a blank, and 2 onwards for the known labels."""
        known = {label: code for code, label in enumerate(self.labels, start=2)}
        lookup = np.array([known.get(label, 0) for label in column.labels] + [1])
        return lookup[column.codes[rows]]


@dataclass(frozen=True)
class Columns:
    numeric: list[NumericColumn]
    text: list[TextColumn]

    @classmethod
    def fit(cls, panel: Panel, rows: np.ndarray) -> Columns:
        """Columns that are blank throughout `rows` are left out."""
        loans = panel.loan_of(rows)
        before = np.maximum(rows - 1, panel.offsets[loans])
        numeric = [
            _fit_numeric(name, values[rows].astype(float), values[before], rows > before)
            for name, values in sorted(panel.numeric.items())
            if np.isfinite(values[rows]).any()
        ]
        text = [
            _fit_text(name, column, rows, before, loans)
            for name, column in sorted(panel.categorical.items())
        ]
        return cls(numeric, [column for column in text if column.labels])

    @classmethod
    def from_dict(cls, saved: dict) -> Columns:
        def numeric(fields: dict) -> NumericColumn:
            change = fields["change"] and Ranks(**fields["change"])
            return NumericColumn(**fields | {"ranks": Ranks(**fields["ranks"]), "change": change})

        return cls(
            [numeric(fields) for fields in saved["numeric"]],
            [TextColumn(**fields) for fields in saved["text"]],
        )

    def has(self, name: str) -> bool:
        return any(column.name == name for column in self.numeric)


def _relative_change(now: np.ndarray, before: np.ndarray, unit: float) -> np.ndarray:
    return np.arcsinh(now.astype(float) / unit) - np.arcsinh(before.astype(float) / unit)


def _fit_numeric(
    name: str, values: np.ndarray, before: np.ndarray, has_past: np.ndarray
) -> NumericColumn:
    known = values[np.isfinite(values)]
    sizes = np.abs(known[known != 0])
    unit = float(np.quantile(sizes, 0.05)) if len(sizes) else 1.0
    compressed = np.arcsinh(known / unit)
    change = _relative_change(values, before, unit)[has_past]
    changing = name not in CLOCKS and (np.abs(change) > 0).sum() > 0.002 * len(change)
    return NumericColumn(
        name,
        Ranks.fit(known),
        unit,
        centre=float(compressed.mean()),
        spread=float(compressed.std()) if np.ptp(compressed) else 1.0,
        has_blanks=len(known) < len(values),
        change=Ranks.fit(change) if changing else None,
    )


def _fit_text(
    name: str, column: Category, rows: np.ndarray, before: np.ndarray, loans: np.ndarray
) -> TextColumn:
    codes = column.codes[rows].astype(np.int64)
    size = max(len(column.labels), 1)
    # Loans, not rows, are counted: a label that few loans bear would only identify them.
    pairs = np.unique((loans * size + codes)[codes != UNKNOWN])
    bearers = np.bincount(pairs % size, minlength=size)
    common = np.argsort(-bearers, kind="stable")[:MAX_LABELS]
    labels = sorted(column.labels[code] for code in common if bearers[code] >= MIN_LABEL_LOANS)
    return TextColumn(name, labels, changing=bool((codes != column.codes[before]).mean() > 0.002))
