"""What a reader of the scores must be told about how they were made."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from rollcast.data.loans.mapped import release_pages
from rollcast.data.tables.text import is_among
from rollcast.diagnostics import note, warn
from rollcast.errors import typed
from rollcast.features.columns import CLOCKS, FittedColumns
from rollcast.run.saved import Run
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.book import Book
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import repaid_states, warn_of_guessed_days

MARGIN = 0.05  # of a column's training range
WORTH_A_WARNING, MOSTLY = 0.01, 0.5  # of the loans


def note_unusual_loans(book: Book, columns: FittedColumns) -> None:
    """Values outside the training range count as its edge, and new labels as rare ones."""
    panel, rows, found = book.panel, book.loans.rows, defaultdict(list)

    def mark(flags: np.ndarray, what: str, limit: float = WORTH_A_WARNING) -> None:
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
        mark(outside, f"{column.name} lies outside the training range of {span}", limit)
        if not column.has_blanks and column.name not in CLOCKS:
            mark(np.isnan(values), f"{column.name} is blank, as it never was in training,")
    for text in columns.text:
        labels = panel.categorical[text.name]
        unknown = text.lookup(labels)[labels.codes[rows]] == 0
        mark(unknown, f"{text.name} has a label that training saw seldom or never")
    for is_many, parts in found.items():
        (warn if is_many else note)(
            "uncoded", f"Some of the book is unlike the training data: {'; '.join(parts)}."
        )


def note_guesses(book: Book, run: Run, settings: ScoreSettings, days_given: Iterable[str]) -> None:
    """What decides these figures without the user having said so."""
    columns = run.model.features.columns
    if run.no_default_warning:
        warn("uncoded", run.no_default_warning)
    decided = ["maturity"] * bool(np.isfinite(book.loans.contract.remaining).any())
    decided += ["stage"] * settings.has_stages
    if decided:
        effect = f"Days late decide a loan's {' and '.join(decided)}."
        warn_of_guessed_days(run.states, [*run.settings.data.days_late, *days_given], effect)
    named = [("lgd", lgd) for lgd in settings.lgds]
    named += [(name, getattr(settings, name)) for name in ("origination_pd", "ccf", "stage_floor")]
    for setting, name in named:
        if isinstance(name, str) and is_among(name, (column.name for column in columns.numeric)):
            warn(
                "uncoded",
                f"{setting}={name} is also a feature of the run, so changing it moves the PDs too. "
                f"Copy it to a column of another name for {setting}, or train with "
                f"{typed('data.ignore', [name])}.",
            )


def note_blind_spots(book: Book, run: Run, settings: ScoreSettings) -> None:
    """What the forecast cannot see, in this book or with these states."""
    panel, rows, space = book.panel, book.loans.rows, book.panel.space
    model, macro = run.model, run.macro
    age = panel.numeric["age"][rows] if "age" in panel.numeric else np.full(len(rows), np.inf)
    is_first = rows == panel.offsets[panel.loan_of(rows)]
    if model.settings.history > 1 and (bare := is_first & (age > 6)).mean() > MOSTLY:
        warn(
            "uncoded",
            f"There are no earlier rows for {book.name(bare)}, so past arrears are unseen and PDs "
            "may be too low. Add earlier months, or train with model.history=1.",
        )
    if book.loans.cured.any() and settings.rules.probation_2 is None:
        warn(
            "uncoded",
            "Live again after a default or payoff, and so at least in stage 2: "
            f"{book.name(book.loans.cured)}.",
        )
    if macro is not None and "hpi" in macro.names:
        older = book.as_of - panel.numbers("age", rows) < macro.first_month("hpi")
        if older.mean() > WORTH_A_WARNING:
            warn(
                "uncoded",
                f"The house price history starts after the origination of {book.name(older)}, "
                "so prices are marked from its start. Train with a longer history.",
            )
    others = [n for n in space.absorbing if n not in (space.default, *repaid_states(space))]
    if others and run.settings.data.payoffs is None:
        warn(
            "uncoded",
            f"Exits to {', '.join(others)} count neither as default nor as prepayment, and "
            "bring no loss. If they are losses, map them to default with data.codes and retrain; "
            "if repayments, list them in data.payoffs.",
        )
    if macro is not None and (step := panel.calendar.step) > 1:
        warn(
            "uncoded",
            f"A move depends on the economy up to its start, so with {step}-month periods no "
            f"scenario changes the first {step} months of PD or ECL.",
        )


def scenario_notes(scenarios: Sequence[Scenario]) -> list[str]:
    """Each note once, after the names of the scenarios that it is about."""
    about: dict[str, list[str]] = {}
    for scenario in scenarios:
        for text in scenario.notes:
            about.setdefault(text, []).append(scenario.name)
    return [f"{', '.join(names)}: {text}" for text, names in about.items()]
