"""What a saved run remembers of its training panel, so that other books are read alike."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rollcast.data.calendar import Calendar
from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.panel import Panel

SAMPLE_ROWS = 200_000


@dataclass(frozen=True)
class ReadingRules:
    """Rules of reading that shape what a network learns, so that a run must keep its own."""

    # Whether days past due also fall into states whose names spell no days, such as `late`.
    days_reach_all_states: bool = True
    # Whether a wide file's undated columns are screened for leakage, or hold in every period.
    screens_wide_columns: bool = True


@dataclass(frozen=True)
class Schema:
    calendar: Calendar = field(default_factory=Calendar)
    numeric: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    sizes: dict[str, float] = field(default_factory=dict)  # to notice a change of units
    rules: ReadingRules = field(default_factory=ReadingRules)

    @classmethod
    def of(cls, panel: Panel) -> Schema:
        sizes = {name: typical_size(values) for name, values in panel.numeric.items()}
        known = {name: size for name, size in sizes.items() if size}
        return cls(panel.calendar, tuple(panel.numeric), tuple(panel.categorical), known)

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Schema:
        columns = tuple(saved["numeric"]), tuple(saved["categorical"])
        return cls(
            Calendar(**saved["calendar"]),
            *columns,
            dict(saved["sizes"]),
            ReadingRules(**saved["rules"]),
        )


def typical_size(values: np.ndarray) -> float:
    """The median magnitude of the values that are not blank or zero, or 0 if there are none."""
    sample = np.abs(values[:: 1 + len(values) // SAMPLE_ROWS])
    release_pages()
    sample = sample[sample > 0]
    return float(np.median(sample)) if len(sample) else 0.0
