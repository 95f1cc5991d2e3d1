"""What a reader of a provision must be told about how it was made, and what it may miss."""

import re

import numpy as np

from rollcast.data.loans.panel import PENNIES
from rollcast.data.tables.text import listing
from rollcast.diagnostics import warn
from rollcast.errors import typed
from rollcast.loss.exposure import days_at_default, days_late
from rollcast.loss.schedules import warn_of_wrong_schedule
from rollcast.loss.stages import STAGE_2_DAYS, STAGE_3_DAYS, stages
from rollcast.scoring.book import Book
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import LOAN_STATES, paying_states

STAGE_NAME = re.compile(r"(?<!life)(?<!life.)stag(e|ing)|watch.?list|forborne|forbear|sicr", re.I)
LIMIT_NAME = re.compile(r"limit|credit.?line|commitment", re.I)


def warn_of_gaps(book: Book, settings: ScoreSettings) -> None:
    """Where the tape says something that the provision ignores."""
    panel, loans = book.panel, book.loans
    warn_of_wrong_schedule(panel, loans.rows, book.repayment)
    is_owed = loans.contract.balance > PENNIES * np.median(loans.contract.balance)
    is_paying = np.isin(loans.state, paying_states(panel.space))
    if (is_overdue := is_owed & is_paying & (loans.contract.remaining <= 0)).any():
        warn(
            "uncoded",
            f"A balance is owed past maturity, but not in arrears, by {book.name(is_overdue)}. "
            "Such a loan is expected to end soon, so its ECL is small. If it was extended, correct "
            "its remaining_term; if it is overdue, its state.",
        )
    is_open_ended = np.isnan(loans.contract.remaining) & book.is_live
    if not settings.has_stages:
        return
    if is_open_ended.any() and (settings.horizon or 12) < 12:
        warn(
            "uncoded",
            f"Stage 1 covers 12 months, but only the horizon of {settings.horizon} for "
            f"{book.name(is_open_ended)}, without a term. Give a horizon of 12 or more.",
        )
    limits = list(filter(LIMIT_NAME.search, panel.numeric))
    if limits and is_open_ended.any() and settings.limit is None:
        warn(
            "uncoded",
            f"Undrawn amounts bring no loss here, though the book has {limits[0]}. Give "
            f"{typed('limit', limits[0])} with a ccf, or confirm with limit=false.",
        )
    _warn_of_stages(book, settings)


def _warn_of_stages(book: Book, settings: ScoreSettings) -> None:
    panel, loans = book.panel, book.loans
    assert loans.trigger is not None
    is_forborne = (panel.numbers("forbearance", loans.rows) == 1) & (stages(loans.trigger) == 1)
    if is_forborne.any() and settings.rules.forbearance is None:
        warn(
            "uncoded",
            f"Forbearance is no trigger here, so stage 1 may hold {book.name(is_forborne)}. "
            "Give forbearance=true or staging=usual, or confirm with forbearance=false.",
        )
    if settings.forbearance and "forbearance" not in panel.numeric:
        warn(
            "uncoded",
            f"forbearance has no effect here: {panel.source} has no such column. Name it with "
            "data.columns.forbearance.",
        )
    unused = [
        h
        for h, role in panel.audit.columns.items()
        if STAGE_NAME.search(h) and role != "forbearance"
    ]
    if unused and settings.stage_floor is None:
        warn(
            "uncoded",
            f"The stages take no account of {listing(unused)}. To use a floor or watch list, give "
            f"{typed('stage_floor', unused[0])}, or confirm with stage_floor=false.",
        )


def loss_notes(book: Book, settings: ScoreSettings, default_at: int) -> list[str]:
    notes = [_exposure_note(book, settings), *[_stage_note(book, settings)] * settings.has_stages]
    space = book.panel.space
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
    if (revolving := np.isnan(book.loans.contract.remaining) & book.is_live).any():
        drawing = "" if settings.limit else ", with no further drawing"
        notes.append(
            f"No term is known for {book.name(revolving)}: the exposure stays as it is{drawing}, "
            f"and the ECL stops at the horizon of {settings.horizon} months."
        )
    return notes


def _exposure_note(book: Book, settings: ScoreSettings) -> str:
    parts = [f"Balances follow {book.repayment.describe()}."]
    if (undrawn := book.loans.undrawn) is not None:
        parts.append(
            f"Undrawn limits add {undrawn.sum():,.0f} to the exposure, at ccf={settings.ccf}."
        )
    rate = settings.discount if isinstance(settings.discount, str) else "each loan's rate"
    parts.append(
        f"Losses are discounted at {rate}." if settings.discount else "Losses are not discounted."
    )
    return " ".join(parts)


def _stage_note(book: Book, settings: ScoreSettings) -> str:
    space, rules, days = book.panel.space, settings.rules, days_late(book.panel.space)
    names = np.array(space.names)
    third = [*names[days >= STAGE_3_DAYS], str(space.default)]
    second = [*names[(days >= STAGE_2_DAYS) & (days < STAGE_3_DAYS)]]
    if rules.probation_3:
        third.append(f"{rules.probation_3} months after these")
    if rules.probation_2:
        second.append(f"{rules.probation_2} months after arrears or stage 3")
    elif rules.probation_2 is None:
        second.append("any loan that has been in default")
    if rules.forbearance:
        after = rules.probation_forborne
        second.append("forbearance" + f" and {after} months after it" * bool(after))
    if rules.pd_limit is not None:
        second.append(f"a weighted 12-month PD of {100 * rules.pd_limit:.4g}% or more")
    last = ["Without origination_pd, no rise in a PD is seen."]
    if rules.origination_pd is not None and book.loans.origination_pd is not None:
        least = f" and at least {100 * rules.low_risk:.4g}%" if rules.low_risk else ""
        second.append(
            f"a weighted 12-month PD of {rules.pd_rise:g} times {rules.origination_pd}{least}"
        )
        is_blank = np.isnan(book.loans.origination_pd)
        last = [f"That is blank for {book.name(is_blank)}."] if is_blank.any() else []
    last += [f"The column {rules.stage_floor} sets a floor."] * bool(rules.stage_floor)
    listed = "; ".join(second) or "reached by no state"
    return " ".join([f"Stage 3 is {'; '.join(third)}. Stage 2 is {listed}.", *last])
