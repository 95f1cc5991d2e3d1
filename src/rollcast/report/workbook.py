"""provision.xlsx: the committee's tables, and one loan worked in formulas that Excel can redo."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rollcast.portfolio.scores import Scores
from rollcast.provision.worked import WorkedLoan
from rollcast.report.ranges import pd_names
from rollcast.report.score_tables import movement_grid, standard_of, weighted_segments

MONEY, COUNT, SHARE, FINE = "#,##0.00", "#,##0", "0.00%", "0.000000%"
FORMATS = {
    "loans": COUNT, "live": COUNT, "weight": SHARE, "coverage": SHARE, "pd_12m": SHARE,
    "pd_horizon": SHARE, "stage": "0",
}  # fmt: skip
HEADINGS = {
    "ecl": "ECL", "weighted_ecl": "Weighted ECL", "ecl_undrawn": "Of it undrawn", "loan_id": "Loan",
    "live": "Not in default",
}  # fmt: skip


class Formula(NamedTuple):
    """Its value is stored too, for the viewers that calculate nothing."""

    text: str
    value: float


class Sheet:
    """Written a row at a time. Text is always written as text, whatever it begins with."""

    def __init__(self, book: Any, name: str, widths: Sequence[int]) -> None:
        self.book, self.sheet, self.row = book, book.add_worksheet(name), 0
        self.styles: dict[tuple, Any] = {}
        for column, width in enumerate(widths):
            self.sheet.set_column(column, column, width)
        self.sheet.set_column(len(widths), 20, 17)
        self.sheet.set_landscape()
        self.sheet.fit_to_pages(1, 0)

    def line(self, cells: Iterable[Any] = (), formats: Sequence[str] = (), **look: Any) -> int:
        """Gives the row's number, as formulas count it."""
        for column, cell in enumerate(cells):
            own = look | {"num_format": formats[column] if column < len(formats) else "General"}
            if (key := tuple(own.items())) not in self.styles:
                self.styles[key] = self.book.add_format(own)
            place, style = (self.row, column), self.styles[key]
            if isinstance(cell, Formula):
                self.sheet.write_formula(*place, cell.text, style, cell.value)
            elif isinstance(cell, str):
                self.sheet.write_string(*place, cell, style)
            elif not pd.isna(cell):
                self.sheet.write_number(*place, cell, style)
        self.row += 1
        return self.row

    def title(self, text: str) -> None:
        self.row += self.row > 0
        self.line([text], bold=True, font_size=13)

    def headings(self, names: Iterable[str], texts: int = 1) -> None:
        """The first `texts` columns hold text, and the others numbers."""
        look = {"bold": True, "bottom": 1, "bg_color": "#EEEDF6"}
        for column, name in enumerate(names):
            side = {"align": "left" if column < texts else "right"}
            self.sheet.write_string(self.row, column, name, self.book.add_format(look | side))
        self.row += 1

    def table(self, title: str, table: pd.DataFrame, names: dict[str, str]) -> None:
        self.title(title)
        titles = (names.get(column, column) for column in table)
        texts = table.shape[1] - table.select_dtypes("number").shape[1]
        self.headings((name[:1].upper() + name[1:] for name in titles), texts)
        for row in table.itertuples(index=False):
            self.line(row, [FORMATS.get(column, MONEY) for column in table])


def write_workbook(scores: Scores, loan: WorkedLoan, path: Path) -> None:
    import xlsxwriter

    names = (
        HEADINGS
        | {"pd_horizon": "PD to the horizon"}
        | pd_names(scores.facts["settings"]["horizon"])
    )
    with xlsxwriter.Workbook(path) as book:
        _summary(Sheet(book, "Summary", [30]), scores, names)
        if scores.stages is not None and scores.reasons is not None:
            sheet = Sheet(book, "Stages", [10, 28])
            for title, table in ("Stages", scores.stages), ("Reasons", scores.reasons):
                coverage = table["ecl"] / table["balance"].where(table["balance"] > 0)
                sheet.table(
                    title,
                    table.assign(coverage=coverage).reset_index().astype({"stage": str}),
                    names,
                )
        if scores.segments is not None:
            sheet = Sheet(book, "Segments", [20, 28, 20])
            sheet.table("Weighted over the scenarios", weighted_segments(scores), names)
        if scores.movement is not None:
            sheet, earlier = Sheet(book, "Movement", [24]), scores.facts["previous"]
            title = f"From {earlier['as_of']} to {scores.facts['as_of']}"
            sheet.table(title, movement_grid(scores).reset_index(), names)
            sheet.line()
            for note in earlier["notes"]:
                sheet.line([note])
        assert scores.largest is not None
        Sheet(book, "Largest", [24]).table("The largest provisions", scores.largest, names)
        _loan(Sheet(book, "Loan", [30]), loan, scores.overview["weight"])


def _summary(sheet: Sheet, scores: Scores, names: dict[str, str]) -> None:
    facts = scores.facts
    sheet.title(f"Provision at {facts['as_of']}" + " (simulated data)" * facts["simulated"])
    sheet.line(["Standard", standard_of(scores)])
    sheet.line(["Loans", facts["loans"]], ["General", COUNT])
    sheet.line(["Balance", facts["balance"]], ["General", MONEY])
    sheet.line(["Weighted ECL", scores.ecl], ["General", MONEY], bold=True)
    sheet.line(["LGD today, by balance", facts["mean_lgd"]], ["General", SHARE])
    sheet.table("Scenarios", scores.overview.reset_index(), names)
    if scores.adjustments is not None and scores.unadjusted is not None:
        sheet.table("Without adjustments", scores.unadjusted.reset_index(), names)
        sheet.table("Adjustments", scores.adjustments, names)
    sheet.title("Warnings and notes")
    for text in dict.fromkeys([facts["no_default_warning"], *facts["warnings"], *scores.notes]):
        if text:
            sheet.line([text])
    sheet.title("Record")
    sheet.line(["Loans from", facts["source"]])
    sheet.line(["Run", facts["run"] or "in memory"])
    for name, value in facts["fingerprints"].items():
        sheet.line([f"Fingerprint of {name.replace('_', ' ')}", value])


def _loan(sheet: Sheet, loan: WorkedLoan, weights: pd.Series) -> None:
    sheet.title("One loan, month by month")
    sheet.line(
        ["Loss = PD in the period × exposure × LGD × discount factor, for the months covered."]
    )
    sheet.line(["Loan", loan.loan_id])
    sheet.line(["State", loan.state])
    sheet.line(["Stage", f"{loan.stage}, {loan.reason}" if loan.stage else "none"])
    sheet.line(["Balance", loan.balance], ["General", MONEY])
    rate = sheet.line(["Discount rate, a year", loan.discount_rate / 100], ["General", "0.000%"])
    span = sheet.line(["Months covered", loan.months_covered])

    months = loan.months.assign(
        step=loan.months["pd"] - loan.months.groupby("scenario")["pd"].shift(fill_value=0),
        discount=(1 + loan.discount_rate / 1200) ** -loan.months["month"].astype(float),
    )
    is_covered = months["month"] <= loan.months_covered
    months["loss"] = months[["step", "exposure", "lgd", "discount"]].prod(axis=1) * is_covered
    paths = [months[months["scenario"] == name] for name in weights.index]
    losses = np.array([own["loss"].sum() for own in paths])

    sheet.line()
    sheet.headings(["Scenario", "Weight", "ECL"])
    top = sheet.row + 1
    # Under the scenarios come three lines of totals, a gap and the months' headings.
    starts = top + len(paths) + 5 + np.cumsum([0, *map(len, paths)])
    for name, loss, first, stop in zip(weights.index, losses, starts, starts[1:], strict=False):
        total = Formula(f"=SUM(H{first}:H{stop - 1})", loss)
        last = sheet.line([name, weights[name], total], ["General", SHARE, MONEY])
    formats, ecl = ["General", "General", MONEY], float(weights @ losses)
    weighted = Formula(f"=SUMPRODUCT(B{top}:B{last},C{top}:C{last})", ecl)
    here = sheet.line(["ECL by these formulas", None, weighted], formats, bold=True)
    there = sheet.line(["ECL by rollcast", None, loan.ecl], formats)
    sheet.line(["Difference", None, Formula(f"=C{here}-C{there}", ecl - loan.ecl)], formats)

    sheet.line()
    sheet.headings(
        [
            "Scenario",
            "Month",
            "Cumulative PD",
            "PD in the period",
            "Exposure",
            "LGD",
            "Discount factor",
            "Loss",
        ]
    )
    for own in paths:
        for place, row in enumerate(own.itertuples()):
            n = sheet.row + 1
            step = Formula(f"=C{n}-C{n - 1}" if place else f"=C{n}", row.step)
            discount = Formula(f"=(1+$B${rate}/12)^(-B{n})", row.discount)
            loss = Formula(f"=IF(B{n}<=$B${span},D{n}*E{n}*F{n}*G{n},0)", row.loss)
            sheet.line(
                [row.scenario, row.month, row.pd, step, row.exposure, row.lgd, discount, loss],
                ["General", "0", FINE, FINE, MONEY, SHARE, "0.000000", MONEY],
            )
