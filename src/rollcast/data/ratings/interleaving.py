"""Noticing ids that do not match histories, as when one holds the ratings of two agencies."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.tables import Table, column_key
from rollcast.diagnostics import warn
from rollcast.errors import typed

SAMPLE_ROWS = 20_000  # enough to tell, and quick for a file of any width
RATERS = re.compile(r"agenc|rater|rated.?by|bureau|provider", re.I)
FEWEST_SWITCHES = 0.25  # of a loan's steps; two histories mixed at random switch in half of them
CHANCE_ROWS = 30  # with fewer steps, only a strict alternation is more than chance
FEW_LABELS = 30  # a part of an id with no more is a name that people type, not a code


def warn_of_spellings(table: Table, part: str) -> None:
    """Warn if this part of an id spells one name in two ways."""
    labels, seen = table.text(part).drop_null().unique(), dict[str, str]()
    for label in labels.to_pylist() if len(labels) <= FEW_LABELS else ():
        key = column_key(unicodedata.normalize("NFKC", label))
        if key.isalpha() and seen.setdefault(key, label) != label:
            warn(
                "id_spelling",
                f"In {table.source}, {part} has both {seen[key]!r} and {label!r}, which give "
                "different ids.",
                "If they are one, spell them alike, or moves between them are lost.",
            )
            return


def warn_of_interleaving(
    table: Table, used: Sequence[str], loan: np.ndarray, time: np.ndarray, state: np.ndarray
) -> bool:
    """Warn if a further column seems to tell the histories of one id apart. True if one does.

    `used` are the columns that were read, the id first.
    """
    others = [name for name in table.names if name not in used]
    if not others:
        return False
    rows = np.lexsort((time, loan))
    rows = rows[state[rows] != UNKNOWN][:SAMPLE_ROWS]
    sample = table.take(rows)
    for name in others:
        cells = sample.text(name).fill_null("").dictionary_encode()
        is_text = any(re.match(r"[^\W\d]", cell) for cell in cells.dictionary[:9].to_pylist())
        if _interleaves(name, is_text, cells.indices.to_numpy(), loan[rows], state[rows]):
            both, one = (typed("data.columns.loan_id", ids) for ids in ([used[0], name], [used[0]]))
            warn(
                "interleaved_histories",
                f"In {table.source}, {name} goes back and forth within one {used[0]}, and states "
                "change with it.",
                "If an id holds several histories, their differences count as migrations: set "
                f"{both}. If not, set {one}.",
            )
            return True
    return False


def _interleaves(
    name: str, is_text: bool, value: np.ndarray, loan: np.ndarray, state: np.ndarray
) -> bool:
    """Whether the values alternate within loans, and splitting by them removes the migrations."""
    step = np.diff(loan) == 0
    switch, move = (np.diff(column)[step] != 0 for column in (value, state))
    if not (switch & move).any():
        return False
    order = np.lexsort((value, loan))  # stable, so each part stays in order of time
    own_step = (np.diff(loan[order]) == 0) & (np.diff(value[order]) == 0)
    returns = np.count_nonzero(own_step & (np.diff(order) > 1))  # to a value that the loan had
    if RATERS.search(name):
        return bool(returns)
    if switch.mean() < FEWEST_SWITCHES or 2 * returns < switch.sum():
        return False
    if 2 * (np.diff(state[order])[own_step] != 0).mean() > move.mean():
        return False
    if is_text and switch.all():
        return True
    # A second coding of the state, or a score behind it, would explain the moves just as well.
    is_own_id = pd.Series(loan).groupby(value).nunique().max() == 1
    is_recoding = _predicts(state, value) or (_predicts(value, state) and not is_own_id)
    return len(switch) >= CHANCE_ROWS and not is_recoding


def _predicts(known: np.ndarray, other: np.ndarray) -> bool:
    """Whether knowing one column halves the chance that two rows differ in the other."""
    pairs = pd.DataFrame({"known": known, "other": other}).value_counts()
    alike = (pairs**2 / pairs.groupby("known").transform("sum")).sum() / len(known)
    by_chance = ((pairs.groupby("other").sum() / len(known)) ** 2).sum()
    return bool(2 * (1 - alike) < 1 - by_chance)
