"""report.html of `rollcast inspect`, and what that command prints."""

from pathlib import Path

from rollcast.data.loans.endings import endings_line
from rollcast.inspection.result import Inspection
from rollcast.report.page import Chart, count, write_page
from rollcast.states import describe

FEWEST_DRAWN = 10  # loans at risk, below which one default would swamp a vintage's curve
PERIODS = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "yearly"}


def inspection_summary(inspection: Inspection) -> str:
    endings = endings_line(inspection.audit["endings"])
    lines = _scope(inspection), describe(inspection.space), endings, _headline(inspection)
    return "\n".join(lines)


def write_inspection_report(inspection: Inspection, folder: Path) -> None:
    facts, book = inspection.facts, inspection.book
    defaults = inspection.vintages["defaults"].sum()
    content = {
        "result": inspection,
        "facts": facts | {"warnings": inspection.warnings},
        "audit": inspection.audit,
        "scope": _scope(inspection),
        "headline": _headline(inspection),
        "figures": [
            ("Loans", count(facts["loans"]), f"{count(inspection.audit['rows_read'])} rows"),
            ("Live at the end", count(book["loans"].iloc[-1]), f"in {facts['last']}"),
            ("Moves", count(facts["moves"]), "from one period to the next"),
            ("Defaults", count(defaults), "among those moves"),
        ],
        "charts": _charts(inspection),
        "fewest_drawn": FEWEST_DRAWN,
    }
    write_page(folder, "inspection.html", content)


def _scope(inspection: Inspection) -> str:
    facts = inspection.facts
    kind = "simulated loans" if facts["simulated"] else "loans"
    return (
        f"{facts['loans']:,} {kind} of {facts['source']}, {PERIODS[facts['period_months']]} from "
        f"{facts['first']} to {facts['last']}."
    )


def _headline(inspection: Inspection) -> str:
    if warnings := len(inspection.warnings):
        return f"{warnings} warning{'s' * (warnings > 1)} to settle before training."
    return "The tape raises no warning."


def _charts(inspection: Inspection) -> dict[str, Chart]:
    from rollcast.report.inspection_charts import book_chart, vintage_chart
    from rollcast.report.plots import styled

    charts, vintages = {}, inspection.vintages.query(f"at_risk >= {FEWEST_DRAWN}")
    with styled():
        if len(inspection.book) > 1:
            charts["book"] = book_chart(inspection.book, inspection.space)
        if len(vintages):
            charts["vintages"] = vintage_chart(vintages)
    return charts
