"""What the outcome of a row per loan says: how the loan ended, or that it has not."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.prepare.status import read_status, unmatched_codes
from rollcast.data.tables import Table, is_among
from rollcast.data.tables.text import BLANK_WORDS
from rollcast.errors import InputError, typed
from rollcast.state_names import role_of, suggested_days

OPEN = 0  # the best state
LATE = -3  # open, and behind in a way that has no history
OBSERVED = -4  # as survival data has it: open for as long as its end date says
# With any other word, as in "Paid late", the loan may well have ended.
ONLY_ARREARS = re.compile(
    r"([\d\W_]|late|in|arrears|delinquent|past|due|overdue|dpd|days?|months?|to)+", re.IGNORECASE
)
OPEN_WORDS = ("open", "active", "live", "issued", "ongoing", "outstanding", "in repayment")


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
        if codes and not unmatched_codes([label], dict.fromkeys(codes, "")):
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
