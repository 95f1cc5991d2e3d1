"""The loans on the book at one month, and whether they can be scored as asked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import torch

from rollcast.contracts import scheduled_share
from rollcast.data.audit import Audit
from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.errors import InputError
from rollcast.loss.loans import Loans
from rollcast.scoring.settings import MAX_HORIZON, ScoreSettings

BLOCK_ROWS = 1 << 21


@dataclass(frozen=True)
class Book:
    panel: Panel
    as_of: int
    loans: Loans
    audit: Audit  # the panel's, with what scoring has to add

    def ids(self, rows: np.ndarray) -> pa.Array:
        return self.panel.loan_ids.take(self.panel.loan_of(rows))

    def name(self, flags: np.ndarray) -> str:
        """The flagged loans, for a message."""
        first, count = self.panel.id_at(self.loans.rows[flags][0]), int(flags.sum())
        return f"loan {first}" + (f" and {count - 1:,} more" if count > 1 else "")

    @property
    def is_live(self) -> np.ndarray:
        return self.loans.state < len(self.panel.space.transient)


def select_book(panel: Panel, settings: ScoreSettings) -> Book:
    """Live loans, and those in default with a balance. Rows after `as_of` are not looked at."""
    calendar, space = panel.calendar, panel.space
    last = max(int(block.month.max()) for _, block in panel.blocks(BLOCK_ROWS))
    as_of = last if settings.as_of is None else calendar.parse(settings.as_of, "as_of")
    audit = replace(panel.audit, notes=list(panel.audit.notes), warnings=[])
    rows = _rows_at(panel, as_of)
    state, balance = panel.state[rows], _balances(panel, rows, audit)
    live = panel.is_live(rows)
    defaulted = state == (space.index(space.default) if space.default else len(space))
    kept = live | (defaulted & (balance > 0))
    if not kept.any():
        raise InputError(
            f"{panel.source} has nothing on the book at as_of={calendar.label(as_of)}. "
            f"Its rows run from {calendar.label(int(panel.month.min()))} to {calendar.label(last)}."
        )
    unscored = {
        "no known state": (state == UNKNOWN) & (balance != 0) & ~panel.ended[rows],
        "a blank balance in default": defaulted & np.isnan(balance) & ("balance" in panel.numeric),
    }
    for cause, flags in unscored.items():
        if flags.any():
            first = panel.id_at(rows[flags][0])
            audit.warn(f"{flags.sum():,} loans, such as {first}, have {cause} and are not scored.")
    _note_absent(panel, as_of, rows, audit)
    rows = rows[kept]
    loans = Loans(
        rows,
        state[kept],
        live[kept] & panel.ended[rows],
        balance[kept],
        _values(panel, "rate", rows),
        _values(panel, "remaining_term", rows),
        _shares(panel, rows, settings.lgd, "lgd"),
        _shares(panel, rows, settings.origination_pd, "origination_pd"),
    )
    book = Book(panel, as_of, loans, audit)
    _check(book, settings)
    return book


def _rows_at(panel: Panel, month: int) -> np.ndarray:
    blocks = panel.blocks(BLOCK_ROWS)
    return np.concatenate([first + np.flatnonzero(block.month == month) for first, block in blocks])


def _note_absent(panel: Panel, as_of: int, rows: np.ndarray, audit: Audit) -> None:
    """An incomplete last month, or one mistyped date, would give a small book and no hint."""
    blocks = (block.month for _, block in panel.blocks(BLOCK_ROWS))
    month = max(int(months[months < as_of].max(initial=-(2**31))) for months in blocks)
    before = _rows_at(panel, month)
    before = before[panel.is_live(before)]
    if absent := len(np.setdiff1d(panel.loan_of(before), panel.loan_of(rows), assume_unique=True)):
        earlier, now = map(panel.calendar.label, (month, as_of))
        tell = audit.warn if absent > 0.01 * len(before) else audit.notes.append
        tell(
            f"{absent:,} loans were live in {earlier}, but have no row in {now} and are not "
            f"scored. If that month is incomplete, set as_of={earlier}."
        )


def _values(panel: Panel, name: str, rows: np.ndarray) -> np.ndarray:
    values = panel.numbers(name, rows)
    release_pages()
    return values


def _balances(panel: Panel, rows: np.ndarray, audit: Audit) -> np.ndarray:
    """The agencies mask a young loan's balance, which its schedule then supplies."""
    balance, original = (_values(panel, name, rows) for name in ("balance", "original_balance"))
    masked = np.isnan(balance) & (original > 0) & panel.is_live(rows)
    if masked.any():
        rate, age, remaining = (
            torch.from_numpy(_values(panel, name, rows[masked]))
            for name in ("rate", "age", "remaining_term")
        )
        age = age.nan_to_num(0.0).clamp(min=0)
        balance[masked] = original[masked] * scheduled_share(rate, remaining + age, age).numpy()
        audit.notes.append(f"{masked.sum():,} blank balances were scheduled from original_balance.")
    return balance


def _shares(panel: Panel, rows: np.ndarray, given: float | str | None, setting: str) -> np.ndarray:
    if not isinstance(given, str):
        return np.full(len(rows), np.nan if given is None else given, dtype=float)
    name = panel.find(given)
    if name is None or name not in panel.numeric:
        raise InputError(
            f"{setting}={given}, but {panel.source} has no such column of numbers. "
            f"It has {', '.join(panel.numeric) or 'none'}."
        )
    values = _values(panel, name, rows)
    if len(wrong := np.flatnonzero((values < 0) | (values > 1))):
        loan = panel.id_at(rows[wrong[0]])
        raise InputError(
            f"{panel.source}: loan {loan} has {name} {values[wrong[0]]:g}. "
            f"{setting} takes shares from 0 to 1, so write 35% as 0.35, without the percent sign."
        )
    return values


def _check(book: Book, settings: ScoreSettings) -> None:
    panel, loans, step = book.panel, book.loans, book.panel.calendar.step

    def refuse(flags: np.ndarray, problem: str) -> None:
        if flags.any():
            when = panel.calendar.label(book.as_of)
            raise InputError(f"{panel.source}, {book.name(flags)}, at {when}: {problem}")

    if settings.horizon is None:
        problem = "no remaining_term, so no end to run to. Give a horizon in months: horizon=60."
        refuse(np.isnan(loans.remaining) & book.is_live, problem)
    elif settings.horizon % step:
        raise InputError(
            f"horizon={settings.horizon} must be a multiple of the {step}-month period."
        )
    problem = f"remaining_term is above the limit of {MAX_HORIZON} months. Correct it, or blank it."
    refuse(loans.remaining > MAX_HORIZON, problem)
    if settings.lgd is None:
        return
    refuse(np.isnan(loans.balance), "no balance, so no loss. Fill it in, or leave lgd out.")
    refuse(np.isnan(loans.lgd), f"{settings.lgd} is blank. Fill it in: there is no default LGD.")
    if (no_rate := np.isnan(loans.rate) & book.is_live).any():
        book.audit.warn(
            f"Losses are not discounted for {book.name(no_rate)}, for want of a rate. "
            "If its column has another name, train with data.columns.rate=NAME."
        )
