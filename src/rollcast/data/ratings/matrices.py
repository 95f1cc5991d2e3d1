"""Transition matrices, counts and `allowed` masks, from files or DataFrames."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rollcast.data.ratings import scales
from rollcast.data.ratings.grids import Grid, read_grid
from rollcast.data.tables import Source, TableSettings, column_key, listing, parse_dates
from rollcast.errors import InputError, warn
from rollcast.states import StateSpace

ROW_TOTALS = {"probabilities": 1, "percentages": 100}
SEQUENCE_KEYS = ("period", "date", "month", "quarter", "year", "step")
HORIZON_KEYS = ("horizon", "tenor")
ROUNDING = (0.001, 0.0101)  # a row's total may always miss 1 by the first, never by the second


@dataclass
class MatrixSettings(TableSettings):
    states: list[str] = field(default_factory=list)  # new names for the columns, in order
    default: str | None = None  # the state whose probability is the PD
    entries: str | None = None  # probabilities, percentages or counts
    pick: str | None = None  # one matrix of a stacked file
    withdrawn: list[str] = field(default_factory=lambda: list(scales.WITHDRAWN))


@dataclass(frozen=True)
class Matrices:
    """Stochastic matrices: one for each period in turn, or with `horizons` one for each span."""

    space: StateSpace
    probabilities: np.ndarray  # float64 [matrices, from, to]
    source: str
    horizons: tuple[float, ...] = ()  # ascending
    notes: tuple[str, ...] = ()

    def frame(self, number: int = 0) -> pd.DataFrame:
        names = list(self.space.names)
        return pd.DataFrame(self.probabilities[number], pd.Index(names, name="from"), names)


def read_matrices(
    source: Source | Sequence[Source], settings: MatrixSettings | None = None
) -> Matrices:
    """A matrix, a stack by period or horizon, or a list of sources with one for each period.

    Rows are scaled to sum to 1, an empty row absorbs, and withdrawals are shared out.
    """
    settings = settings or MatrixSettings()
    sources = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("The list of matrices is empty. Name at least one.")
    first, *later = parts = [_read_one(one, settings) for one in sources]
    for part in parts if later else ():
        if part.horizons or set(part.space.names) != set(first.space.names):
            raise InputError(
                f"{part.source} cannot be part of this sequence. Each needs one-period matrices "
                f"over the same states ({listing(first.space.names)})."
            )
    orders = [[part.space.index(name) for name in first.space.names] for part in parts]
    stack = np.concatenate(
        [part.probabilities[:, o][:, :, o] for part, o in zip(parts, orders, strict=True)]
    )
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    space = _space(first.space.names, stack, settings.default)
    return Matrices(space, stack, listing(part.source for part in parts), first.horizons, notes)


def read_square(source: Source, settings: TableSettings | None = None) -> pd.DataFrame:
    """The labelled numbers of one matrix, just as they stand."""
    grid = read_grid(source, settings)
    if len(grid.values) > 1:
        raise InputError(f"{grid.source} holds {len(grid.values)} matrices. Give it just one.")
    return pd.DataFrame(grid.values[0], list(grid.names), list(grid.names))


def read_allowed(source: Source, settings: TableSettings | None = None) -> StateSpace:
    """A mask of 0 and 1, whose empty rows absorb.

    A diagonal of zeros alone, as masks of rates are written, does not forbid staying.
    """
    frame = read_square(source, settings)
    names, mask = tuple(frame.columns), frame.to_numpy()
    for start, end in np.argwhere(~np.isin(mask, (0, 1)))[:1].tolist():
        raise InputError(
            f"The mask of allowed moves has {mask[start, end]:g} for {names[start]} → "
            f"{names[end]}. Write 1 for an allowed move and 0 for a forbidden one."
        )
    space = _space(names, mask[None], None)
    live = np.isin(names, space.transient)
    if not mask.diagonal()[live].any():
        mask = mask + np.eye(len(names))
    zeros = np.argwhere((mask == 0) & live[:, None])
    return replace(space, forbidden=tuple((names[start], names[end]) for start, end in zeros))


def _read_one(source: Source, settings: MatrixSettings) -> Matrices:
    grid = read_grid(source, settings, settings.states)
    if settings.pick is not None:
        grid = grid.pick(settings.pick)
    grid, horizons = _in_order(grid, settings)
    entries = _kind_of_entries(grid, settings.entries)
    notes = [] if entries == "probabilities" else [f"{grid.source} was read as {entries}."]
    if entries in ROW_TOTALS:
        notes += _check_totals(grid, ROW_TOTALS[entries])
    if gone := [name for name in grid.names if scales.is_withdrawn(name, settings.withdrawn)]:
        grid = _without(grid, gone)
        notes.append(
            f"Withdrawals ({listing(gone)}) were shared out over the rest of each row in "
            "proportion, which assumes that they say nothing about credit quality."
        )
    _warn_of_dead_ends(grid)
    totals = grid.values.sum(-1, keepdims=True)
    shares = grid.values / np.where(totals > 0, totals, 1)
    shares = np.where(totals > 0, shares, np.eye(len(grid.names)))
    return Matrices(StateSpace(grid.names), shares, grid.source, horizons, tuple(notes))


def _in_order(grid: Grid, settings: MatrixSettings) -> tuple[Grid, tuple[float, ...]]:
    """A stack sorted by its periods or horizons, and those horizons."""
    key = column_key(grid.stacked_by)
    if key in HORIZON_KEYS:
        times = pd.to_numeric(list(grid.labels), errors="coerce")
        if not (times > 0).all():
            raise InputError(f"{grid.source}: each {key} must be a number above 0. Correct them.")
    elif key in SEQUENCE_KEYS:
        times = parse_dates(grid.labels, key, settings, lambda _: grid.source).months
        if len(set(np.diff(np.sort(times)))) > 1:
            message = (
                f"The periods of {grid.source} are unevenly spaced; each is taken as one step."
            )
            warn(message)
    elif len(grid.labels) == 1:
        return grid, ()
    else:
        raise InputError(
            f"{grid.source} holds a matrix for each {grid.stacked_by} ({listing(grid.labels)}). "
            f"Choose one, as in pick={grid.labels[0]}."
        )
    order = np.argsort(times, kind="stable")
    grid = replace(grid, values=grid.values[order], places=grid.places[order])
    return grid, tuple(map(float, times[order])) if key in HORIZON_KEYS else ()


def _kind_of_entries(grid: Grid, chosen: str | None) -> str:
    if chosen not in (None, "counts", *ROW_TOTALS):
        raise InputError(f"entries={chosen}: choose probabilities, percentages or counts.")
    if chosen or grid.percent_signs:
        return chosen or "percentages"
    totals = grid.values.sum(-1)[_leaves(grid.values)]
    if not len(totals):
        raise InputError(f"{grid.source} holds no move from one state to another. Check the file.")
    whole = (grid.values == grid.values.round()).all()
    for kind, total in ROW_TOTALS.items():
        # Counts can lie near 100 by chance, but hardly within rounding of it in most rows.
        near = np.abs(totals / total - 1) <= (ROUNDING[1] if whole else 0.25)
        if near.mean() >= 0.5:
            return kind
    if whole:
        return "counts"
    if grid.values.max() <= 1:
        return "probabilities"
    raise InputError(
        f"The rows of {grid.source} sum to neither 1 nor 100, and its entries are not whole "
        "counts. Correct them, or set entries=counts if they are amounts."
    )


def _check_totals(grid: Grid, total: int) -> list[str]:
    """Refuse a row that misses its total by more than the file's rounding can explain."""
    sums = grid.values.sum(-1)
    decimals = next((d for d in range(6) if np.allclose(grid.values.round(d), grid.values)), 6)
    slack = ((grid.values > 0).sum(-1) * 0.499 * 10.0**-decimals / total).clip(*ROUNDING)
    plainly_absorbing = ~_leaves(grid.values) & np.isin(sums, (0, 1, 100))
    miss = np.where(plainly_absorbing, 0, np.abs(sums / total - 1))
    for number, row in np.argwhere(miss > slack)[:1].tolist():
        remedy = "Correct it, or set entries=counts if the entries are counts or amounts."
        if np.allclose(grid.values[number].sum(0), total, rtol=ROUNDING[0]):
            remedy = "The columns do: transpose the matrix, so that a row is a starting state."
        raise InputError(
            f"{grid.places[number, row]}: the row {grid.names[row]} sums to "
            f"{sums[number, row]:.6g}, not {total}. {remedy}"
        )
    if miss.max() < 1e-9:
        return []
    rounded = listing(np.array(grid.names)[(miss >= 1e-9).any(0)])
    return [
        f"{grid.source}: rows {rounded} missed {total} by up to {total * miss.max():.2g}, "
        "as rounding can, and were renormalised."
    ]


def _without(grid: Grid, gone: list[str]) -> Grid:
    kept = ~np.isin(grid.names, gone)
    values, places = grid.values[:, kept][:, :, kept], grid.places[:, kept]
    names = tuple(name for name in grid.names if name not in gone)
    emptied = (values.sum(-1) == 0) & (grid.values[:, kept].sum(-1) > 0)
    for number, row in np.argwhere(emptied)[:1].tolist():
        raise InputError(
            f"{places[number, row]}: the row {names[row]} holds only withdrawals. "
            "Fill it in, or keep them as a state with withdrawn=[]."
        )
    return replace(grid, names=names, values=values, places=places)


def _warn_of_dead_ends(grid: Grid) -> None:
    """Flag a state that may absorb only because no move out of it was seen."""
    exits = scales.named_space(grid.names).absorbing
    doubtful = (grid.values.sum(-1) == 0).any(0)
    if exits:
        doubtful |= ~_leaves(grid.values).any(0)
    names = [name for name in np.array(grid.names)[doubtful] if name not in exits]
    if names := [name for name in names if not scales.is_withdrawn(name)]:
        message = f"{grid.source} has no move out of {listing(names)}: taken as absorbing."
        warn(message)


def _leaves(values: np.ndarray) -> np.ndarray:
    """Which rows of [matrices, from, to] hold a move to another state."""
    return (values * (1 - np.eye(values.shape[-1])) > 0).any(-1)


def _space(names: tuple[str, ...], values: np.ndarray, default: str | None) -> StateSpace:
    space = scales.named_space(names, np.array(names)[~_leaves(values).any(0)].tolist())
    if default is None:
        return space
    space.index(default)
    return replace(space, default=default if default in space.absorbing else None)
