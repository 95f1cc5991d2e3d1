"""Joining a scenario table to the macro history, without a gap or a change of base."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rollcast.data.macro.regions import region_key
from rollcast.data.macro.series import Macro, name_months, require, select
from rollcast.data.macro.splicing import jump_limit, largest_move
from rollcast.diagnostics import warn
from rollcast.errors import InputError

# Log differences between two tables' values for one month: a revision, and another base.
REVISION, OTHER_BASE = 0.01, 0.05
ORDINARY_MOVE = 0.08  # of an index from one period to the next, unless its history shows more


@dataclass(frozen=True)
class Continuation:
    """A scenario table and how it is to follow the history."""

    given: Macro
    periods: Mapping[str, int]  # the months between a variable's values in the table
    known: Mapping[str, int]  # the last month that the history may supply, by variable
    redate: bool


def continue_history(history: Macro, plan: Continuation) -> Macro:
    """The history up to `plan.known`, then the scenario as far as it goes."""
    given = select(plan.given, history.names)
    plan = replace(plan, given=given)
    if history.region_column and not given.region_column:
        return _move_regions_alike(history, plan)
    rows = _matching_regions(history, given)
    if plan.redate:
        for name, month in plan.known.items():
            require(select(history, [name]), month, month)
    shift = _shift(plan) if plan.redate else 0
    start = min(history.start, given.start, given.start + shift)
    end = max(history.end, given.end, given.end + shift, *plan.known.values())
    values = history.between(start, end)
    future = given.between(start - shift, end - shift)[rows]
    notes = list(given.notes)
    if shift:
        moved = f"{abs(shift)} months {'later' if shift > 0 else 'earlier'}, to start after as_of"
        notes.append(f"{given.source} was re-dated {moved}. Its rates keep their levels.")
    for region, variable, label in history.cells():
        cell = (region, slice(None), variable)
        name = history.names[variable]
        junction = _Junction(values[cell].copy(), future[cell], start, name, label, plan)
        if name in history.indices and plan.redate:
            notes.append(junction.rebase(shift))
        elif name in history.indices:
            junction.check_base()
        values[cell] = junction.joined()
        notes += junction.notes()
    return replace(history, start=start, values=values, source=given.source).noting(*notes)


@dataclass
class _Junction:
    """One series where its history meets its scenario. Positions count months from `start`."""

    past: np.ndarray
    future: np.ndarray
    start: int
    name: str
    label: str  # the name with any region, for messages
    plan: Continuation

    def __post_init__(self) -> None:
        self.source, self.step = self.plan.given.source, self.plan.periods.get(self.name, 1)
        past, future, label = self.past, self.future, self.label
        self.cut = self.plan.known[self.name] - self.start  # the last that history may supply
        recorded = np.flatnonzero(~np.isnan(past[: max(self.cut + 1, 0)]))
        if not len(recorded):
            raise InputError(
                f"The macro history has no {label} by {self.when(self.cut)} for {self.source} to "
                "continue. Give a macro.path that covers as_of."
            )
        self.last = int(recorded[-1])
        ahead = np.flatnonzero(~np.isnan(future))
        if not len(ahead) or ahead[-1] <= self.cut:
            raise InputError(
                f"{self.source} has no {label} after {self.when(self.cut)}. Extend it, or set "
                "redate=true to move it so that it starts after as_of."
            )
        self.first = int(ahead[0])
        # After a history that stops in mid-quarter, the scenario may open with the next quarter.
        if self.first > self.last + self.step + min(self.step - 1, 2):
            raise InputError(
                f"{self.source} leaves a gap: the history of {label} is used up to "
                f"{self.when(self.last)}, and nothing covers "
                f"{self.when(*range(self.last + 1, self.first - self.step + 1))}. Add those "
                "months, or set redate=true to move the scenario so that it starts after as_of."
            )

    def when(self, *positions: int) -> str:
        return name_months([self.start + at for at in positions], self.plan.given.calendar)

    def joined(self) -> np.ndarray:
        path = self.future.copy()
        path[: self.last + 1] = self.past[: self.last + 1]
        path[self.last + 1 : self.first] = self.past[self.last]
        return path

    def notes(self) -> list[str]:
        notes = []
        if self.first - self.last > self.step:
            notes.append(
                f"{self.source} starts with the period after as_of's; values are held until "
                f"{self.when(self.first)}."
            )
        if self.last < self.cut:
            months = self.when(*range(self.last + 1, self.cut + 1))
            notes.append(f"The history stops short, so {self.source} also supplies {months}.")
        return notes

    def check_base(self) -> None:
        """Refuse an index that cannot be the history's continuation."""
        shared = self.last - (self.last - self.first) % self.step
        if self.first <= self.last and not np.isnan(self.past[shared]):
            ours, theirs = self.past[shared], self.future[shared]
            found = (
                f"{self.source} has {self.label} {theirs:g} for {self.when(shared)}, where the "
                f"history has {ours:g}"
            )
            if abs(np.log(theirs / ours)) > OTHER_BASE:
                raise InputError(
                    f"{found}: it is on another base, or out of date. Multiply it by "
                    f"{ours / theirs:.6g}, or set redate=true to start the whole table after as_of."
                )
            if abs(np.log(theirs / ours)) > REVISION:
                warn(
                    "scenario_revision",
                    f"{found}. The difference counts as a move in the scenario's first month.",
                    "If it is a revision, update the table.",
                )
        elif not self._follows(self.past[self.last], self.future[max(self.first, self.last + 1)]):
            raise InputError(
                f"{self.source} starts {self.label} at {self.future[self.first]:g}, where the "
                f"history ends at {self.past[self.last]:g}: it seems to be on another base. Put it "
                "on the history's, or set redate=true to rebase it. If the jump is meant, begin "
                f"the scenario with the history's value for {self.when(self.last)}."
            )

    def rebase(self, shift: int) -> str:
        """Scale a re-dated index so that its moves start from the history's last level."""
        opening = base = self.future[self.first]
        if self.first > self.last:
            before = self.first - shift - self.step  # the period before it, as it was dated
            earlier = self.past[before] if 0 <= before < len(self.past) else np.nan
            if not np.isnan(earlier) and self._follows(earlier, opening):
                base = earlier
            else:
                warn(
                    "scenario_first_change_lost",
                    f"{self.source}: the history does not show where {self.name} stood just "
                    "before this scenario, so its first value is taken as the level at as_of and "
                    "any move in its first period is lost.",
                    "To keep that move, begin the table one period earlier.",
                )
        self.future *= self.past[self.last] / base
        return f"{self.name} was rebased to its level in {self.when(self.last)}."

    def _follows(self, level: float, following: float) -> bool:
        """Whether the step from `level` is a move of the index. A steep one gets a warning."""
        jump, history = abs(np.log(following / level)), self.past[: self.last + 1]
        if jump > jump_limit(history) or (following == 100 and jump > OTHER_BASE):
            return False
        if jump > max(ORDINARY_MOVE, 2 * largest_move(history)) * max(self.step // 6, 1):
            warn(
                "scenario_jump",
                f"{self.source}: {self.label} goes from the history's {level:g} to {following:g} "
                f"at once ({following / level - 1:+.0%}). That is taken as a real move.",
                "Check that the two are on one base.",
            )
        return True


def _span(macro: Macro, name: str) -> tuple[int, int]:
    months = np.flatnonzero(~np.isnan(macro.series(name)).all(axis=0)) + macro.start
    if not len(months):
        raise InputError(f"{macro.source} has no values for {name}. Add them.")
    return int(months[0]), int(months[-1])


def _shift(plan: Continuation) -> int:
    """The months by which to move the table so that its first period follows the history."""
    shifts = []
    for name, known in plan.known.items():
        first = _span(plan.given, name)[0]
        # A table that opens with a row for as_of itself is in place already.
        shifts.append(0 if first == known else known + plan.periods.get(name, 1) - first)
    return min(shifts)


def _matching_regions(history: Macro, given: Macro) -> list[int]:
    if given.region_column and not history.region_column:
        raise InputError(
            f"{given.source} is regional, but the run was trained without regions. "
            "Give one national path."
        )
    rows = {region_key(region): row for row, region in enumerate(given.regions)}
    if absent := [region for region in history.regions if region_key(region) not in rows]:
        raise InputError(
            f"{given.source} has no rows for {history.region_column} {', '.join(absent[:8])}. Add "
            "every region, or leave the region column out to move all regions alike."
        )
    return [rows[region_key(region)] for region in history.regions]


def _move_regions_alike(history: Macro, plan: Continuation) -> Macro:
    """Every region follows a national scenario: rates by its changes, indices by its growth."""
    average = history.values.mean(axis=0, keepdims=True)
    national = replace(history, values=average, regions=("",), region_column=None)
    unanchored = [name for name in history.names if not _anchor(national, history, plan, name)]
    path = continue_history(national, plan)
    values = history.between(path.start, path.end)
    for variable, name in enumerate(history.names):
        last = min(plan.known[name], _span(national, name)[1]) - path.start
        common, own = path.values[0, last:, variable], values[:, last, variable, None].copy()
        moved = own * common / common[0] if name in history.indices else own + common - common[0]
        values[:, last:, variable] = moved
    if unanchored:
        warn(
            "national_scenario",
            f"{plan.given.source} has no regions and no row for as_of, so its first move in "
            f"{', '.join(unanchored)} is measured from the plain average of the regions.",
            "Begin it with the national values at as_of to make that exact.",
        )
    path = path.noting(f"{plan.given.source} has no regions, so it moves all of them alike.")
    regions, column = history.regions, history.region_column
    return replace(path, values=values, regions=regions, region_column=column)


def _anchor(national: Macro, history: Macro, plan: Continuation, name: str) -> bool:
    """Set the regions' average to the scenario's own value at as_of. False if that is lacking."""
    series = history.series(name)
    if np.array_equal(series, np.broadcast_to(series[0], series.shape), equal_nan=True):
        return True
    last = min(plan.known[name], _span(national, name)[1])
    if last < national.start or (plan.redate and _span(plan.given, name)[0] != last):
        return False
    stated = plan.given.between(last, last)[0, 0, plan.given.names.index(name)]
    if np.isnan(stated):
        return False
    average = national.series(name)[0]
    if name in history.indices:
        average *= stated / average[last - national.start]
    else:
        average += stated - average[last - national.start]
    return True
