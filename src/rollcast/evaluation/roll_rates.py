"""Actual against predicted roll rates by month, age and segment."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
from rollcast.data.loans.segments import Grouping, banded, grouping, segment_name
from rollcast.evaluation.measure import MODEL, PredictedMoves
from rollcast.evaluation.tallies import event_masks, event_outcomes

AGE_BANDS = (0, 6, 12, 24, 36, 48, 60, 84, 120, 180, 240)  # months
SEGMENTS, SEGMENT_LABELS = 6, 12  # the most that are taken without being asked for
MOST_LABELS = 100


def segment_names(panel: Panel, segments: Sequence[str] | None) -> list[str]:
    """By default, the text columns with few labels."""
    if segments is None:
        few = [n for n, c in panel.categorical.items() if 1 < len(c.labels) <= SEGMENT_LABELS]
        segments = few[:SEGMENTS]
    return list(dict.fromkeys(segment_name(panel, name, "segments") for name in segments))


def groupings(panel: Panel, moves: np.ndarray, segments: Sequence[str]) -> list[Grouping]:
    """Month, age if it is known, and the `segments`."""
    months = np.unique(panel.month[moves + 1])
    dates = [panel.calendar.label(month) for month in months.tolist()]
    found = [Grouping("date", dates, lambda part, rows: months.searchsorted(part.month[rows + 1]))]
    if "age" in panel.numeric:
        labels = [f"{low}-{high - 1}" for low, high in pairwise(AGE_BANDS)] + [f"{AGE_BANDS[-1]}+"]
        found.append(banded("age", np.array(AGE_BANDS[1:]) - 0.5, labels))
    return found + [grouping(panel, moves, name, MOST_LABELS) for name in segments if name != "age"]


class RollTally:
    def __init__(self, panel: Panel, groupings: list[Grouping]) -> None:
        self.space, self.events, self.groupings = panel.space, event_masks(panel.space), groupings
        # For each grouping: [(moves, events, summed probabilities), from, event, group].
        self.sums = [
            np.zeros((3, len(self.space.transient), len(self.events), len(by.labels)))
            for by in groupings
        ]

    def add(self, block: PredictedMoves) -> None:
        found = [event_outcomes(block, mask, MODEL) for mask in self.events.values()]
        for by, sums in zip(self.groupings, self.sums, strict=True):
            shape = len(self.space.transient), len(by.labels)
            cell = block.start * len(by.labels) + by.codes(block.panel, block.moves)
            for event, values in enumerate(found):
                added = [np.bincount(cell, v, np.prod(shape)) for v in (None, *values)]
                sums[:, :, event] += np.reshape(added, (3, *shape))

    def table(self) -> pd.DataFrame:
        """A row per grouping, starting state, event and group that has moves."""
        names, masks = list(self.events), list(self.events.values())
        rows = []
        for by, sums in zip(self.groupings, self.sums, strict=True):
            for state, event, group in np.argwhere(sums[0]).tolist():
                if masks[event][state].any():
                    labels = by.name, by.labels[group], self.space.names[state], names[event]
                    rows.append((*labels, *sums[:, state, event, group]))
        columns = ["by", "group", "from", "event", "moves", "actual", "predicted"]
        table = pd.DataFrame(rows, columns=columns).astype({"moves": int})
        return table.assign(**{name: table[name] / table["moves"] for name in columns[-2:]})
