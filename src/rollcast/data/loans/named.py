"""Columns of a panel that a setting names."""

import numpy as np

from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.panel import Panel
from rollcast.data.tables.text import listing
from rollcast.errors import InputError

YES, NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")


def named_column(panel: Panel, given: str, setting: str) -> str:
    if (name := panel.find(given)) is None:
        raise InputError(
            f"{setting}={given}, but {panel.source} has no such column, or it is blank or ignored. "
            f"It has {listing([*panel.numeric, *panel.categorical], 40) or 'none'}."
        )
    return name


def named_numbers(
    panel: Panel, rows: np.ndarray, given: float | str | None, setting: str
) -> np.ndarray:
    """The column at `rows`, or the one number for all. None gives blanks."""
    if not isinstance(given, str):
        return np.full(len(rows), np.nan if given is None else given, dtype=float)
    if (name := named_column(panel, given, setting)) not in panel.numeric:
        raise InputError(
            f"{setting}={given} takes numbers, but that column of {panel.source} is text."
        )
    values = panel.numbers(name, rows)
    release_pages()
    return values


def named_shares(
    panel: Panel, rows: np.ndarray, given: float | str | None, setting: str
) -> np.ndarray:
    values = named_numbers(panel, rows, given, setting)
    if (is_wrong := (values < 0) | (values > 1)).any():
        remedy = f"{setting} takes shares from 0 to 1, so write 35% as 0.35."
        refuse(panel, rows, is_wrong, f"{given} is {values[is_wrong][0]:g}. {remedy}")
    return values


def named_words(panel: Panel, rows: np.ndarray, given: str, setting: str) -> np.ndarray:
    """A column of flags or codes in lower case, whether it was read as text or as numbers."""
    if (name := named_column(panel, given, setting)) in panel.categorical:
        codes, labels = panel.categorical[name]
        return np.array([*map(str.lower, labels), ""])[codes[rows]]
    values, codes = np.unique(panel.numbers(name, rows), return_inverse=True)
    return np.array([f"{value:g}".replace("nan", "") for value in values])[codes]


def name_loans(panel: Panel, rows: np.ndarray) -> str:
    """The loans of these rows, for a message."""
    others = len(np.unique(panel.loan_of(rows))) - 1
    return f"loan {panel.id_at(rows[0])}" + (f" and {others:,} more" if others else "")


def refuse(panel: Panel, rows: np.ndarray, flags: np.ndarray, problem: str) -> None:
    """Raise `problem` for the flagged rows, if any, naming the first loan and its month."""
    if flags.any():
        when = panel.calendar.label(int(panel.month[rows[flags][0]]))
        raise InputError(f"{panel.source}, {name_loans(panel, rows[flags])}, at {when}: {problem}")
