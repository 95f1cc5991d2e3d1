"""The rows of codes between the header and the data of FRED-MD and FRED-QD."""

import numpy as np
import pyarrow.compute as pc

from rollcast.data.tables import Table, column_key

TRANSFORM, FACTORS = "transform", "factors"
LOG_DIFFERENCES = (5, 6)  # the transformation codes that mark a series as a growing level


def without_code_rows(table: Table) -> tuple[Table, list[str]]:
    """The dated rows of such a file, and its columns that are levels. Others pass unchanged."""
    dates = table.find("sasdate") or table.names[0]
    keys = [column_key(cell) for cell in table.text(dates)[:2].to_pylist()]
    if TRANSFORM not in keys and FACTORS not in keys and not table.find("sasdate"):
        return table, []
    # The files end with a row of commas, which pandas keeps as a row of blanks.
    dated = pc.coalesce(*map(table.text, table.names)).is_valid().to_numpy(zero_copy_only=False)
    dated[: len(keys)] &= ~np.isin(keys, (TRANSFORM, FACTORS))
    levels = []
    if TRANSFORM in keys:
        codes = table.take(np.array([keys.index(TRANSFORM)]))
        levels = [name for name in table.names if codes.scan(name).values[0] in LOG_DIFFERENCES]
    return table.take(dated), levels
