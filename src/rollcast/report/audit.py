"""The sections on a result's input: its warnings, and what became of each row."""

from collections.abc import Mapping

from rollcast.data.audit import Audit
from rollcast.diagnostics.codes import METHOD_NOTES
from rollcast.report.blocks import Blocks, Section, Text
from rollcast.report.formats import COUNT
from rollcast.report.tables import ReportTable, TableColumn


def warning_banners(audit: Audit) -> Blocks:
    """Each with the code that `accept` takes. Those that it took stay on the record."""
    for found in audit.diagnostics:
        if found.is_warning:
            yield Text(found.text, "banner", "Warning", found.code)
    for found in audit.diagnostics:
        if found.accepted:
            yield Text(found.text, "accepted", "Accepted warning", found.code)


def data_audit(audit: Audit, source: str, with_endings: bool = True) -> Blocks:
    yield Section("audit", "Data audit", "Data audit")
    rows = {"Read": audit.rows_read, "Used": audit.rows_used}
    excluded = {f"Excluded: {why}": n for why, n in sorted(audit.set_aside.items()) if n}
    rows |= excluded or {"Excluded": 0}
    rows |= {f"Recoded and used: {why}": n for why, n in sorted(audit.recoded.items()) if n}
    yield ReportTable(_counts(f"Rows of {source}", "Count", rows), bold=[True])
    if with_endings:
        yield ReportTable(_counts("How loans end", "Loans", audit.endings))
    for found in audit.diagnostics:
        if not (found.is_warning or found.accepted or found.code in METHOD_NOTES):
            yield Text(found.text, "item")


def _counts(what: str, unit: str, counts: Mapping[str, int]) -> list[TableColumn]:
    return [TableColumn(what, counts.keys()), TableColumn(unit, counts.values(), COUNT)]
