"""What the numbers of a matrix file are: probabilities, counts, rates or running totals."""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from rollcast.data.ratings.direction import ROUNDING, leaves
from rollcast.data.ratings.grids import Grid
from rollcast.data.tables import listing
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError

ROW_TOTALS = {"probabilities": 1, "percentages": 100}
ENTRIES = (*ROW_TOTALS, "counts", "rates", "cumulative")
RATE_ROUNDING = 0.05  # the share by which a printed diagonal may miss the sum of its rates
FASTEST_RATE = 3  # above this, under 5% of the loans would stay for one step


def as_weights(grid: Grid, chosen: str | None, role: str = "") -> Grid:
    """The grid with rows in proportion to probabilities. `role` precedes settings in messages."""
    if chosen not in (None, *ENTRIES):
        raise InputError(f"{role}entries={chosen}: choose from {listing(ENTRIES)}.")
    if chosen == "rates":
        text = f"{grid.source} was read as a generator Q with rates per step: its matrix is exp(Q)."
        note("matrix_method", text)
        return _from_rates(grid, role)
    if chosen == "cumulative":
        if not _is_cumulative(grid.values):
            raise InputError(
                f"{role}entries=cumulative, but the rows of {grid.source} do not all rise to 1 or "
                "100. Correct them, or leave the setting out."
            )
        grid, chosen = replace(grid, values=np.diff(grid.values, prepend=0).round(12)), None
    elif chosen is None:
        warn_of_running_totals(grid, role)
    entries = chosen or _kind_of_entries(grid, role)
    if entries != "probabilities":
        note("matrix_method", f"{grid.source} was read as {entries}.")
    if entries in ROW_TOTALS:
        _check_totals(grid, ROW_TOTALS[entries], role)
    elif chosen is None:
        warn_of_empty_diagonal(grid, role)
    return grid


def warn_of_running_totals(grid: Grid, role: str = "") -> None:
    if _is_cumulative(grid.values):
        warn(
            "running_totals",
            f"Each row of {grid.source} rises to {grid.values.max():g}, like running totals of "
            "probabilities.",
            f"If they are, set {role}entries=cumulative.",
        )


def warn_of_empty_diagonal(grid: Grid, role: str = "") -> None:
    if _lacks_stays(grid.values) and grid.values.any():
        warn(
            "empty_diagonal",
            f"No loan in {grid.source} stays in its state, so it seems to count changes only, "
            "which makes PDs far too high.",
            f"Put the loans that stayed on the diagonal, or confirm with {role}entries=counts.",
        )


def _lacks_stays(values: np.ndarray) -> bool:
    return not values.diagonal(axis1=1, axis2=2)[leaves(values)].any()


def _is_cumulative(values: np.ndarray) -> bool:
    rows = values[values.any(-1)]
    closes = any(np.allclose(rows[:, -1], total, rtol=ROUNDING[1]) for total in (1, 100))
    return bool(closes and (np.diff(rows) >= 0).all() and rows[:, :-1].any())


def _from_rates(grid: Grid, role: str) -> Grid:
    """exp(Q). The diagonal may be left blank, since the other rates give it."""
    stay = np.eye(len(grid.names))
    values = grid.values / (100 if grid.percent_signs else 1)
    rates, diagonal = values * (1 - stay), values.diagonal(axis1=1, axis2=2)
    exits = rates.sum(-1)
    unbalanced = (diagonal != 0) & (np.abs(diagonal + exits) > RATE_ROUNDING * exits)
    for number, row in np.argwhere(unbalanced | (rates < 0).any(-1))[:1].tolist():
        raise InputError(
            f"{grid.places[number, row]}: {grid.names[row]} has no row of a generator, whose rates "
            "are 0 or more, with minus their sum on the diagonal. Correct it, or set "
            f"{role}rows=to if the columns are the starting states."
        )
    if exits.any() and exits[exits > 0].min() > FASTEST_RATE:
        message = f"The rates of {grid.source} empty every state in a step."
        warn("rates_in_percent", message, "If in percent, add % signs.")
    matrices = expm(rates - exits[..., None] * stay).clip(min=0)
    return replace(grid, values=np.where(exits[..., None] > 0, matrices, stay))


def _kind_of_entries(grid: Grid, role: str) -> str:
    if grid.percent_signs:
        return "percentages"
    totals = grid.values.sum(-1)[leaves(grid.values)]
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
        f"counts. Correct them, or set {role}entries=counts if they are amounts."
    )


def _check_totals(grid: Grid, total: int, role: str) -> None:
    """Refuse a row that misses its total by more than the file's rounding can explain."""
    sums = grid.values.sum(-1)
    decimals = next((d for d in range(6) if np.allclose(grid.values.round(d), grid.values)), 6)
    slack = ((grid.values > 0).sum(-1) * 0.499 * 10.0**-decimals / total).clip(*ROUNDING)
    plainly_absorbing = ~leaves(grid.values) & np.isin(sums, (0, 1, 100))
    miss = np.where(plainly_absorbing, 0, np.abs(sums / total - 1))
    for number, row in np.argwhere(miss > slack)[:1].tolist():
        remedy = f"Correct it, or set {role}entries=counts if the entries are counts or amounts."
        if np.allclose(grid.values[number].sum(0), total, rtol=ROUNDING[0]):
            remedy = f"The columns do: set {role}rows=to, which transposes the matrix."
        elif _lacks_stays(grid.values):
            remedy = f"Fill in the diagonal, or set {role}entries=rates if this is a generator."
        raise InputError(
            f"{grid.places[number, row]}: the row {grid.names[row]} sums to "
            f"{sums[number, row]:.6g}, not {total}. {remedy}"
        )
    if rounded := listing(np.array(grid.names)[(miss >= 1e-9).any(0)]):
        missed = f"{grid.source}: rows {rounded} missed {total} by up to {total * miss.max():.2g}"
        note("matrix_method", f"{missed}, as rounding can, and were renormalised.")
