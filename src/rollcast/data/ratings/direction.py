"""Whether the rows of a matrix file are the states that moves come from, or go to."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.states import named_space

FROM_WORDS = {"from", "start", "starting", "opening", "initial", "previous", "prior", "origin"}
TO_WORDS = {"to", "end", "ending", "closing", "final", "next", "destination"}
ROUNDING = (0.001, 0.0101)  # a row's total may always miss 1 by the first, never by the second


class Direction(NamedTuple):
    """What the user has said about a table."""

    rows: str | None = None  # from or to
    setting: str = "rows"  # how messages spell it
    default: str | None = None  # an exit, whatever its name


def is_transposed(
    values: np.ndarray, names: Sequence[str], corner: str, source: str, direction: Direction
) -> bool:
    """Whether [matrices, rows, columns] values have a column for each starting state.

    Only a setting or the corner cell transposes a table. Numbers that disagree get a warning.
    """
    rows, setting, default = direction
    if rows not in (None, "from", "to"):
        raise InputError(f"{setting}={rows}: choose from or to, for what a row is.")
    by_column = _evidence_for_columns(values, names, default)
    by_row = _evidence_for_columns(values.swapaxes(1, 2), names, default)
    if rows == "to" and by_row and not by_column:
        message = f"{setting}=to, but the rows of {source} look like starting states."
        warn("transposed_matrix", message, "Check it.")
    if rows or (by_row and not by_column):
        return rows == "to"
    if _corner_says_to(corner):
        if not by_column:
            warn(
                "direction_assumed",
                f"The columns of {source} were read as the starting states, on the word of its "
                f"corner cell '{corner}' alone.",
                f"Confirm with {setting}=to, or set {setting}=from.",
            )
        return True
    if by_column:
        warn(
            "transposed_matrix",
            f"{source} looks transposed: {by_column}. Its rows were read as the starting states.",
            f"If its columns are, set {setting}=to; {setting}=from confirms the rows.",
        )
    return False


def _corner_says_to(corner: str) -> bool:
    r"""A corner such as `to\from` names the rows, and then perhaps the columns."""
    rows, *columns = (set(re.findall("[a-z]+", p)) for p in re.split(r"[\\/|]", corner.lower()))
    if rows & FROM_WORDS:
        return bool(re.match(r"to[\W_]*from", corner.lower()))
    return bool(rows & TO_WORDS or (columns and columns[0] & FROM_WORDS))


def _evidence_for_columns(
    values: np.ndarray, names: Sequence[str], default: str | None
) -> str | None:
    """What shows that the columns are the starting states, if anything does."""
    for total in () if np.isin(values, (0, 1)).all() else (1, 100):  # a mask has no totals
        columns, rows = _worst_miss(values.swapaxes(1, 2), total), _worst_miss(values, total)
        if columns <= ROUNDING[1] and rows > max(2 * columns, ROUNDING[0]):
            return f"its columns sum to {total} and its rows do not"
        if rows <= ROUNDING[1] < columns:
            return None
    moves = (values > 0).any(0) & ~np.eye(len(names), dtype=bool)
    left, entered = moves.any(1), moves.any(0)
    exits = ends = np.isin(names, [*named_space(names).absorbing, default or ""])
    if not exits.any():  # without telling names, an exit is usually listed last
        exits, ends = np.arange(len(names)) == len(names) - 1, ~exits
    if (ends & entered & ~left).any():
        return None
    sources = np.array(names)[exits & left & ~entered]
    return f"{sources[0]} has moves out and none in" if len(sources) else None


def _worst_miss(values: np.ndarray, total: int) -> float:
    """How far from `total` the rows that hold a move come, as a share of it."""
    sums = values.sum(-1)[leaves(values)]
    return float(np.abs(sums / total - 1).max()) if len(sums) else np.inf


def leaves(values: np.ndarray) -> np.ndarray:
    """Which rows of [matrices, from, to] hold a move to another state."""
    return (values * (1 - np.eye(values.shape[-1])) > 0).any(-1)
