"""Running series on beyond their last value, back to their long-run means."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rollcast.data.macro.series import Macro, name_months, require, select
from rollcast.errors import InputError

REVERT_MONTHS = 24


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
