"""Which regional series each loan follows."""

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.macro.series import Macro
from rollcast.data.tables import listing
from rollcast.errors import InputError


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
        loan = panel.id_at(strays[0])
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
