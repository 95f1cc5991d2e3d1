"""A second table with one row per loan."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.loans.prepare.spool import Spool
from rollcast.diagnostics import warn
from rollcast.errors import InputError


def static_rows(static: Spool, rows: Spool, loan_ids: pa.Array) -> np.ndarray:
    """Each loan's row in the static table, or -1."""
    if shared := sorted(set(static.columns) & set(rows.columns) - {"simulated"}):
        raise InputError(
            f"{rows.source} and {static.source} both have {shared[0]}. Remove it from one."
        )
    ids, offsets, order = static.runs.group(static.settings.sort_memory_mb)
    firsts = order[offsets[:-1]]
    repeated = np.repeat(firsts, np.diff(offsets))
    for name in filter(static.options.uses, static.columns):
        if (differs := differ(static[name][order], static[name][repeated])).any():
            at = int(np.argmax(differs))
            raise InputError(
                f"Loan {ids[np.searchsorted(offsets, at, 'right') - 1]} has two rows that differ "
                f"in {name} ({static.place(repeated[at])} and {static.place(order[at])}). "
                "A static table has one row per loan."
            )
    found = pc.index_in(loan_ids, ids).fill_null(-1).to_numpy()
    absent = np.flatnonzero(found < 0)
    if len(absent) == len(found):
        raise InputError(
            f"No loan of {rows.source} (such as {loan_ids[0]}) is in {static.source} (such as "
            f"{ids[0]}). Write the ids the same way in both."
        )
    if len(absent):
        warn(
            "uncoded",
            f"{len(absent):,} of {len(found):,} loans, such as {loan_ids[absent[0]]}, are not in "
            f"{static.source}. Their static fields are blank.",
        )
    rows.audit.recoded += static.audit.recoded
    return np.where(found < 0, -1, firsts[found])


def differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Inequality under which two blanks are equal."""
    return (one != other) & ((one == one) | (other == other))
