"""Looking at a tape before training on it."""

from collections.abc import Sequence
from pathlib import Path

from rollcast import outputs
from rollcast.api.arguments import checked
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import Source
from rollcast.inspection.result import Inspection, inspect_loans, write_inspection
from rollcast.options import Options, with_options
from rollcast.report.inspection_page import write_inspection_report


@checked
def inspect(
    loans: Source,
    *,
    data: Options = None,
    out: str | Path | None = None,
    accept: Sequence[str] | None = None,
    strict: bool = False,
) -> Inspection:
    """How `train` would read these loans, what it would warn of, and what the loans did.

    With `out`, the tables and a report are written there. See docs/inspect.md.
    """
    inspection = inspect_loans(loans, with_options(DataSettings(), data, "data"))
    if out is not None:
        with outputs.staged(out, "inspect") as folder:
            write_inspection(inspection, folder)
            write_inspection_report(inspection, folder)
    return inspection
