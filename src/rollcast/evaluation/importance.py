"""Permutation importance: how far the NLL rises when an input is taken from another move."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel

PREDICTIONS = 80_000  # shared among the inputs
FEWEST_MOVES, MOST_MOVES = 1_000, 6_000
LOOK_BACK = 72  # rows of history that a sampled move keeps
PAST_STATES, ECONOMY = "(past states)", "(economy)"

# From a panel and moves of it to [moves, K] log-probabilities.
Predict = Callable[[Panel, np.ndarray], np.ndarray]


def importance_table(
    predict: Predict, panel: Panel, moves: np.ndarray, with_economy: bool
) -> pd.DataFrame:
    """The rise in mean NLL for each input, with its standard error over loans, largest first.

    A move takes a column's whole history from a donor that starts in the same state, so the rise
    is what the column adds to knowing the state. Rare moves are oversampled and reweighted.
    """
    random = np.random.default_rng(0)
    inputs = len(panel.numeric) + len(panel.categorical) + 2
    limit = int(np.clip(PREDICTIONS // inputs, FEWEST_MOVES, MOST_MOVES))
    start = panel.state[moves]
    cells = start.astype(np.int16) * len(panel.space) + panel.state[moves + 1]
    kept, weights = _oversampled(cells, limit, random)
    sample, donors = moves[kept], np.empty(len(kept), np.int64)
    for state in np.unique(start[kept]):
        takers = start[kept] == state
        donors[takers] = random.choice(moves[start == state], takers.sum())

    def losses(copies: Panel) -> np.ndarray:
        own = copies.offsets[1:] - 2
        return -predict(copies, own)[np.arange(len(own)), copies.state[own + 1]]

    variants = _variants(panel, sample, donors, with_economy)
    intact, weights = losses(next(variants)[1]), weights / weights.sum()
    loan, rows = np.unique(panel.loan_of(sample), return_inverse=True)[1], []
    for name, copies in variants:
        rise = losses(copies) - intact
        error = np.linalg.norm(np.bincount(loan, weights * (rise - weights @ rise)))
        rows.append((name, weights @ rise, error, len(sample)))
    table = pd.DataFrame(rows, columns=["input", "nll_rise", "standard_error", "moves"])
    return table.sort_values("nll_rise", ascending=False, kind="stable", ignore_index=True)


def _oversampled(
    cells: np.ndarray, limit: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `limit` positions, shared among cells by the roots of their sizes, and weights."""
    if len(cells) <= limit:
        return np.arange(len(cells)), np.ones(len(cells))
    sizes = np.bincount(cells)
    quota = np.minimum(np.ceil(limit * np.sqrt(sizes) / np.sqrt(sizes).sum()), sizes).astype(int)
    drawn = [
        random.choice(np.flatnonzero(cells == cell), quota[cell], replace=False)
        for cell in np.flatnonzero(sizes)
    ]
    kept = np.sort(np.concatenate(drawn))
    return kept, sizes[cells[kept]] / quota[cells[kept]]


def _variants(
    panel: Panel, moves: np.ndarray, donors: np.ndarray, with_economy: bool
) -> Iterator[tuple[str, Panel]]:
    """Panels in which each move is a loan of its own: intact, then with one input the donor's."""
    loans = panel.loan_of(moves)
    lengths = np.minimum(moves - panel.offsets[loans] + 1, LOOK_BACK) + 1
    offsets, owner = np.append(0, lengths.cumsum()), np.repeat(np.arange(len(moves)), lengths)
    back = offsets[1:][owner] - 2 - np.arange(offsets[-1])  # -1 for the row of arrival
    rows = moves[owner] - back
    wanted, earliest = donors[owner] - back.clip(min=0), panel.offsets[panel.loan_of(donors)]
    given = np.maximum(wanted, earliest[owner])
    copies = panel.subset(rows, panel.loan_ids.take(loans), offsets)
    yield "", copies
    for name, values in panel.numeric.items():
        yield name, replace(copies, numeric=copies.numeric | {name: values[given]})
    for name, column in panel.categorical.items():
        swapped = column._replace(codes=column.codes[given])
        yield name, replace(copies, categorical=copies.categorical | {name: swapped})
    past = np.where(wanted < given, np.int8(0), panel.state[given])
    yield PAST_STATES, replace(copies, state=np.where(back > 0, past, copies.state))
    if with_economy:
        shift = panel.month[donors] - panel.month[moves]
        yield ECONOMY, replace(copies, month=copies.month + shift[owner])
