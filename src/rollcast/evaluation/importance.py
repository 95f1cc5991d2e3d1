"""Permutation importance: how far the NLL rises when an input is taken from another move."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.features.copies import Copies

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

    copies = Copies(panel, sample + 1, LOOK_BACK + 1, keeps_first_row=False)  # up to each arrival

    def losses(loans: Panel) -> np.ndarray:
        arrivals = copies.origins
        return -predict(loans, arrivals - 1)[np.arange(len(arrivals)), loans.state[arrivals]]

    intact, weights = losses(copies.panel), weights / weights.sum()
    loan, rows = np.unique(panel.loan_of(sample), return_inverse=True)[1], []
    for name, permuted in _permuted(copies, sample, donors, with_economy):
        rise = losses(permuted) - intact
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


def _permuted(
    copies: Copies, moves: np.ndarray, donors: np.ndarray, with_economy: bool
) -> Iterator[tuple[str, Panel]]:
    """For each input, the copies of `moves` with that input's history taken from `donors`."""
    panel, own = copies.source, copies.panel
    donor = np.repeat(donors, copies.lengths)
    back = copies.back - 1  # rows before the move's start: -1 for its arrival
    donated = np.minimum(copies.rows_before(donors + 1), donor)  # never the donor's arrival
    for name, values in panel.numeric.items():
        yield name, copies.with_column(name, values[donated])
    for name, column in panel.categorical.items():
        yield name, copies.with_column(name, column.codes[donated])
    # Before the donor's first row, it is taken to have been in the best state.
    past = np.where(donor - back < donated, np.int8(0), panel.state[donated])
    yield PAST_STATES, replace(own, state=np.where(back > 0, past, own.state))
    if with_economy:
        shift = np.repeat(panel.month[donors] - panel.month[moves], copies.lengths)
        yield ECONOMY, replace(own, month=own.month + shift)
