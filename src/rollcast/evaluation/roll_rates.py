"""Actual against predicted roll rates by month, age and segment."""

import difflib
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.errors import InputError
from rollcast.evaluation.measure import MODEL, PredictedMoves
from rollcast.evaluation.tallies import event_masks, outcomes

AGE_BANDS = (0, 6, 12, 24, 36, 48, 60, 84, 120, 180, 240)  # months
SEGMENTS, SEGMENT_LABELS = 6, 12  # the most that are taken without being asked for
MOST_LABELS = 100
BLANK, OTHER = "(blank)", "(other)"


class Grouping(NamedTuple):
    name: str
    labels: list[str]
    codes: Callable[[Panel, np.ndarray], np.ndarray]  # for moves of any part of the panel


def groupings(panel: Panel, moves: np.ndarray, segments: Sequence[str] | None) -> list[Grouping]:
    """Month, age if it is known, and the `segments`: by default text columns with few labels."""
    if segments is None:
        few = [n for n, c in panel.categorical.items() if 1 < len(c.labels) <= SEGMENT_LABELS]
        segments = few[:SEGMENTS]
    names = dict.fromkeys(_column(panel, name) for name in segments)
    found = [_by_month(panel, moves)]
    if "age" in panel.numeric:
        labels = [f"{low}-{high - 1}" for low, high in pairwise(AGE_BANDS)] + [f"{AGE_BANDS[-1]}+"]
        found.append(_by_band("age", np.array(AGE_BANDS[1:]) - 0.5, labels))
        names.pop("age", None)
    for name in names:
        found.append((_by_label if name in panel.categorical else _by_fifth)(panel, moves, name))
    return found


class RollTally:
    def __init__(self, panel: Panel, groupings: list[Grouping]) -> None:
        self.space, self.events, self.groupings = panel.space, event_masks(panel.space), groupings
        # Moves, events and summed chances.
        self.sums = [
            np.zeros((3, len(self.space.transient), len(self.events), len(grouping.labels)))
            for grouping in groupings
        ]

    def add(self, block: PredictedMoves) -> None:
        found = [outcomes(block, mask, MODEL) for mask in self.events.values()]
        for grouping, sums in zip(self.groupings, self.sums, strict=True):
            shape = sums.shape[1::2]
            cell = block.start * shape[1] + grouping.codes(block.panel, block.moves)
            for event, values in enumerate(found):
                added = [np.bincount(cell, v, np.prod(shape)) for v in (None, *values)]
                sums[:, :, event] += np.reshape(added, (3, *shape))

    def table(self) -> pd.DataFrame:
        """A row per grouping, starting state, event and group that has moves."""
        names, masks = list(self.events), list(self.events.values())
        rows = [
            (by.name, by.labels[group], self.space.names[state], names[event], *found)
            for by, sums in zip(self.groupings, self.sums, strict=True)
            for (state, event, group), found in zip(
                np.argwhere(sums[0]).tolist(), sums[:, sums[0] > 0].T.tolist(), strict=True
            )
            if masks[event][state].any()
        ]
        columns = ["by", "group", "from", "event", "moves", "actual", "predicted"]
        table = pd.DataFrame(rows, columns=columns).astype({"moves": int})
        return table.assign(**{name: table[name] / table["moves"] for name in columns[-2:]})


def _column(panel: Panel, name: str) -> str:
    if column := panel.find(name):
        return column
    known = [*panel.numeric, *panel.categorical]
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(known) or 'none'}."
    raise InputError(f"segments: the run reads no column {name!r} from {panel.source}. {hint}")


def _by_month(panel: Panel, moves: np.ndarray) -> Grouping:
    months = np.unique(panel.month[moves + 1])
    labels = [panel.calendar.label(month) for month in months.tolist()]
    return Grouping(
        "date", labels, lambda part, rows: np.searchsorted(months, part.month[rows + 1])
    )


def _by_band(name: str, edges: np.ndarray, labels: list[str]) -> Grouping:
    def codes(part: Panel, rows: np.ndarray) -> np.ndarray:
        values = part.numeric[name][rows]
        return np.where(np.isnan(values), len(labels), np.searchsorted(edges, values))

    return Grouping(name, [*labels, BLANK], codes)


def _by_fifth(panel: Panel, moves: np.ndarray, name: str) -> Grouping:
    values = panel.numeric[name][moves]
    known = values[np.isfinite(values)]
    if not len(known):
        return _by_band(name, known, [OTHER])
    edges = np.unique(np.quantile(known, [0.2, 0.4, 0.6, 0.8], method="lower"))
    shown = [f"{edge:,.7g}" for edge in edges]
    between = [f"over {low} to {high}" for low, high in pairwise(shown)]
    return _by_band(name, edges, [f"up to {shown[0]}", *between, f"over {shown[-1]}"])


def _by_label(panel: Panel, moves: np.ndarray, name: str) -> Grouping:
    codes, labels = panel.categorical[name]
    counts = np.bincount(codes[moves] + 1, minlength=len(labels) + 1)[1:]
    kept = np.sort(np.argsort(-counts, kind="stable")[:MOST_LABELS])
    lookup = np.append(np.full(len(labels), len(kept)), len(kept) + 1)
    lookup[kept] = np.arange(len(kept))
    names = [*(labels[code] for code in kept), OTHER, BLANK]
    return Grouping(name, names, lambda part, rows: lookup[part.categorical[name].codes[rows]])
