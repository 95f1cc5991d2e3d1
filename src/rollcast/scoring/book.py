"""The loans on the book at one month, and whether they can be scored as asked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rollcast.data.audit import Audit
from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.named import name_loans, refuse
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.loans.repayment import Repayment
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError
from rollcast.loss.exposure import Loans
from rollcast.loss.schedules import share_of_principal
from rollcast.scoring.settings import MAX_HORIZON, ScoreSettings

BLOCK_ROWS = 1 << 21


@dataclass(frozen=True)
class Book:
    panel: Panel
    as_of: int
    loans: Loans
    repayment: Repayment
    audit: Audit  # the panel's, with what scoring has to add

    def ids(self, rows: np.ndarray) -> pa.Array:
        return self.panel.loan_ids.take(self.panel.loan_of(rows))

    def name(self, flags: np.ndarray) -> str:
        """The flagged loans, for a message."""
        return name_loans(self.panel, self.loans.rows[flags])

    @property
    def has_balances(self) -> bool:
        return not np.isnan(self.loans.contract.balance).all()

    @property
    def is_live(self) -> np.ndarray:
        return self.loans.state < len(self.panel.space.transient)


def select_book(panel: Panel, settings: ScoreSettings, repayment: Repayment) -> Book:
    """Live loans, and those in default with a balance. Rows after `as_of` are not looked at."""
    calendar, space = panel.calendar, panel.space
    last = max(int(block.month.max()) for _, block in panel.blocks(BLOCK_ROWS))
    as_of = last if settings.as_of is None else calendar.parse(settings.as_of, "as_of")
    audit = panel.audit
    rows = rows_at(panel, as_of)
    state, balance = panel.state[rows], _balances(panel, rows, repayment, audit)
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
            warn(
                "uncoded",
                f"{flags.sum():,} loans, such as {first}, have {cause} and are not scored.",
            )
    _note_absent(panel, as_of, rows, audit)
    rows = rows[kept]
    contract = repayment.contracts(panel, rows)._replace(balance=balance[kept])
    loans = Loans(rows, state[kept], live[kept] & panel.ended[rows], contract)
    book = Book(panel, as_of, loans, repayment, audit)
    _check(book, settings)
    return book


def rows_at(panel: Panel, month: int) -> np.ndarray:
    blocks = panel.blocks(BLOCK_ROWS)
    return np.concatenate([first + np.flatnonzero(block.month == month) for first, block in blocks])


def _note_absent(panel: Panel, as_of: int, rows: np.ndarray, audit: Audit) -> None:
    """An incomplete last month, or one mistyped date, would give a small book and no hint."""
    blocks = (block.month for _, block in panel.blocks(BLOCK_ROWS))
    month = max(int(months[months < as_of].max(initial=-(2**31))) for months in blocks)
    before = rows_at(panel, month)
    before = before[panel.is_live(before)]
    if absent := len(np.setdiff1d(panel.loan_of(before), panel.loan_of(rows), assume_unique=True)):
        earlier, now = map(panel.calendar.label, (month, as_of))
        tell = warn if absent > 0.01 * len(before) else note
        tell(
            "uncoded",
            f"{absent:,} loans were live in {earlier}, but have no row in {now} and are not "
            f"scored. If that month is incomplete, set as_of={earlier}.",
        )


def _values(panel: Panel, name: str, rows: np.ndarray) -> np.ndarray:
    values = panel.numbers(name, rows)
    release_pages()
    return values


def _balances(panel: Panel, rows: np.ndarray, repayment: Repayment, audit: Audit) -> np.ndarray:
    """The agencies mask a young loan's balance, which its schedule then supplies."""
    balance, original = (_values(panel, name, rows) for name in ("balance", "original_balance"))
    masked = np.isnan(balance) & (original > 0) & panel.is_live(rows)
    if masked.any():
        balance[masked] = original[masked] * share_of_principal(panel, rows[masked], repayment)
        note("reading", f"{masked.sum():,} blank balances were scheduled from original_balance.")
    return balance


def _check(book: Book, settings: ScoreSettings) -> None:
    panel, loans, step = book.panel, book.loans, book.panel.calendar.step
    if settings.horizon is None:
        problem = "no remaining_term, so no end to run to. Give a horizon in months: horizon=60."
        refuse(panel, loans.rows, np.isnan(loans.contract.remaining) & book.is_live, problem)
    elif settings.horizon % step:
        raise InputError(
            f"horizon={settings.horizon} must be a multiple of the {step}-month period."
        )
    problem = f"remaining_term is above the limit of {MAX_HORIZON} months. Correct it, or blank it."
    refuse(panel, loans.rows, loans.contract.remaining > MAX_HORIZON, problem)
