"""Monthly economic series."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.tables.text import listing
from rollcast.errors import InputError

REVERT_MONTHS = 24
# A change of an index, in logs, that is taken for a change of base: a fall of 30% at once.
LARGEST_JUMP = 0.36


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

    def noting(self, *notes: str) -> Macro:
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))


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


def long_run_means(macro: Macro, first: int, last: int) -> dict[str, float]:
    """Means over months first to last and all regions: of rates, and of monthly log growth."""
    window = macro.between(first, last)
    means = {}
    for variable, name in enumerate(macro.names):
        values = window[:, :, variable]
        if np.isnan(values).all():
            require(select(macro, [name]), first, last)
        if name in macro.indices:
            values = np.diff(np.log(values))
        means[name] = 0.0 if np.isnan(values).all() else float(np.nanmean(values))
    return means


def extend(
    macro: Macro, last: int, means: Mapping[str, float], months: int = REVERT_MONTHS
) -> Macro:
    """Run every series on from its own last value to month `last`.

    k months on, a rate or an index's growth has gone min(k / months, 1) of the way to its mean.
    """
    if months < 0:
        raise InputError(f"macro.revert_months={months} is negative. Give 0 or more months.")
    values = macro.between(macro.start, max(last, macro.end))
    reverting: dict[int, dict[str, None]] = {}
    for region, variable, label in macro.cells():
        name, path = macro.names[variable], values[region, :, variable]
        known = np.flatnonzero(~np.isnan(path))
        if not len(known):
            raise InputError(f"{macro.source} has no {label} to go on from. Add its history.")
        stop = int(known[-1]) + 1
        ahead = np.arange(1, last - macro.start + 2 - stop)
        if not len(ahead):
            continue
        share = np.minimum(ahead / max(months, 1), 1)
        if name in macro.indices:
            growth = (1 - share) * _latest_growth(path[known]) + share * means[name]
            path[stop : stop + len(ahead)] = path[stop - 1] * np.exp(np.cumsum(growth))
        else:
            path[stop : stop + len(ahead)] = (1 - share) * path[stop - 1] + share * means[name]
        what = f"{name} growth" if name in macro.indices else name
        reverting.setdefault(macro.start + stop - 1, {})[what] = None
    notes = (
        f"Reverting to training means over {months} months after "
        f"{name_months([month], macro.calendar)}: {', '.join(names)}."
        for month, names in sorted(reverting.items())
    )
    return replace(macro, values=values).noting(*notes)


def _latest_growth(levels: np.ndarray) -> float:
    """Monthly log growth over the last quarter, or the last step of a slower staircase.

    One month's growth of a held series is either nothing or a whole period's.
    """
    steps = np.flatnonzero(np.diff(levels)) + 1
    window = 3
    if len(steps) > 1 and len(levels) - steps[-1] <= steps[-1] - steps[-2] <= 12:
        window = max(window, int(steps[-1] - steps[-2]))
    window = min(window, len(levels) - 1)
    return float(np.log(levels[-1] / levels[-1 - window]) / window) if window else 0.0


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
            f"column, or say which one it is with macro.columns.{absent[0]}=NAME."
        )
    return replace(
        macro,
        names=wanted,
        values=macro.values[:, :, [macro.names.index(name) for name in wanted]],
        indices=tuple(name for name in wanted if name in macro.indices),
    )


def splice(history: Macro, newer: Macro) -> Macro:
    """`newer` as far as it goes, preceded by what `history` holds of earlier months.

    Where shared months show an index on another base, the earlier part is put on the new base.
    """
    newer = select(newer, history.names)
    _check_comparable(history, newer)
    regions = tuple(dict.fromkeys((*history.regions, *newer.regions)))
    start, end = min(history.start, newer.start), max(history.end, newer.end)
    values = np.full((len(regions), end - start + 1, len(history.names)), np.nan)
    values[: len(history.regions)] = history.between(start, end)
    fresh, notes = newer.between(start, end), []
    for region, variable, label in newer.cells():
        old = values[regions.index(newer.regions[region]), :, variable]
        new, name = fresh[region, :, variable], newer.names[variable]
        if np.isnan(new).all():
            continue
        first = int(np.argmax(~np.isnan(new)))
        if len(earlier := np.flatnonzero(~np.isnan(old[:first]))):
            gap = np.arange(earlier[-1] + 1, first)
            if len(gap) > 1 and not (len(gap) < 12 and _is_held(new[first:], len(gap) + 1)):
                raise InputError(
                    f"{newer.source} leaves a gap after the run's macro history: {label} is "
                    f"missing for {name_months(gap + start, newer.calendar)}. Add those months."
                )
            if len(gap):
                old[gap] = old[earlier[-1]]
                months = name_months(gap + start, newer.calendar)
                notes.append(f"{name} was carried forward to {months}.")
            if name in history.indices:
                factor = _base_factor(old, new, first, f"{newer.source}: {label}")
                old *= factor
                if factor != 1:
                    notes.append(f"The run's history of {name} was put on {newer.source}'s base.")
        old[first:] = new[first:]
    months_used = int(np.flatnonzero(~np.isnan(values).all(axis=(0, 2)))[-1]) + 1
    return replace(
        history,
        start=start,
        values=values[:, :months_used],
        regions=regions,
        source=newer.source,
        notes=newer.notes,
    ).noting(*notes)


def _is_held(values: np.ndarray, months: int) -> bool:
    """Whether a series opens with a value held for `months`, as a quarterly one does."""
    return len(values) >= months and bool((values[:months] == values[0]).all())


def _check_comparable(history: Macro, newer: Macro) -> None:
    if history.calendar.numbered != newer.calendar.numbered:
        raise InputError(
            f"One of {newer.source} and the run's macro history has dates and the other period "
            "numbers. Count time as the training data did."
        )
    if bool(history.region_column) != bool(newer.region_column):
        how = f"by {history.region_column}" if history.region_column else "without regions"
        raise InputError(
            f"The run was trained on macro series {how}, and {newer.source} is not. "
            "Give it the form of the training table."
        )


def _base_factor(old: np.ndarray, new: np.ndarray, first: int, what: str) -> float:
    """The ratio of the two bases, where shared months show a steady one other than 1."""
    ratios = np.log(new[first : first + 12] / old[first : first + 12])
    ratios = ratios[~np.isnan(ratios)]
    if len(ratios) and ratios.std() < abs(ratios.mean()) / 4:
        return float(np.exp(ratios[0]))
    if abs(np.log(new[first] / old[first - 1])) > jump_limit(old[:first]) or (
        new[first] == 100 and abs(old[first - 1] - 100) > 5
    ):
        raise InputError(
            f"{what} starts at {new[first]:g} where the run's history has {old[first - 1]:g}, "
            "so it seems to be on another base. Include some months that the run's history also "
            "covers, and the two will be linked."
        )
    return 1.0


def largest_move(levels: np.ndarray) -> float:
    """An index's largest absolute log change over three months."""
    logs = np.log(levels[~np.isnan(levels)])
    return float(np.abs(logs[3:] - logs[:-3]).max(initial=0.0))


def jump_limit(levels: np.ndarray) -> float:
    """The log change beyond which a next value of this index is taken to be on another base."""
    return max(LARGEST_JUMP, 3 * largest_move(levels))


def regions_of(macro: Macro, panel: Panel) -> np.ndarray:
    """For each row of the panel, the position of its region in `macro.regions`, as int32."""
    column = macro.region_column
    if column is None:
        return np.zeros(panel.rows, np.int32)
    codes, labels = loan_regions(panel, column)
    positions = {region_key(label): at for at, label in enumerate(macro.regions)}
    lookup = [positions.get(region_key(label), UNKNOWN) for label in labels]
    regions = np.array([*lookup, UNKNOWN], np.int32)[codes]
    if len(strays := np.flatnonzero(regions == UNKNOWN)):
        loan = panel.loan_ids[int(panel.loan_of(strays[:1])[0])].as_py()
        if codes[strays[0]] == UNKNOWN:
            raise InputError(f"{panel.source}: loan {loan} has no {column}. Fill in its region.")
        absent = [labels[code] for code in np.unique(codes[strays]) if code != UNKNOWN]
        raise InputError(
            f"{macro.source} has no series for {column} {listing(absent)}, which {panel.source} "
            f"uses (loan {loan}, for one). Add the missing regions to the macro table."
        )
    return regions


def region_key(label: str) -> str:
    """What a region is matched on. Case is ignored, and so is the zero that 06 loses in Excel."""
    key = label.strip().casefold()
    return str(int(key)) if key.isdecimal() else key


def loan_regions(panel: Panel, column: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's code for the loan column that holds its region, and the codes' labels."""
    if column in panel.categorical:
        codes, labels = panel.categorical[column]
    elif column in panel.numeric:
        codes, numbers = pd.factorize(panel.numeric[column])
        labels = tuple(f"{number:.10g}" for number in numbers)
    else:
        raise InputError(
            f"The macro series are regional, but {panel.source} has no column {column!r} to pick "
            "the region. Add it, or name the loan column with macro.region_column."
        )
    return _fill_within_loans(codes, panel), labels


def _fill_within_loans(codes: np.ndarray, panel: Panel) -> np.ndarray:
    """A blank takes the loan's last known region: closing rows often have no static fields."""
    if (codes != UNKNOWN).all():
        return codes
    source = np.where(codes != UNKNOWN, np.arange(panel.rows), 0)
    source[panel.offsets[:-1]] = panel.offsets[:-1]
    return codes[np.maximum.accumulate(source)]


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


def to_dict(macro: Macro) -> dict[str, Any]:
    """Built-in types only, with null for NaN, so that strict JSON holds it exactly."""
    return {
        "start": int(macro.start),
        "names": list(macro.names),
        "values": np.where(np.isnan(macro.values), np.array(None), macro.values).tolist(),
        "indices": list(macro.indices),
        "regions": list(macro.regions),
        "region_column": macro.region_column,
        "calendar": asdict(macro.calendar),
        "source": macro.source,
        "notes": list(macro.notes),
    }


def from_dict(saved: Mapping[str, Any]) -> Macro:
    """The inverse of `to_dict`."""
    try:
        names, regions = tuple(saved["names"]), tuple(saved["regions"])
        values = np.array(saved["values"], dtype=np.float64)
        if values.ndim != 3 or values.shape[::2] != (len(regions), len(names)):
            raise ValueError("its values do not match its regions and variables")
        return Macro(
            int(saved["start"]),
            names,
            values,
            tuple(saved["indices"]),
            regions,
            saved["region_column"],
            Calendar(**saved["calendar"]),
            saved["source"],
            tuple(saved["notes"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The saved macro history is damaged ({error}). Restore the run, or train it again."
        ) from None
