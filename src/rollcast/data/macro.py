"""Monthly economic series."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rollcast.data.calendar import Calendar


@dataclass(frozen=True)
class Macro:
    """Series on one monthly grid from `start`. A series is NaN only before or after its span."""

    start: int
    names: tuple[str, ...]
    values: np.ndarray  # float64 [regions, months, variables]
    indices: tuple[str, ...] = ()  # the variables that are levels of an index, such as hpi
    regions: tuple[str, ...] = ("",)
    region_column: str | None = None  # the loan column that picks the region
    calendar: Calendar = field(default_factory=Calendar)
    source: str = "the macro table"  # names the data in messages
    notes: tuple[str, ...] = ()

    @property
    def end(self) -> int:
        """The last month on the grid."""
        return self.start + self.values.shape[1] - 1

    def series(self, name: str) -> np.ndarray:
        """One variable, as [regions, months]."""
        return self.values[:, :, self.names.index(name)]
