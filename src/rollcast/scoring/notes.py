"""What a reader of the scores must be told about how they were made."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from rollcast.data.loans.mapped import release_pages
from rollcast.data.tables.text import is_among, listing
from rollcast.errors import typed
from rollcast.features.columns import CLOCKS, FittedColumns
from rollcast.loss.stages import STAGE_2_DAYS, STAGE_3_DAYS, days_at_default, days_late
from rollcast.run.saved import Run
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.book import Book
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import LOAN_STATES, guessed_days, repaid_states

MARGIN = 0.05  # of a column's training range
WORTH_A_WARNING, MOSTLY = 0.01, 0.5  # of the loans


def note_unusual_loans(book: Book, columns: FittedColumns) -> None:
    """Values outside the training range count as its edge, and new labels as rare ones."""
    panel, rows, found = book.panel, book.loans.rows, defaultdict(list)

    def note(flags: np.ndarray, what: str, limit: float = WORTH_A_WARNING) -> None:
        if (flags := flags & book.is_live).any():
            found[flags.mean() > limit].append(
                f"{what} for {book.name(flags)} ({flags.mean():.1%})"
            )

    for column in columns.numeric:
        values = panel.numeric[column.name][rows]
        release_pages()
        margin = MARGIN * (column.high - column.low) + 1e-6 * abs(column.high)
        outside = (values < column.low - margin) | (values > column.high + margin)
        span = f"{column.low:.4g} to {column.high:.4g}"
        # A part of every book outgrows the ages and terms that it was trained on.
        limit = MOSTLY if column.name in CLOCKS else WORTH_A_WARNING
        note(outside, f"{column.name} lies outside the training range of {span}", limit)
        if not column.has_blanks and column.name not in CLOCKS:
            note(np.isnan(values), f"{column.name} is blank, as it never was in training,")
    for text in columns.text:
        labels = panel.categorical[text.name]
        unknown = text.lookup(labels)[labels.codes[rows]] == 0
        note(unknown, f"{text.name} has a label that training saw seldom or never")
    for is_many, parts in found.items():
        tell = book.audit.warn if is_many else book.audit.notes.append
        tell(f"Some of the book is unlike the training data: {'; '.join(parts)}.")


def note_guesses(book: Book, run: Run, settings: ScoreSettings, days_given: Iterable[str]) -> None:
    """What decides these figures without the user having said so."""
    warn, columns = book.audit.warn, run.model.features.columns
    if run.no_default_warning:
        warn(run.no_default_warning)
    decided = ["maturity"] * bool(np.isfinite(book.loans.remaining).any())
    decided += ["stage"] * (settings.lgd is not None and settings.standard == "ifrs9")
    guess = guessed_days(run.states, [*run.settings.data.days_late, *days_given])
    if decided and guess:
        warn(f"Days late decide a loan's {' and '.join(decided)}. {guess}")
    for setting in ("lgd", "origination_pd"):
        name = getattr(settings, setting)
        if isinstance(name, str) and is_among(name, (column.name for column in columns.numeric)):
            warn(
                f"{setting}={name} is also a feature of the run, so changing it moves the PDs too. "
                f"Copy it to a column of another name for {setting}, or train with "
                f"{typed('data.ignore', [name])}."
            )


def note_blind_spots(book: Book, run: Run) -> None:
    """What the forecast cannot see, in this book or with these states."""
    panel, rows, space, warn = book.panel, book.loans.rows, book.panel.space, book.audit.warn
    model, macro = run.model, run.macro
    age = panel.numeric["age"][rows] if "age" in panel.numeric else np.full(len(rows), np.inf)
    is_first = rows == panel.offsets[panel.loan_of(rows)]
    if model.settings.history > 1 and (bare := is_first & (age > 6)).mean() > MOSTLY:
        warn(
            f"There are no earlier rows for {book.name(bare)}, so past arrears are unseen and PDs "
            "may be too low. Add earlier months, or train with model.history=1."
        )
    if book.loans.cured.any():
        warn(
            "Live again after a default or payoff, and so at least in stage 2: "
            f"{book.name(book.loans.cured)}."
        )
    if macro is not None and "hpi" in macro.names:
        older = book.as_of - panel.numbers("age", rows) < macro.first_month("hpi")
        if older.mean() > WORTH_A_WARNING:
            warn(
                f"The house price history starts after the origination of {book.name(older)}, "
                "so prices are marked from its start. Train with a longer history."
            )
    others = [n for n in space.absorbing if n not in (space.default, *repaid_states(space))]
    if others and run.settings.data.payoffs is None:
        warn(
            f"Exits to {', '.join(others)} count neither as default nor as prepayment, and "
            "bring no loss. If they are losses, map them to default with data.codes and retrain; "
            "if repayments, list them in data.payoffs."
        )
    if macro is not None and (step := panel.calendar.step) > 1:
        warn(
            f"A move depends on the economy up to its start, so with {step}-month periods no "
            f"scenario changes the first {step} months of PD or ECL."
        )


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
        second = (
            ", ".join(names[(days >= STAGE_2_DAYS) & (days < STAGE_3_DAYS)])
            or "reached by no state"
        )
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
    is_later = days_at_default(space, default_at) > STAGE_3_DAYS
    late = [name for name, by in space.days_late.items() if by >= STAGE_3_DAYS]
    if is_later and late and space.names != LOAN_STATES.names:
        notes.append(
            f"IFRS 9 presumes default at 90 days past due, and in this run it comes later, so its "
            f"PDs are lower. To align them, train with {listing(late)} mapped to {space.default} "
            "in data.codes."
        )
    elif is_later:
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
