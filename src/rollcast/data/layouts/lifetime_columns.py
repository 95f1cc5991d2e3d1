"""Which column of a row per loan holds its start, term, end and outcome, and what each says."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from rollcast.data.layouts.dated_columns import AS_OF_HEADINGS
from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.prepare.roles import missing_column
from rollcast.data.loans.prepare.status import has_any_code, read_status
from rollcast.data.tables import Table, is_among
from rollcast.data.tables.text import BLANK_WORDS
from rollcast.errors import InputError, typed
from rollcast.state_names import role_of, suggested_days

USUAL = {
    "loan_id": "loan_id id loan_number loan_no loan_key account_id account_number account loan",
    "start": "start start_date origination_date orig_date issue_date issue_d issued originated "
    "loan_origination_date disbursement_date disbursal_date funded_date funding_date open_date "
    "date_opened opened booking_date loan_date",
    "term": "term term_months original_term orig_term loan_term tenor tenor_months term_years",
    "maturity_date": "maturity_date maturity",
    "end": "end end_date close_date closed_date date_closed closed closure_date exit_date "
    "termination_date outcome_date payoff_date paid_off_date",
    "last_payment": "last_payment last_payment_date last_pymnt_d last_pymnt_date last_pmt_date "
    "last_paid last_paid_date last_payment_on date_of_last_payment",
    "outcome": "outcome loan_status final_status status account_status exit state",
    "amount": "amount funded_amnt funded_amount original_balance original_amount "
    "loan_original_amount loan_amount loan_amnt principal",
    "rate": "rate int_rate interest_rate note_rate borrower_rate apr",
    "balance": "balance current_balance out_prncp outstanding_principal outstanding_balance "
    "principal_balance",
    "date": " ".join(AS_OF_HEADINGS),
}
DEFAULT_DATES = ("default_date", "charge_off_date", "chg_off_date", "write_off_date")
TERM_UNIT = r"(?i)[\s\x{a0}-]*(m|mos?|mths?|months?|y|yrs?|years?)\.?$"
# A book of open loans has no need of these, though the run's training file had them.
ONLY_ONCE_ENDED = ("end", "last_payment", "outcome", "date", "balance")

# What an outcome can mean, besides an exit, CENSORED or UNKNOWN.
OPEN = 0  # the best state
LATE = -3  # open and in arrears, since a month that the file does not give
OBSERVED = -4  # right-censored, as in survival data: open until its end date
# With any other word, as in "Paid late", the loan may well have ended.
ONLY_ARREARS = re.compile(
    r"([\d\W_]|late|in|arrears|delinquent|past|due|overdue|dpd|days?|months?|to)+", re.IGNORECASE
)
OPEN_WORDS = ("open", "active", "live", "issued", "ongoing", "outstanding", "in repayment")


@dataclass(frozen=True)
class LifetimeColumns:
    roles: dict[str, str]  # the heading of each role that the file has

    @classmethod
    def of(cls, table: Table, reading: LayoutReading) -> "LifetimeColumns":
        given = reading.settings.columns
        given = replace(
            given,
            loan_id=given.id_heading,
            start=given.start or given.origination_date,
            outcome=given.outcome or given.exit or given.state,
        )
        if given.end and is_among(given.end, USUAL["last_payment"].split()):
            given = replace(given, end=None, last_payment=given.end)
        if reading.options.like:
            absent = [r for r in ONLY_ONCE_ENDED if (n := getattr(given, r)) and not table.find(n)]
            given = replace(given, **dict.fromkeys(absent))
        named = replace(reading, settings=replace(reading.settings, columns=given))
        found = {role: named.heading(table, role, usual.split()) for role, usual in USUAL.items()}
        default_date = table.find(*DEFAULT_DATES)
        if not is_among(default_date or "", [*reading.settings.ignore, given.end or "end"]):
            found["default date"] = default_date  # some files give it a column of its own
        has_payments = given.last_payment or (found["last_payment"] and not given.end)
        if reading.settings.default_lag and found["end"] and not has_payments:
            found["end"], found["last_payment"] = None, found["end"]  # the lag is for those dates
        roles = {role: heading for role, heading in found.items() if heading}
        for role in ("start",) if reading.options.like else ("start", "outcome"):
            if role not in roles:
                raise missing_column(table.source, table.names, role, None)
        return cls(roles)

    def __getitem__(self, role: str) -> str | None:
        return self.roles.get(role)

    @property
    def dates(self) -> list[str]:
        roles = ("start", "maturity_date", "end", "last_payment", "date", "default date")
        return [*dict.fromkeys(filter(None, map(self.roles.get, roles)))]

    def numbers(self, batch: Table, role: str) -> np.ndarray:
        heading = self[role]
        return np.full(len(batch), np.nan) if heading is None else batch.numbers(heading)

    def written_terms(self, batch: Table) -> np.ndarray:
        """Months from 36, `36 months` or `3 years`, before data.scale.term."""
        if (heading := self["term"]) is None:
            return np.full(len(batch), np.nan)
        text = batch.text(heading).fill_null("")
        in_years = pc.match_substring_regex(text, r"(?i)\d[\s-]*y").to_numpy(False)
        in_years = in_years | bool(re.search("year", heading, re.IGNORECASE))
        bare = pc.replace_substring_regex(text, TERM_UNIT, "")
        return batch.with_column(heading, bare).numbers(heading) * np.where(in_years, 12, 1)


class Outcomes:
    """Gives each loan a state, CENSORED, UNKNOWN, LATE or OBSERVED."""

    def __init__(self, heading: str | None, reading: LayoutReading) -> None:
        settings = reading.settings
        self._settings = replace(settings, codes={**settings.exit_codes, **settings.codes})
        self.space = reading.options.space or settings.space()
        self._column = TextColumn(heading) if heading else None
        self.meanings: dict[str | None, int] = {}

    def of(self, batch: Table) -> np.ndarray:
        if self._column is None:
            return np.full(len(batch), OPEN)
        codes = self._column.read(batch)
        for label, place in zip(self._column.labels, self._column.places, strict=True):
            if label not in self.meanings:
                self.meanings[label] = self._meaning(label, self._column.heading, place)
        return np.array(list(self.meanings.values()))[codes]

    def _meaning(self, label: str | None, heading: str, place: str) -> int:
        def state(text: str) -> int:
            column = TextColumn(heading, codes={text: 0}, places=[place])
            opened = {c: self.space.names[OPEN] for c, to in codes.items() if to in OPEN_WORDS}
            settings = replace(self._settings, codes=codes | opened)
            return int(read_status(column, False, settings, self.space)[0][0])

        codes = self._settings.codes
        if has_any_code([label], codes):
            return state(label or "blank")
        if label is None or label.lower() in BLANK_WORDS or is_among(label, OPEN_WORDS):
            return OPEN
        if is_among(label, ["censored"]):
            return OBSERVED
        # A remark may come first, as in "Does not meet the credit policy. Status:Charged Off".
        # A bare number may be any lender's code.
        for text in () if re.fullmatch(r"[-\d.]+", label) else (label, label.rpartition(":")[2]):
            with suppress(InputError):
                found = state(text.strip() or label)
                return LATE if OPEN < found < len(self.space.transient) else found
            is_live = role_of(text) == "live" or ONLY_ARREARS.fullmatch(text)
            if is_live and (arrears := suggested_days([text])[text]):
                return LATE if arrears.days else OPEN
        raise InputError(
            f"{place}: {heading} is {label[:60]!r}, which is no known outcome. Map it to "
            f"{', '.join(self.space.absorbing)}, censored or open, as in "
            f"{typed('data.codes', {**codes, label: self.space.default or 'censored'})}."
        )
