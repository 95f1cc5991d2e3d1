"""What is known of a loan at a forecast origin, as tensors.

Everything here is gathered from the origin's row and earlier rows of the same loan, so nothing
later can leak in.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.features.columns import FittedColumns, balance_beside, values_at

MEMORY = 60  # rows that the arrears summaries look back over
SUMMARY_SPANS = (3, 6, 12, 24, MEMORY)  # doubling, so recent arrears are placed more finely
RECENCY_SCALES = (3, 18)  # rows: one code for a fresh event, and one for an old mark
RECENCY_GAIN = 2  # brings those codes near the size of the log counts beside them
MIDDLE_RANK = 0.5  # stands for a blank
RANK_SCALE = 12**0.5  # gives ranks a variance of 1
MAX_TOKEN_LABELS = 16  # of a changing column: each widens every month's token
RECENT = 3  # rows that the origin's embedding reads directly


class History(NamedTuple):
    """Each field has one entry per origin. Tokens run from the origin backwards."""

    ranks: Tensor  # [origins, views], from 0 to 1
    flags: Tensor  # [origins, flags]: blanks, zeros and changing labels
    arrears: Tensor  # [origins, summaries and recent states]
    codes: Tensor  # [origins, text columns]
    tokens: Tensor  # [origins, length, token width]
    lags: Tensor  # [origins, length]: periods before the origin; `length` marks padding


def gather_history(
    panel: Panel, origins: np.ndarray, columns: FittedColumns, length: int
) -> History:
    size, transient = len(origins), len(panel.space.transient)
    first = origins if length == 1 else panel.offsets[panel.loan_of(origins)]
    rows = origins[:, None] - np.arange(max(MEMORY, length + 1))
    rows[rows < first[:, None]] = -1
    # A loan that has come back from default is remembered as having been in the worst state.
    states = np.where(rows < 0, np.int8(UNKNOWN), np.minimum(panel.state[rows], transient - 1))

    # Blocks of [origins, months, width]: changing columns have `length` months, static ones one.
    ranks: list[np.ndarray] = []
    flags = [states[:, :length, None] == np.arange(transient)]
    for column in columns.numeric:
        months = length if column.changing else 1
        now, before = rows[:, :months], rows[:, 1 : months + 1]
        values = values_at(panel, column.name, rows[:, : months + 1])
        balance = balance_beside(panel, column.changing, now, before)
        ranks.append(
            np.nan_to_num(column.ranks(values[:, :-1], values[:, 1:], balance), nan=MIDDLE_RANK)
        )
        flags.append(column.flags(values[:, :-1]) & (now >= 0)[..., None])
    codes = np.empty((size, len(columns.text)), dtype=np.int64)
    for position, text in enumerate(columns.text):
        now = rows[:, : length if text.changing else 1]
        seen = np.where(now < 0, -1, text.codes(panel.categorical[text.name], now))
        codes[:, position] = seen[:, 0]
        if text.changing:
            flags.append(seen[..., None] == np.arange(min(text.size, MAX_TOKEN_LABELS)))

    def recent(blocks: list[np.ndarray]) -> list[np.ndarray]:
        return [block[:, :RECENT].reshape(size, -1) for block in blocks]

    def joined(blocks: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(blocks, axis=-1, dtype=np.float32))

    spread = [RANK_SCALE * (block - MIDDLE_RANK) for block in ranks if block.shape[1] == length]
    lags = (panel.month[origins][:, None] - panel.month[rows[:, :length]]) // panel.calendar.step
    return History(
        ranks=joined([np.empty((size, 0)), *recent(ranks)]),
        flags=joined([np.empty((size, 0)), *recent(flags[1:])]),
        arrears=joined([_arrears_summaries(states[:, :MEMORY]), *recent(flags[:1])]),
        codes=torch.from_numpy(codes),
        tokens=joined([*spread, *(block for block in flags if block.shape[1] == length)]),
        lags=torch.from_numpy(np.where(rows[:, :length] < 0, length, lags.clip(max=length))).long(),
    )


def _arrears_summaries(states: np.ndarray) -> np.ndarray:
    """Counts and recency from [origins, MEMORY] states, newest first. No record reads as clean."""
    late, severe = states > 0, states > 1
    known = states != UNKNOWN
    moved, worsened = np.zeros_like(late), np.zeros_like(late)
    moved[:, :-1] = (states[:, :-1] != states[:, 1:]) & known[:, :-1] & known[:, 1:]
    worsened[:, :-1] = moved[:, :-1] & (states[:, :-1] > states[:, 1:])
    spans = (np.arange(MEMORY)[:, None] < SUMMARY_SPANS).astype(np.float32)
    counts = [np.log1p(flags.astype(np.float32) @ spans) for flags in (late, severe, worsened)]
    since = np.stack(
        [np.where(flags.any(1), flags.argmax(1), np.inf) for flags in (late, severe, moved)], axis=1
    )
    recency = [RECENCY_GAIN * np.exp(-since / scale) for scale in RECENCY_SCALES]
    return np.concatenate([*counts, *recency], axis=1)
