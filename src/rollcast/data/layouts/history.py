"""Payment histories: a row per loan, with a character or token a month, such as 000012300X."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.calendar import first_day
from rollcast.data.layouts.dated_columns import AS_OF_HEADINGS, DatedColumns
from rollcast.data.layouts.monthly_files import months_of_files, note_months
from rollcast.data.layouts.reading import LayoutReading, repeated_rows
from rollcast.data.loans.prepare.roles import missing_column
from rollcast.data.loans.prepare.status import has_any_code
from rollcast.data.loans.prepare.units import MOST_MONTHS
from rollcast.data.tables import Table
from rollcast.data.tables.text import distinct_text
from rollcast.diagnostics import warn
from rollcast.errors import InputError, typed
from rollcast.state_names import DAYS_A_MONTH

HEADINGS = (
    "history", "payment_history", "pay_history", "payment_history_profile", "payment_pattern",
    "payment_string", "pay_string", "delinquency_history", "dpd_history", "arrears_history",
)  # fmt: skip
STATE = "state in history"  # the column that this layout adds
LATEST = ("balance", "age", "remaining_term", "exit", "forbearance")
PADDING = "place in a history from before the loan, not read"
DELIMITERS = (r"\s*[,;|/]\s*", r"\s+")
SIGNS = {"C": "performing", "OK": "performing"} | dict.fromkeys(("?", "*", "_", "XXX"), "unknown")
EXACT_DIGITS = 15  # of a number in a spreadsheet


def history_to_long(
    first: Table, survey: Iterator[Table], batches: Iterator[Table], reading: LayoutReading
) -> Iterator[Table]:
    """A row per loan and place in its history. `survey` is a first pass over the same rows."""
    if (heading := reading.heading(first, "history", HEADINGS)) is None:
        raise missing_column(first.source, first.names, "history", None)
    strings, as_of = HistoryStrings(heading, reading), HistoryDates(first, reading)
    for batch in survey:
        strings.survey(batch)
        if as_of.heading:
            as_of.dates.codes(batch, as_of.heading)
    strings.settle()
    as_of.dates.settle()
    latest = reading.latest_fields(first, LATEST)
    used = [*filter(None, (heading, as_of.heading))]
    later = reading.latest_only_columns(first, [*used, *latest.values()])
    only = f" Only that row has the file's {', '.join(latest.values())}." if latest else ""
    newest_is = f"the newest is for {as_of.name}"
    reading.note(f"Each place in {heading} counts as a row, and {newest_is}.{only}")
    is_newest_first, empty = reading.settings.order == "newest_first", 0
    for batch in batches:
        counts, cells = strings.states(batch)
        empty += int((counts == 0).sum())
        firsts, newest = np.cumsum(counts) - counts, as_of.months(batch)
        loans = batch.withhold([*used, *later])
        for rows, place in repeated_rows(counts, len(batch.names)):
            back = reading.step * (place if is_newest_first else counts[rows] - 1 - place)
            piece = reading.backdated(loans.take(rows), latest, back)
            piece = piece.with_column(STATE, cells.take(firsts[rows] + place))
            piece = piece.with_column("date", pa.array(first_day(newest[rows] - back)))
            if "age" in latest:  # histories are often padded to one length
                is_padding = piece.scan(latest["age"]).values < 0
                reading.audit.recoded[PADDING] += int(is_padding.sum())
                piece = piece.take(~is_padding)
            yield piece
    if empty:
        reading.audit.exclude("no history", empty)
        message = f"{reading.name}: {empty:,} loans have nothing in {heading} and were left out."
        warn("empty_history", message, "Give each at least its newest month.")


class HistoryDates:
    """The month of each history's newest place: from a column, a setting or the file's name."""

    def __init__(self, first: Table, reading: LayoutReading) -> None:
        named, self.heading = reading.settings.columns.date, None
        if not (named and reading.options.like) or first.find(named):  # a run's may be absent
            self.heading = reading.heading(first, "date", ("date", *AS_OF_HEADINGS))
        self.dates = DatedColumns(filter(None, [self.heading]), reading.settings)
        self._stated, self._files = reading.as_of, {}
        self.name = self.heading or reading.settings.as_of or "the month in the file's name"
        if self.heading:
            reading.warn_unused("as_of", f"{self.heading} dates the histories")
        elif self._stated is None:
            self._files = months_of_files(first, reading)
            if not self._files:
                raise InputError(
                    f"{first.source} does not say in which month its histories end. Name the "
                    "column with data.columns.date, or the month with data.as_of=YYYY-MM."
                )
            note_months(self._files, reading)

    def months(self, batch: Table) -> np.ndarray:
        if not self.heading:
            return np.full(len(batch), self._files.get(batch.source, self._stated))
        months = self.dates.months(batch, self.heading)
        if len(blank := np.flatnonzero(np.isnan(months))):
            raise InputError(f"{batch.place(blank[0])}: {self.heading} is blank. Fill it in.")
        return months.astype(int)


class HistoryStrings:
    """`survey` every batch, `settle` how the strings split and what they say, then get `states`."""

    def __init__(self, heading: str, reading: LayoutReading) -> None:
        self.heading, self.reading = heading, reading
        self._tokens: dict[str | None, set[str]] = {None: set()}  # by delimiter
        self._delimiter: str | None = None
        self._meanings: dict[str, str] = {}
        self._longest = 0
        self._has_zeros = self._has_leading_zeros = False
        self._number_lengths: set[int] = set()

    def survey(self, batch: Table) -> None:
        text = self._text(batch)
        rounded = pc.match_substring_regex(text, r"^\d([.,]\d+)?[eE]\+\d+$").to_numpy(False)
        if rounded.any():
            row = int(rounded.argmax())
            raise InputError(
                f"{batch.place(row)}: {self.heading} is {text[row]}, so it was taken for a number "
                "and has lost months. Export the column again as text."
            )
        unsplit = text.unique()
        for delimiter in (*DELIMITERS, None):
            own = pc.match_substring_regex(unsplit, delimiter or "")
            if own.true_count:
                tokens = self._split(unsplit.filter(own), delimiter).flatten().unique()
                self._tokens.setdefault(delimiter, set()).update(tokens.to_pylist())
                unsplit = unsplit.filter(pc.invert(own))
        numbers = text.filter(pc.utf8_is_decimal(text))
        self._longest = max(self._longest, pc.max(pc.utf8_length(text)).as_py())
        self._number_lengths.update(pc.utf8_length(numbers).unique().to_pylist())
        self._has_zeros |= bool(pc.match_substring(numbers, "0").true_count)
        self._has_leading_zeros |= bool(pc.match_substring_regex(numbers, "^0.").true_count)

    def settle(self) -> None:
        settings = self.reading.settings
        self._delimiter = next((mark for mark in DELIMITERS if mark in self._tokens), None)
        if self._delimiter is None:
            self._check_leading_zeros()
        tokens = sorted(self._tokens[self._delimiter])
        tokens = [token for token in tokens if not has_any_code([token], settings.codes)]
        numbers = [token for token in tokens if token.isdecimal()]
        # Three digits a month, as in 000030060, are days.
        are_days = settings.history_width == 3 or any(int(n) > MOST_MONTHS for n in numbers)
        if are_days and any(0 < int(n) < DAYS_A_MONTH for n in numbers):
            self._check_days(sorted(map(int, numbers)))
        for token in [] if settings.states else tokens:  # own states are taken as written
            if token in numbers:
                days = int(token) if are_days else int(token) * DAYS_A_MONTH
                self._meanings[token] = f"dpd{days}" if days >= DAYS_A_MONTH else "performing"
            elif token.upper() in SIGNS:
                self._meanings[token] = SIGNS[token.upper()]
        # That 0 is up to date, and that 30 counts days, is plain.
        guessed = {
            token: meaning
            for token, meaning in self._meanings.items()
            if not (token in numbers and (are_days or int(token) == 0))
        }
        if guessed:
            warn(
                "history_codes_guessed",
                f"{self.reading.name}: the codes in {self.heading} were guessed, with digits as "
                f"months late and {settings.default_at} days as default.",
                f"Confirm or correct them with {typed('data.codes', guessed | settings.codes)}.",
            )

    def states(self, batch: Table) -> tuple[np.ndarray, pa.Array]:
        """The length of each history, and all their places end to end."""
        lists = self._split(self._text(batch), self._delimiter)
        codes, tokens = distinct_text(lists.flatten())
        meanings = [self._meanings.get(token, token) for token in tokens.to_pylist()]
        counts = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
        return counts, pa.array(meanings, pa.string()).take(codes)

    def _text(self, batch: Table) -> pa.Array:
        text = batch.text(self.heading).fill_null("")
        text = pc.replace_substring_regex(text, r"^'|^\[|\]$|[,;|]$", "")
        text = pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1")  # as pandas writes a number
        if length := self.reading.settings.history_length:
            text = pc.if_else(pc.utf8_is_decimal(text), pc.utf8_lpad(text, length, "0"), text)
        return text

    def _split(self, text: pa.Array, delimiter: str | None) -> pa.Array:
        if delimiter is None:
            width = self.reading.settings.history_width
            text = pc.replace_substring_regex(text, rf"(.{{1,{width}}})", "\\1\n")
            text, delimiter = pc.utf8_rtrim(text, "\n"), "\n"
        return pc.split_pattern_regex(pc.if_else(pc.equal(text, ""), None, text), delimiter)

    def _check_days(self, numbers: list[int]) -> None:
        """Days leave no hole between a few months and 90, but a code such as 99 does."""
        if (code := next((n for n in numbers if n > MOST_MONTHS), 0)) >= 90:
            warn(
                "code_among_days",
                f"{self.reading.name}: {self.heading} was read as days, because it holds {code}.",
                "If that is a code and the rest are months, map it, as in "
                f"{typed('data.codes', {**self.reading.settings.codes, code: 'default'})}.",
            )

    def _check_leading_zeros(self) -> None:
        """Most loans are up to date, so some history of digits should begin with 0."""
        may_have_lost = self._has_zeros and not self._has_leading_zeros
        if not may_have_lost or min(self._number_lengths) == self._longest:
            return
        cause = (
            f"{self.reading.name}: no history of digits in {self.heading} begins with 0, so they "
            "were probably saved as numbers and have lost their leading zeros."
        )
        if max(self._number_lengths) > EXACT_DIGITS:
            raise InputError(f"{cause} Long ones lose other digits too. Export the column as text.")
        length = f"data.history_length={self._longest}"
        remedy = f"Export the column as text, or give the length that they all had, as in {length}."
        warn("leading_zeros_lost", cause, remedy)
