"""Counting the moves of a panel, a block of loans at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rollcast.data.loans.panel import Panel
from rollcast.data.ratings.snapshots import months_in
from rollcast.errors import InputError
from rollcast.markov.discrete.counts import tally

BLOCK_ROWS = 1 << 18  # small enough for a block's working arrays to stay in cache


class Groups(NamedTuple):
    """Which of `labels` the move out of each row of a panel belongs to."""

    name: str
    codes: np.ndarray
    labels: Sequence[str]


def count_panel(
    panel: Panel, groups: Groups | None = None, weights: np.ndarray | None = None
) -> Tensor:
    """[from, to] counts, or [group, from, to]. A move has the weight of the row that it leaves."""
    shape = [*([len(groups.labels)] if groups else []), len(panel.space), len(panel.space)]
    counts = torch.zeros(shape, dtype=torch.float64)
    for first, block in panel.blocks(BLOCK_ROWS):
        rows = block.moves()
        indices = [groups.codes[first:][rows]] if groups else []
        indices += [block.state[rows], block.state[1:][rows]]
        amounts = None if weights is None else torch.from_numpy(weights[first:][rows])
        counts += tally([torch.from_numpy(index) for index in indices], shape, amounts)
    return counts


def count_triples(panel: Panel) -> Tensor:
    """[previous, from, to] counts of two moves in a row."""
    shape = [len(panel.space)] * 3
    counts = torch.zeros(shape, dtype=torch.float64)
    for _, block in panel.blocks(BLOCK_ROWS):
        rows = block.moves()
        rows = rows[:-1][np.diff(rows) == 1]
        counts += tally([torch.from_numpy(block.state[lag:][rows]) for lag in range(3)], shape)
    return counts


def period_groups(panel: Panel, cohort: str | None = None) -> Groups:
    """Moves by the period that they arrive in, or pooled by the quarter or year of that period."""
    calendar = panel.calendar
    span = calendar.step if cohort is None else months_in(cohort, "cohort")
    if span < calendar.step:
        raise InputError(f"cohort={cohort} is shorter than one step of the chain. Leave it out.")
    number = (panel.month + calendar.step) // span
    first, last = int(number.min()), int(number.max())
    labels = [calendar.label(n * span + span - 1) for n in range(first, last + 1)]
    # Pooled matrices still span one step, so they must not pass for a sequence of periods.
    return Groups("period" if span == calendar.step else "cohort", number - first, labels)


def square(values: Tensor, rows: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(values.numpy(), pd.Index(rows, name="from"), list(columns))


def stacked(
    values: Tensor, key: str, labels: Sequence[object], names: Sequence[str]
) -> pd.DataFrame:
    """[label, from, to] values with a row for each label and starting state."""
    index = pd.MultiIndex.from_product([labels, names], names=[key, "from"])
    return pd.DataFrame(values.flatten(0, 1).numpy(), index, list(names))
