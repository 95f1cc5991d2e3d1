"""Counting how a panel's loans end."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rollcast.data.loans.panel import Panel, is_owed, last_where
from rollcast.states import StateSpace

BLOCK_ROWS = 1 << 18
# The kinds of ending, each counted by a state. That is the exit's for the first three.
KINDS = EXITED, AFTER_GAP, FROM_START, ON_BOOK, STOPPED, CENSORED, EMPTIED = range(7)
SERIES = MOVES, CHANGES, NEW_LOANS, EXITS, DEFAULTS = range(5)
LABELS = {
    EXITED: "{}",
    AFTER_GAP: "{} after a gap",
    FROM_START: "{} from the first row",
    ON_BOOK: "still on the book",
    STOPPED: "stopped in {}",
    CENSORED: "censored in {}",
    EMPTIED: "balance 0 after {}",
}


@dataclass
class Endings:
    loans: np.ndarray  # [KINDS, state]
    moves: np.ndarray  # [from, to]
    emptied: np.ndarray  # [state]: moves out of it in which a live loan's balance fell to 0
    stop_months: Counter[int]  # of the loans that stopped
    by_month: np.ndarray  # [SERIES, months from `first` on]
    first: int
    gaps: Counter[int]  # the first missing month of each gap within a live loan's rows
    gap_lengths: Counter[int]  # months from the row before to the row after

    def labelled(self, space: StateSpace) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for kind, state in np.argwhere(self.loans):
            counts[LABELS[kind].format(space.names[state])] += int(self.loans[kind, state])
        return dict(counts)

    def states_left(self, space: StateSpace) -> list[str]:
        """The states that some loan is seen to move on from."""
        leaving = self.moves.sum(1) - self.moves.diagonal()
        return [name for name in space.transient if leaving[space.index(name)]]


def count_endings(panel: Panel) -> Endings:
    size, step = len(panel.space), panel.calendar.step
    first, last = int(panel.month.min()), int(panel.month.max())
    default = panel.space.index(panel.space.default) if panel.space.default else size
    found = Endings(
        np.zeros((len(KINDS), size), int),
        np.zeros((size, size), int),
        np.zeros(size, int),
        Counter(),
        np.zeros((len(SERIES), last - first + 1), int),
        first,
        Counter(),
        Counter(),
    )
    for _, block in panel.blocks(BLOCK_ROWS):
        state, month, starts = block.state, block.month, block.offsets[:-1]
        is_move, live = block.starts_move(), block.is_followed()
        cells = (state[:-1].astype(np.int16) * size + state[1:])[is_move]
        found.moves += np.bincount(cells, minlength=size**2).reshape(size, size)
        changes = np.flatnonzero(is_move & (state[:-1] != state[1:]))
        exits = changes[state[changes + 1] >= len(panel.space.transient)] + 1
        arrivals = changes + 1, starts, exits, exits[state[exits] == default]
        dated = month[1:][is_move], *(month[rows] for rows in arrivals)
        for sums, months in zip(found.by_month, dated, strict=True):
            sums += np.bincount(months - first, minlength=len(sums))
        jumps = np.flatnonzero((np.diff(month) > step) & live[:-1])
        jumps = np.setdiff1d(jumps, starts - 1)
        found.gaps.update((month[jumps] + step).tolist())
        found.gap_lengths.update((month[jumps + 1] - month[jumps]).tolist())

        end, stop = (last_where(rows, starts) for rows in ((state >= 0) & ~block.ended, live))
        is_marked = block.ended[block.offsets[1:] - 1]
        owed = stop
        if (balance := block.numeric.get("balance")) is not None:
            zero = ~is_owed(balance, starts)
            owed = last_where(live & ~zero, starts)
            falls = np.flatnonzero(is_move & zero[1:] & ~zero[:-1] & live[1:])
            found.emptied += np.bincount(state[falls], minlength=size)
        cases = {
            FROM_START: stop < 0,
            AFTER_GAP: month[end] - month[stop] > step,
            EXITED: end > stop,
            EMPTIED: (owed >= 0) & (owed < stop),
            CENSORED: is_marked,
            STOPPED: month[stop] < last,
        }
        kind = np.select(list(cases.values()), list(cases), ON_BOOK)
        known = end >= 0
        np.add.at(found.loans, (kind[known], state[np.where(kind == EMPTIED, owed, end)][known]), 1)
        found.stop_months.update(month[stop[kind == STOPPED]].tolist())
    return found


def endings_line(endings: Mapping[str, int]) -> str:
    return f"How loans end: {', '.join(f'{loans:,} {how}' for how, loans in endings.items())}."
