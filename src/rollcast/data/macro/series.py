"""Monthly economic series."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.data.tables import is_among, listing
from rollcast.errors import InputError, typed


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
    # The variables that were guessed from a heading, which remains another name for them.
    headings: dict[str, str] = field(default_factory=dict)

    @property
    def end(self) -> int:
        """The last month on the grid."""
        return self.start + self.values.shape[1] - 1

    def series(self, name: str) -> np.ndarray:
        """One variable, as [regions, months]."""
        return self.values[:, :, self.names.index(name)]

    def first_month(self, name: str) -> int:
        """From which every region has this variable."""
        return self.start + int(np.isfinite(self.series(name)).argmax(1).max())

    def between(self, first: int, last: int) -> np.ndarray:
        """A copy of the values for months first to last, NaN where the grid stops short."""
        values = np.full((len(self.regions), max(last - first + 1, 0), len(self.names)), np.nan)
        low, stop = max(first, self.start), min(last, self.end) + 1
        if low < stop:
            shared = self.values[:, low - self.start : stop - self.start]
            values[:, low - first : stop - first] = shared
        return values

    def cells(self) -> Iterator[tuple[int, int, str]]:
        """Each series as (region, variable, what messages call it)."""
        for variable, name in enumerate(self.names):
            for region, label in enumerate(self.regions):
                yield region, variable, f"{name} in {label}" if label else name

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))


def variable_called(key: str, headings: Mapping[str, str]) -> str:
    """The variable that was guessed from the heading `key`, or else `key` itself."""
    return next((name for name, heading in headings.items() if is_among(key, [heading])), key)


def name_months(months: Iterable[int], calendar: Calendar) -> str:
    """Ascending months as a few ranges, for a message."""
    listed = np.fromiter(months, int)
    runs = np.split(listed, np.flatnonzero(np.diff(listed) > calendar.step) + 1)
    ends = (dict.fromkeys(calendar.label(int(month)) for month in run[[0, -1]]) for run in runs)
    ranges = [" to ".join(pair) for pair in ends]
    text = ", ".join(ranges[:4]) + (f" and {len(ranges) - 4} more spans" if ranges[4:] else "")
    return f"period {text}" if calendar.numbered else text


def require(macro: Macro, first: int, last: int) -> None:
    """Refuse a table in which any series lacks one of the months first to last."""
    missing = np.isnan(macro.between(first, last))
    lacking: dict[str, list[str]] = {}
    for region, variable, name in macro.cells():
        if len(months := np.flatnonzero(missing[region, :, variable])):
            lacking.setdefault(name_months(months + first, macro.calendar), []).append(name)
    if lacking:
        parts = [f"{listing(names)} for {months}" for months, names in lacking.items()]
        raise InputError(
            f"{macro.source} has no {'; no '.join(parts[:4])}. The loans need "
            f"{name_months(range(first, last + 1), macro.calendar)}. Add the missing months to "
            "the macro data, or leave those months out of the loan data."
        )


def until(macro: Macro, month: int) -> Macro:
    """The table without the months after `month`."""
    if month < macro.start:
        require(macro, month, month)
    return replace(macro, values=macro.values[:, : month - macro.start + 1])


def select(macro: Macro, names: Iterable[str]) -> Macro:
    """The variables `names`, in that order."""
    wanted = tuple(names)
    if absent := [name for name in wanted if name not in macro.names]:
        raise InputError(
            f"{macro.source} has no {', '.join(absent)}; it has {listing(macro.names)}. Add the "
            f"column, or say which one it is with {typed(f'macro.columns.{absent[0]}', 'NAME')}."
        )
    return replace(
        macro,
        names=wanted,
        values=macro.values[:, :, [macro.names.index(name) for name in wanted]],
        indices=tuple(name for name in wanted if name in macro.indices),
    )


def macro_frame(macro: Macro) -> pd.DataFrame:
    """The table as `read_macro` takes it: a row per region and month, or numbered period."""
    months = np.arange(macro.start, macro.end + 1)
    kept = months % (macro.calendar.step if macro.calendar.numbered else 1) == 0
    frame = pd.DataFrame(macro.values[:, kept].reshape(-1, len(macro.names)), columns=macro.names)
    if macro.region_column:
        frame.insert(0, macro.region_column, np.repeat(macro.regions, kept.sum()))
    dates = [macro.calendar.label(int(month)) for month in months[kept]]
    frame.insert(0, "date", dates * len(macro.regions))
    return frame


def macro_to_dict(macro: Macro) -> dict[str, Any]:
    """Built-in types only, with null for NaN, so that strict JSON holds it exactly."""
    values = np.where(np.isnan(macro.values), np.array(None), macro.values).tolist()
    return asdict(macro) | {"start": int(macro.start), "values": values}


def macro_from_dict(saved: Mapping[str, Any]) -> Macro:
    """The inverse of `macro_to_dict`."""
    try:
        sequences = ("names", "indices", "regions", "notes")
        listed: dict[str, Any] = {key: tuple(saved[key]) for key in sequences}
        values = np.array(saved["values"], dtype=np.float64)
        if values.ndim != 3 or values.shape[::2] != (len(listed["regions"]), len(listed["names"])):
            raise ValueError("its values do not match its regions and variables")
        plain = {key: saved[key] for key in ("region_column", "source")}
        plain["headings"] = dict(saved["headings"])
        calendar = Calendar(**saved["calendar"])
        return Macro(int(saved["start"]), values=values, calendar=calendar, **listed, **plain)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The saved macro history is damaged ({error}). Restore the run, or train it again."
        ) from None


def no_macro(first: int, last: int) -> Macro:
    """A grid without variables, so that a book without macro data takes the same path."""
    return Macro(first, (), np.zeros((1, last - first + 1, 0)))
