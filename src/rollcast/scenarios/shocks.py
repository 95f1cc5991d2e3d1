"""Scenarios written as changes to the baseline: {recession: {unemployment: 3, hpi: -20}}."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rollcast.data.macro.series import Macro, variable_called
from rollcast.errors import InputError

EXAMPLE = "shocks={recession:{unemployment:3,hpi:-20,months:12}}"
TIMING = ("months", "hold")


@dataclass(frozen=True)
class Shock:
    """Changes that build up evenly over `months`: points for a rate, percent for an index.

    A rate stays shifted for `hold` more months and then returns to the baseline. An index
    keeps its new level and grows as the baseline does.
    """

    name: str
    changes: dict[str, float]
    months: int = 12
    hold: int = 0


def parse_shocks(written: Mapping[str, Any], history: Macro) -> list[Shock]:
    """Shocks by name. A bare mapping of changes is one shock, called `shock`."""
    if written and not any(isinstance(entry, Mapping) for entry in written.values()):
        written = {"shock": written}
    return [_parse(str(name), entry, history) for name, entry in written.items()]


def _parse(name: str, entry: Any, history: Macro) -> Shock:
    if not isinstance(entry, Mapping) or not set(entry) - set(TIMING):
        raise InputError(f"Shock {name!r} changes no variable. Write it like {EXAMPLE}.")
    changes, timing = {}, {}
    for written, value in entry.items():
        key = variable_called(written, history.headings)
        where = f"Shock {name!r} has {written}:{value}"
        if key in changes:
            raise InputError(f"{where}, and changes {key} under another name too. Keep one.")
        if key not in (*TIMING, *history.names):
            raise InputError(
                f"{where}, but the run's macro variables are {', '.join(history.names)}. "
                "Name one of those, or months or hold."
            )
        number = _number(value, percent=key in history.indices)
        if not math.isfinite(number):
            raise InputError(
                f"{where}. Give a number: points for a rate, percent for an index, as in {EXAMPLE}."
            )
        if key in TIMING:
            least = 1 if key == "months" else 0
            if number < least or not number.is_integer():
                raise InputError(f"{where}. Give a whole number of months, {least} or more.")
            timing[key] = int(number)
        elif key in history.indices and number <= -100:
            raise InputError(f"{where}, and an index cannot fall 100% or more. Give less.")
        elif key in history.indices and 0 < abs(number) < 1 and not str(value).endswith("%"):
            raise InputError(
                f"{where}, which may be a fraction. An index moves in percent: write "
                f"{100 * number:g}, or {number:g}% if so small a move is meant."
            )
        else:
            changes[key] = number
    return Shock(name, changes, **timing)


def _number(value: Any, percent: bool) -> float:
    try:
        return float(str(value).removesuffix("%" if percent else ""))
    except ValueError:
        return math.nan


def apply_shock(baseline: Macro, shock: Shock, known: Mapping[str, int], fade: int) -> Macro:
    """Each variable is shocked from the month after `known[variable]`, and fades over `fade`."""
    values, described = baseline.values.copy(), []
    for name, change in shock.changes.items():
        elapsed = np.arange(baseline.start, baseline.end + 1) - known[name]
        built = np.clip(elapsed / shock.months, 0, 1)
        series = values[:, :, baseline.names.index(name)]
        if name in baseline.indices:
            series *= (1 + change / 100) ** built
            described.append(f"{name} {change:+g}%")
        else:
            faded = np.clip((elapsed - shock.months - shock.hold) / max(fade, 1), 0, 1)
            series += change * built * (1 - faded)
            described.append(f"{name} {change:+g} points")
    held = f"held for {shock.hold} months and " if shock.hold else ""
    note = f"The baseline with {', '.join(described)} over {shock.months} months."
    if set(shock.changes) - set(baseline.indices):
        note += f" Rates are then {held}brought back to the baseline over {fade} months."
    return replace(baseline, values=values).noting(note)
