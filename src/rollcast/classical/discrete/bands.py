"""Cutting a column into bands, to segment a panel or to refine its states."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from rollcast.classical.discrete.counting import Groups
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.tables import listing
from rollcast.errors import InputError
from rollcast.states import MOST_STATES, StateSpace

FEW_VALUES = 12  # a numeric column with no more is used as it is
MOST_BANDS = 500


def find_column(panel: Panel, name: str) -> str:
    if (column := panel.find(name)) is None:
        raise InputError(
            f"{panel.source} has no column {name} beside id, date and state. "
            f"It has {listing([*panel.numeric, *panel.categorical]) or 'no others'}."
        )
    return column


def bands(panel: Panel, column: str, edges: Sequence[float] | None = None) -> Groups:
    """The band of each row: its text, or its number cut at `edges` (by default, into thirds).

    A band includes its lower edge. Blanks are a band of their own, so that no move is lost.
    """
    column = find_column(panel, column)
    if column in panel.numeric:
        codes, labels = _cut(panel.numeric[column], panel.is_followed(), edges, column)
    elif edges is None:
        codes, labels = panel.categorical[column].codes, list(panel.categorical[column].labels)
    else:
        raise InputError(f"{column} holds text, which has no edges. Leave it out of bins.")
    if len(labels) > MOST_BANDS:
        raise InputError(
            f"{column} has {len(labels):,} different values, and the limit is {MOST_BANDS}. "
            "Group them, or choose another column."
        )
    codes = np.where(codes == UNKNOWN, len(labels), codes.astype(np.int16))
    return Groups("segment", codes, [*labels, "(blank)"])


def cross_states(panel: Panel, column: str, edges: Sequence[float] | None = None) -> Panel:
    """The panel with a state for each pair of transient state and band that occurs in it."""
    space, band, live = panel.space, bands(panel, column, edges), panel.is_followed()
    width = len(band.labels)
    pairs, codes = np.unique(
        panel.state[live].astype(np.int32) * width + band.codes[live], return_inverse=True
    )
    parts = [(space.names[pair // width], band.labels[pair % width]) for pair in pairs]
    uncrossed = {f"{state}:{label}": state for state, label in parts}
    uncrossed |= {name: name for name in space.names[len(space.transient) :]}
    if len(uncrossed) > MOST_STATES:
        raise InputError(
            f"Crossing with {column} gives {len(uncrossed):,} states, and the limit is "
            f"{MOST_STATES}. Use fewer bands."
        )
    transitions = product(uncrossed, repeat=2)
    forbidden = [(a, b) for a, b in transitions if (uncrossed[a], uncrossed[b]) in space.forbidden]
    absorbed = panel.state >= len(space.transient)
    state = np.full(panel.rows, UNKNOWN, np.int8)
    state[absorbed] = panel.state[absorbed] - len(space.transient) + len(pairs)
    state[live] = codes
    crossed = StateSpace(tuple(uncrossed), space.absorbing, tuple(forbidden), space.default)
    return replace(panel, space=crossed, state=state)


def _cut(
    values: np.ndarray, live: np.ndarray, edges: Sequence[float] | None, column: str
) -> tuple[np.ndarray, list[str]]:
    blank = np.isnan(values)
    if edges is None:
        known = values[live & ~blank]
        distinct = np.unique(known)
        if len(distinct) <= FEW_VALUES:
            codes = np.searchsorted(distinct, values).clip(max=len(distinct) - 1)
            return np.where(blank, UNKNOWN, codes), list(map(_written, distinct))
        thirds = np.quantile(known, [1 / 3, 2 / 3], method="higher")
        cuts = np.unique(thirds.clip(min=distinct[1]))
    else:
        cuts = np.array(list(edges), values.dtype)  # so that 0.1 meets a column's own 0.1
        if not (len(cuts) and np.isfinite(cuts).all() and (np.diff(cuts) > 0).all()):
            raise InputError(f"bins.{column}={list(edges)}: give edges that rise, as in [100,500].")
    texts = list(map(_written, cuts))
    labels = [f"<{texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f">={texts[-1]}"]
    return np.where(blank, UNKNOWN, np.searchsorted(cuts, values, side="right")), labels


def _written(number: np.floating) -> str:
    return np.format_float_positional(number, trim="-")
