"""Payment histories: a row per loan, with a character or token a month, such as 000012300X."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.calendar import first_day
from rollcast.data.layouts.dated_columns import AS_OF_HEADINGS, DatedColumns
from rollcast.data.layouts.idle import warn_idle_setting
from rollcast.data.layouts.monthly_files import months_of_files, note_months
from rollcast.data.layouts.reading import LayoutReading, repeated_rows
from rollcast.data.layouts.today import backdated, later_columns, todays_fields
from rollcast.data.loans.prepare.roles import missing_column
from rollcast.data.loans.prepare.status import unmatched_codes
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
TODAYS = ("balance", "age", "remaining_term", "exit", "forbearance")
DELIMITERS = (r"\s*[,;|/]\s*", r"\s+")
SIGNS = {"C": "performing", "OK": "performing"} | dict.fromkeys(("?", "*", "_", "XXX"), "unknown")
MOST_MONTHS = 24  # numbers that never pass this count instalments, not days
EXACT_DIGITS = 15  # of a number in a spreadsheet


def history_rows(
    batches: Callable[[], Iterator[Table]], again: Iterator[Table], reading: LayoutReading
) -> Iterator[Table]:
    """`batches` are surveyed, and the same rows in `again` are then lengthened."""
    if (first := next(batches(), None)) is None:
        return
    settings = reading.settings
    if (heading := reading.heading(first, "history", HEADINGS)) is None:
        raise missing_column(first.source, first.names, "history", None)
    strings, as_of = Strings(heading, reading), AsOf(first, reading)
    for batch in batches():
        strings.survey(batch)
        as_of.survey(batch)
    strings.settle()
    as_of.settle()
    today = todays_fields(first, reading, TODAYS)
    used = [*filter(None, (heading, as_of.heading))]
    later = later_columns(first, [*used, *today.values()], reading)
    step = reading.step
    reading.note(
        f"Each place in {heading} counts as a row, and the newest is for {as_of.name}."
        + f" Only that row has the file's {', '.join(today.values())}." * bool(today)
    )
    for batch in again:
        counts, cells = strings.states(batch)
        strings.empty += int((counts == 0).sum())
        firsts, newest = np.cumsum(counts) - counts, as_of.months(batch)
        loans = replace(
            batch,
            data=batch.data.drop_columns([*used, *later]),
            withheld=(*batch.withheld, *used, *later),
        )
        for rows, place in repeated_rows(counts, len(batch.names)):
            back = step * (place if settings.order == "newest_first" else counts[rows] - 1 - place)
            piece = backdated(loans.take(rows), today, back, reading)
            piece = piece.with_column(STATE, cells.take(firsts[rows] + place))
            piece = piece.with_column("date", pa.array(first_day(newest[rows] - back)))
            yield _from_the_start(piece, today, reading)
    if strings.empty:
        reading.audit.rows_read += strings.empty
        reading.audit.set_aside["no history"] += strings.empty
        warn(
            "uncoded",
            f"{reading.name}: {strings.empty:,} loans have nothing in {heading} and were left "
            "out. Give each at least its newest month.",
        )


def _from_the_start(rows: Table, today: dict[str, str], reading: LayoutReading) -> Table:
    """Histories of one length are padded, and the padding is no month of the loan's."""
    if "age" not in today:
        return rows
    early = rows.scan(today["age"]).values < 0
    reading.audit.recoded["place in a history from before the loan, not read"] += int(early.sum())
    return rows.take(~early)


class AsOf:
    """The month of each history's newest place: from a column, a setting or the file's name."""

    def __init__(self, first: Table, reading: LayoutReading) -> None:
        named = reading.settings.columns.date
        is_absent = named and reading.options.like and not first.find(named)
        self.heading = (
            None if is_absent else reading.heading(first, "date", ("date", *AS_OF_HEADINGS))
        )
        self._dates = DatedColumns(filter(None, [self.heading]), reading.settings)
        self._stated, self._files = reading.as_of, {}
        self.name = self.heading or reading.settings.as_of or "the month in the file's name"
        if self.heading:
            warn_idle_setting(reading, "as_of", f"{self.heading} dates the histories")
        elif self._stated is None:
            self._files = months_of_files(first, reading)
            if not self._files:
                raise InputError(
                    f"{first.source} does not say in which month its histories end. Name the "
                    "column with data.columns.date, or the month with data.as_of=YYYY-MM."
                )
            note_months(self._files, reading)

    def survey(self, batch: Table) -> None:
        if self.heading:
            self._dates.codes(batch, self.heading)

    def settle(self) -> None:
        self._dates.settle()

    def months(self, batch: Table) -> np.ndarray:
        if not self.heading:
            return np.full(len(batch), self._files.get(batch.source, self._stated))
        months = self._dates.months(batch, self.heading)
        if (blank := np.isnan(months)).any():
            raise InputError(
                f"{batch.place(int(blank.argmax()))}: {self.heading} is blank. Fill it in."
            )
        return months.astype(int)


class Strings:
    """Is shown every batch, settles how the strings split and what they say, and reads them."""

    def __init__(self, heading: str, reading: LayoutReading) -> None:
        self.heading, self.reading, self.empty = heading, reading, 0
        self._tokens: dict[str | None, set[str]] = {None: set()}  # by delimiter
        self._delimiter: str | None = None
        self._meanings: dict[str, str] = {}
        self._longest = 0
        self._has_zeros = self._keeps_zeros = False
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
        text = text.unique()
        for delimiter in (*DELIMITERS, None):
            own = pc.match_substring_regex(text, delimiter or "")
            if own.true_count:
                tokens = self._split(text.filter(own), delimiter).flatten().unique()
                self._tokens.setdefault(delimiter, set()).update(tokens.to_pylist())
                text = text.filter(pc.invert(own))
        text = self._text(batch)
        numbers = text.filter(pc.utf8_is_decimal(text))
        self._longest = max(self._longest, pc.max(pc.utf8_length(text)).as_py())
        self._number_lengths.update(pc.utf8_length(numbers).unique().to_pylist())
        self._has_zeros |= bool(pc.match_substring(numbers, "0").true_count)
        self._keeps_zeros |= bool(pc.match_substring_regex(numbers, "^0.").true_count)

    def settle(self) -> None:
        settings = self.reading.settings
        self._delimiter = next((mark for mark in DELIMITERS if mark in self._tokens), None)
        if self._delimiter is None:
            self._doubt_zeros()
        tokens = sorted(self._tokens[self._delimiter])
        if told := dict.fromkeys(settings.codes, ""):
            tokens = [token for token in tokens if unmatched_codes([token], told)]
        numbers = [token for token in tokens if token.isdecimal()]
        unit = DAYS_A_MONTH if max(map(int, numbers), default=0) <= MOST_MONTHS else 1
        unit = 1 if settings.history_width == 3 else unit  # as in 000030060
        if unit == 1 and max((int(n) for n in numbers if int(n) < DAYS_A_MONTH), default=0):
            self._doubt_unit(sorted(map(int, numbers)))
        for token in () if settings.states else tokens:
            if token in numbers:
                days = int(token) * unit
                self._meanings[token] = f"dpd{days}" if days >= DAYS_A_MONTH else "performing"
            elif token.upper() in SIGNS:
                self._meanings[token] = SIGNS[token.upper()]
        # That 0 is up to date, and that 30 counts days, is plain.
        guessed = {
            token: meaning
            for token, meaning in self._meanings.items()
            if not (token in numbers and (unit == 1 or int(token) == 0))
        }
        if guessed:
            warn(
                "uncoded",
                f"{self.reading.name}: the codes in {self.heading} were guessed, with digits as "
                f"months late and {settings.default_at} days as default. Confirm or correct them "
                f"with {typed('data.codes', {**guessed, **settings.codes})}.",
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

    def _doubt_unit(self, numbers: list[int]) -> None:
        """Days leave no hole between a few months and 90, but a code such as 99 does."""
        if (code := next((n for n in numbers if n > MOST_MONTHS), 0)) >= 90:
            warn(
                "uncoded",
                f"{self.reading.name}: {self.heading} was read as days, because it holds {code}. "
                "If that is a code and the rest are months, map it, as in "
                f"{typed('data.codes', {**self.reading.settings.codes, code: 'default'})}.",
            )

    def _doubt_zeros(self) -> None:
        """Most loans are up to date, so some history of digits should begin with 0."""
        if self._keeps_zeros or not self._has_zeros or min(self._number_lengths) == self._longest:
            return
        cause = (
            f"{self.reading.name}: no history of digits in {self.heading} begins with 0, so they "
            "were probably saved as numbers and have lost their leading zeros."
        )
        if max(self._number_lengths) > EXACT_DIGITS:
            raise InputError(f"{cause} Long ones lose other digits too. Export the column as text.")
        warn(
            "uncoded",
            f"{cause} Export the column as text, or give the length that they all had, as in "
            f"{typed('data.history_length', self._longest)}.",
        )
