"""Looking at a tape before training on it."""

from collections.abc import Sequence
from pathlib import Path

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import Source
from rollcast.inspection.result import Inspection, inspect_loans, write_inspection
from rollcast.options import Options, with_options
from rollcast.report.inspection import write_inspection_report


@checked
def inspect(
    loans: Source,
    *,
    data: Options = None,
    out: str | Path | None = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Inspection:
    """Show how `train` would read these loans, what it would warn of, and what the loans did.

    Args:
        loans: The loan tape: a DataFrame, or a file, folder or glob.
        data: How to read it: the `data` settings of docs/settings.md, by name.
        out: A folder for the tables, audit.json and report.html.
        accept: Codes of known warnings, which are then recorded as notes.
        strict: Whether any other warning is an error, with nothing written.

    Returns:
        The tables of docs/inspect.md, and the warnings.

    Example:
        >>> look = rollcast.inspect(book.loans)
        >>> list(look.roll_rates.columns)
        ['from', 'to', 'moves', 'share']
    """
    inspection = inspect_loans(loans, with_options(DataSettings(), data, "data"))
    if out is not None:
        with outputs.staged(out, "inspect") as folder:
            write_inspection(inspection, folder)
            write_inspection_report(inspection, folder)
    return inspection
