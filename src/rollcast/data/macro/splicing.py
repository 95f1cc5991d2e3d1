"""Laying newer series over a history, whatever the base of their indices."""

from dataclasses import replace

import numpy as np

from rollcast.data.macro.series import Macro, name_months, select
from rollcast.errors import InputError

# A change of an index, in logs, that is taken for a change of base: a fall of 30% at once.
LARGEST_JUMP = 0.36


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
    spliced = replace(history, start=start, values=values[:, :months_used], regions=regions)
    return replace(spliced, source=newer.source, notes=newer.notes).noting(*notes)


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
    has_jump = abs(np.log(new[first] / old[first - 1])) > jump_limit(old[:first])
    restarts_at_100 = new[first] == 100 and abs(old[first - 1] - 100) > 5
    if has_jump or restarts_at_100:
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
