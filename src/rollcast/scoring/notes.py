"""What a reader of the scores must be told about how they were made."""

from collections.abc import Sequence

import numpy as np

from rollcast.model.columns import CLOCKS, Columns
from rollcast.scoring.book import Book
from rollcast.scoring.loss import STAGE_2_DAYS, STAGE_3_DAYS, days_late
from rollcast.scoring.scenarios import Scenario
from rollcast.scoring.settings import ScoreSettings

MARGIN = 0.05  # of a column's training range
WORTH_A_WARNING = 0.01  # of the loans


def note_unusual_loans(book: Book, columns: Columns) -> None:
    """Values outside the training range count as its edge, and new labels as rare ones."""
    panel, rows, found = book.panel, book.loans.rows, []
    for column in columns.numeric:
        values = panel.numeric[column.name][rows]
        margin = MARGIN * (column.high - column.low) + 1e-6 * abs(column.high)
        outside = (values < column.low - margin) | (values > column.high + margin)
        span = f"{column.low:.4g} to {column.high:.4g}"
        found.append((outside, f"{column.name} lies outside the training range of {span}"))
        if not column.has_blanks and column.name not in CLOCKS:
            found.append(
                (np.isnan(values), f"{column.name} is blank, as it never was in training,")
            )
    for text in columns.text:
        unknown = text.codes(panel.categorical[text.name], rows) == 0
        found.append((unknown, f"{text.name} has a label that training saw seldom or never"))
    for flags, what in found:
        if (flags := flags & book.is_live).any():
            tell = book.audit.warn if flags.mean() > WORTH_A_WARNING else book.audit.notes.append
            tell(f"{what} for {book.name(flags)} ({flags.mean():.1%} of the book).")


def scenario_notes(scenarios: Sequence[Scenario]) -> list[str]:
    """Each note once, after the names of the scenarios that it is about."""
    about: dict[str, list[str]] = {}
    for scenario in scenarios:
        for note in scenario.notes:
            about.setdefault(note, []).append(scenario.name)
    return [f"{', '.join(names)}: {note}" for note, names in about.items()]


def loss_notes(book: Book, settings: ScoreSettings, default_at: int) -> list[str]:
    if settings.lgd is None:
        return []
    space, notes = book.panel.space, []
    days = days_late(space)
    if settings.standard == "ifrs9":
        names = np.array(space.names)
        second = ", ".join(names[(days >= STAGE_2_DAYS) & (days < STAGE_3_DAYS)]) or "no state"
        third = ", ".join([*names[days >= STAGE_3_DAYS], str(space.default)])
        rule = "Without origination_pd, arrears alone decide stage 2."
        if settings.origination_pd is not None:
            blank = np.isnan(book.loans.origination_pd)
            limit = f"{settings.pd_rise:g} times {settings.origination_pd}"
            rule = f"So is a weighted 12-month PD of {limit} or more."
            rule += (
                f" That is blank for {book.name(blank)}: arrears alone decide."
                if blank.any()
                else ""
            )
        notes.append(f"Stage 3 is {third}. Stage 2 is {second}. {rule}")
    if days.any() and default_at > STAGE_3_DAYS:
        notes.append(
            f"This run defines default at {default_at} days past due, later than the 90 days that "
            "IFRS 9 presumes, so its PDs are lower. To align them, train with data.default_at=90."
        )
    if (revolving := np.isnan(book.loans.remaining) & book.is_live).any():
        notes.append(
            f"No term is known for {book.name(revolving)}: the exposure stays at today's balance, "
            f"and the ECL stops at the horizon of {settings.horizon} months."
        )
    return notes
