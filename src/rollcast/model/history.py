"""What is known of a loan at a forecast origin, as tensors.

Everything here is gathered from the origin's row and earlier rows of the same loan, so nothing
later can leak in.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.data.panel import UNKNOWN, Panel
from rollcast.model.columns import Columns

MEMORY = 60  # rows that the arrears summaries look back over
SUMMARY_SPANS = (3, 6, 12, 24, MEMORY)
SUMMARIES = 3 * len(SUMMARY_SPANS) + 6
MAX_TOKEN_LABELS = 16


class History(NamedTuple):
    """Each field has one entry per origin. Tokens run from the origin backwards."""

    ranks: Tensor  # [origins, numeric features and their changes], in 0..1 or NaN
    dense: Tensor  # [origins, dense_width]
    codes: Tensor  # [origins, text features]
    tokens: Tensor  # [origins, length, token_width]
    lags: Tensor  # [origins, length]: periods before the origin; `length` marks padding


class HistoryShape(NamedTuple):
    ranks: int
    dense: int
    token: int


def history_shape(columns: Columns, transient: int) -> HistoryShape:
    changing = sum(column.change is not None for column in columns.numeric)
    blanks = sum(column.has_blanks for column in columns.numeric)
    labels = sum(min(column.size, MAX_TOKEN_LABELS) for column in columns.text if column.changing)
    return HistoryShape(
        ranks=len(columns.numeric) + changing,
        dense=transient + SUMMARIES + len(columns.numeric) + blanks,
        token=transient + 3 * changing + labels,
    )


def gather_history(panel: Panel, origins: np.ndarray, columns: Columns, length: int) -> History:
    first = panel.offsets[panel.loan_of(origins)][:, None]
    if length == 1:
        first = origins[:, None]
    wanted = origins[:, None] - np.arange(max(MEMORY, length + 1))
    rows = np.maximum(wanted, first)
    present = wanted >= first
    # A loan that has come back from default is remembered as having been in the worst state.
    transient = len(panel.space.transient)
    states = np.where(present, np.minimum(panel.state[rows], transient - 1), np.int8(UNKNOWN))
    recent = rows[:, : length + 1]
    lags = (panel.month[origins][:, None] - panel.month[recent[:, :-1]]) // panel.calendar.step

    tokens = [states[:, :length, None] == np.arange(transient)]
    dense = [tokens[0][:, 0], _arrears_summaries(states[:, :MEMORY])]
    ranks = []
    for column in columns.numeric:
        values = panel.numeric[column.name][origins]
        ranks.append(column.ranks(values))
        dense.append(column.scaled(values)[:, None])
        if column.has_blanks:
            dense.append(np.isnan(values)[:, None])
        if column.change is not None:
            past = np.where(present[:, : length + 1], panel.numeric[column.name][recent], np.nan)
            change = column.change(column.changed(past[:, :-1], past[:, 1:]))
            ranks.append(change[:, 0])
            parts = column.scaled(past[:, :-1]), column.scaled(past[:, 1:]), 3.5 * (change - 0.5)
            tokens.append(np.stack(parts, axis=-1, dtype=np.float32))
    codes = []
    for text in columns.text:
        seen = text.codes(panel.categorical[text.name], recent[:, : length if text.changing else 1])
        codes.append(seen[:, 0])
        if text.changing:
            tokens.append(seen[..., None] == np.arange(min(text.size, MAX_TOKEN_LABELS)))
    return History(
        ranks=torch.from_numpy(_side_by_side(ranks, len(origins), np.float32)),
        dense=torch.from_numpy(np.concatenate(dense, axis=-1, dtype=np.float32)).nan_to_num_(),
        codes=torch.from_numpy(_side_by_side(codes, len(origins), np.int64)),
        tokens=torch.from_numpy(np.concatenate(tokens, axis=-1, dtype=np.float32)).nan_to_num_(),
        lags=torch.from_numpy(np.where(present[:, :length], lags.clip(max=length), length)).long(),
    )


def _side_by_side(vectors: list[np.ndarray], size: int, dtype: type) -> np.ndarray:
    return np.stack(vectors, axis=1, dtype=dtype) if vectors else np.empty((size, 0), dtype)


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
    return np.concatenate([*counts, 2 * np.exp(-since / 3), 2 * np.exp(-since / 18)], axis=1)
