"""Accounting for the totals and closing lines that were taken from under a table."""

from rollcast.data.audit import Audit
from rollcast.data.tables import Table
from rollcast.diagnostics import note

FOOTER = "totals or footer"


def note_footers(batch: Table, audit: Audit) -> None:
    if not batch.footers:
        return
    if not audit.set_aside[FOOTER]:
        note("reading", f"Totals and closing lines were left out, as at {batch.footers[0]}.")
    audit.rows_read += len(batch.footers)
    audit.set_aside[FOOTER] += len(batch.footers)
