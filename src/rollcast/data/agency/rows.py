"""Fannie Mae and Freddie Mac loan files as batches of panel rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.agency import layouts
from rollcast.data.agency.files import AgencyFile, pair_files
from rollcast.data.agency.layouts import CATEGORIES, NUMBERS, Layout
from rollcast.data.audit import Audit
from rollcast.data.calendar import first_day
from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.tables import Table, TableSettings, parse_dates
from rollcast.data.tables.text import distinct_text, is_blank
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError
from rollcast.state_names import DAYS_A_MONTH

CLASSIC_SCORE_WIDTH = 113  # narrower files may have other fields in that place
AGE_SLACK = 3  # months by which a reported age may trail the calendar without a restart


def agency_batches(reading: LayoutReading) -> Iterator[Table]:
    """Monthly rows in file order, with the same columns whatever the agency and layout.

    Memory holds one batch, and the origination files of one vintage.
    """
    settings, audit, source = reading.settings, reading.audit, reading.name
    pairs = pair_files(str(settings.path), settings.format, settings)
    _check_pairs(pairs)
    originations, done = None, 0
    warned_of: set[str] = set()
    for file, sources in pairs:
        if sources and (originations is None or originations.sources != sources):
            originations = Originations(sources, settings)
        for batch in file.batches(settings):
            audit.exclude_footers(batch.footers)
            if not len(batch):
                continue
            rows = AgencyRows(batch, file.layout)
            columns = _monthly(rows, audit)
            if file.layout.has_origination:
                columns |= _at_origination(rows)
            elif sources and originations:
                columns |= originations.of(rows, columns["loan_id"], audit)
            if "first_payment" in columns:
                _count_age_from(columns.pop("first_payment"), columns, rows, audit)
            audit.rows_read += len(batch)
            _warn_of_unlisted_codes(columns, warned_of)
            columns["date"] = first_day(columns.pop("month"))
            records = np.arange(done, done := done + len(batch)) + 1
            yield Table(_table(columns), source, records, (f"{source}, performance record",))
        if sources and originations:
            originations.report(file)


@dataclass(frozen=True)
class AgencyRows:
    """A batch whose fields are read by name."""

    table: Table
    layout: Layout

    def cells(self, name: str) -> pa.Array:
        """Blank where the file's release lacks the field."""
        position = self.layout.columns.get(name, 0)
        if not 0 < position <= self.table.data.num_columns:
            return pa.nulls(len(self.table), pa.string())
        return self.table.data[position - 1]

    def title(self, name: str) -> str:
        return f"{name.replace('_', ' ')} (column {self.layout.columns[name]})"

    def numbers(self, name: str) -> np.ndarray:
        field = pa.table({self.title(name): self.cells(name)})
        values = replace(self.table, data=field).numbers(0)
        values[values == self.layout.sentinels.get(name, np.nan)] = np.nan
        return values

    def decoded(self, name: str, meaning: Callable[[str], Any], kind: pa.DataType) -> pa.Array:
        """`meaning` of each code ("" for a blank), which raises KeyError for an unknown one."""
        codes, labels = distinct_text(self.cells(name))
        meanings = []
        for number, blank in enumerate(is_blank(labels)):
            code = "" if blank else labels[number].as_py()
            try:
                # A spreadsheet or pandas turns the code 01 into 1 or 1.0.
                meanings.append(meaning(re.sub(r"^(-?)0*(\d+)(\.0*)?$", r"\1\2", code.upper())))
            except KeyError:
                raise InputError(
                    f"{self.table.place(int(np.argmax(codes == number)))}: {self.title(name)} is "
                    f"{code[:40]!r}, which is no code known for a {self.layout}. Correct it, and "
                    "check that the columns are as the agency published them."
                ) from None
        return pa.array(meanings, kind).take(codes)

    def labelled(self, name: str) -> pa.Array:
        """A code without a label, such as a state's, stands for itself."""
        labels = {"": None, **self.layout.labels.get(name, {})}
        return self.decoded(name, lambda code: labels.get(code, code), pa.string())

    def flagged(self, name: str, *codes: str) -> np.ndarray:
        return self.decoded(name, codes.__contains__, pa.bool_()).to_numpy(False)

    def months(self, name: str) -> np.ndarray:
        """As floats, with NaN where a date other than the period is blank."""
        table, optional = self.table, name != "period"
        arguments = self.cells(name), self.title(name)
        dates = None
        if not table.settings.date_format:
            with suppress(InputError):
                published = TableSettings(date_format=self.layout.date_format)
                dates = parse_dates(*arguments, published, blanks=optional)
        # Periods fall on the first, so any other day means that day and month changed places.
        if dates is None or (dates.days > dates.days.astype("M8[M]")).any():
            dates = parse_dates(*arguments, table.settings, table.place, blanks=optional)
        return np.where(dates.blank, np.nan, dates.months)

    def loan_ids(self) -> pa.Array:
        codes, labels = distinct_text(self.cells("loan_id"))
        rounded = pc.match_substring_regex(labels, r"^\d([.,]\d+)?[eE]\+\d+$").fill_null(False)
        if (odd := is_blank(labels) | rounded.to_numpy(False)).any():
            row = int(np.argmax(odd[codes]))
            raise InputError(
                f"{self.table.place(row)}: {self.title('loan_id')} is blank, or was rounded by a "
                "spreadsheet. Use the file as the agency published it."
            )
        # Fannie Mae's ids are digits, which a spreadsheet may group or give a decimal point.
        grouped = pc.match_substring_regex(labels, r"^\d{1,3}([,. \x{a0}\x{202f}]\d{3}){3}$")
        labels = pc.if_else(grouped, pc.replace_substring_regex(labels, r"\D", ""), labels)
        return pc.replace_substring_regex(labels, r"^(\d+)[.,]0$", r"\1").take(codes)


def _exit(code: str) -> str | None:
    return layouts.EXITS[int(code) if code.isdecimal() else -1] if code else None


def _days_past_due(status: str) -> float | None:
    if status.isdecimal():
        return DAYS_A_MONTH * float(status)
    is_negative = status.startswith("-") and status[1:].isdecimal()
    if is_negative or status in ("", *layouts.UNKNOWN_STATUSES, *layouts.REO_STATUSES):
        return None
    raise KeyError(status)


def _monthly(rows: AgencyRows, audit: Audit) -> dict[str, Any]:
    exits = rows.decoded("zero_balance_code", _exit, pa.string())
    closed = exits.is_valid().to_numpy(False)
    repossessed = rows.flagged("status", *layouts.REO_STATUSES) & ~closed
    days = rows.decoded("status", _days_past_due, pa.float64()).to_numpy(False)
    # One layout shows the balance at liquidation on a closing row, but the loan has left the book.
    balance = np.where(closed, 0.0, rows.numbers("balance"))
    masked = ~(closed | repossessed | (balance > 0))
    audit.recoded["zero or blank balance of an open loan, read as unknown"] += int(masked.sum())
    audit.recoded["real estate owned, read as default"] += int(repossessed.sum())
    return {
        "loan_id": rows.loan_ids(),
        "month": rows.months("period").astype(np.int32),
        "days_past_due": np.where(closed, np.nan, days),
        "exit": pc.if_else(pa.array(repossessed), "default", exits),
        "forbearance": rows.flagged("assistance", "F"),
        "balance": np.where(masked, np.nan, balance),
        "rate": rows.numbers("rate"),
        "age": rows.numbers("age"),
        "remaining_term": rows.numbers("remaining_term"),
        "modified": rows.flagged("modified", "Y", "P").astype(np.float64),
    }


def _at_origination(rows: AgencyRows) -> dict[str, Any]:
    layout = rows.layout
    columns: dict[str, Any] = {name: rows.numbers(name) for name in NUMBERS}
    # Until 2018 Freddie Mac wrote 2 for any number above one.
    columns["borrowers"] = np.minimum(columns["borrowers"], 2)
    if layout.agency == "fannie":
        columns["mortgage_insurance"] = np.nan_to_num(columns["mortgage_insurance"])
    if "classic_score" in layout.columns and rows.table.data.num_columns >= CLASSIC_SCORE_WIDTH:
        classic = rows.table.scan(layout.columns["classic_score"] - 1).values
        usable = np.isnan(columns["credit_score"]) & (classic >= 300) & (classic <= 850)
        columns["credit_score"] = np.where(usable, classic, columns["credit_score"])
    for name in CATEGORIES:
        columns[name] = rows.labelled(name)
    if "first_payment" in layout.columns:
        columns["first_payment"] = rows.months("first_payment")
    return columns


def _count_age_from(
    first_payment: pa.Array, columns: dict[str, Any], rows: AgencyRows, audit: Audit
) -> None:
    """Freddie Mac restarts a loan's age when it is modified; ours runs on, like Fannie Mae's."""
    age = columns["month"] - first_payment.to_numpy(False) + 1
    restarted = age - columns["age"] > AGE_SLACK
    audit.recoded["restarted loan age, counted from the first payment"] += int(restarted.sum())
    columns["age"] = np.where(np.isnan(age), columns["age"], age)
    # Early releases flag only the month of a modification. Deferrals once restarted age too.
    unflagged = restarted & ~rows.flagged("deferred", "Y", "P", "C")
    columns["modified"] = np.maximum(columns["modified"], unflagged)


def _warn_of_unlisted_codes(columns: dict[str, Any], warned_of: set[str]) -> None:
    """Once for each field that has a code the guides do not list."""
    for name, labels in layouts.FREDDIE_LABELS.items():
        if name not in columns or name in warned_of:
            continue
        if codes := set(columns[name].unique().to_pylist()) - {None, *labels.values()}:
            warned_of.add(name)
            warn(
                "unknown_agency_code",
                f"{name} has the code {min(codes)[:40]!r}, which the agency's guide does not list. "
                "It is a category of its own.",
                "Check that the file is as the agency published it.",
            )


def _table(columns: dict[str, Any]) -> pa.Table:
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


class Originations:
    """The origination files of one vintage, looked up by loan id."""

    def __init__(self, sources: list[AgencyFile], settings: TableSettings) -> None:
        self.sources, self.name = sources, ", ".join(str(source.file) for source in sources[:3])
        parts = []
        for source in sources:
            for batch in source.batches(settings):
                rows = AgencyRows(batch, source.layout)
                parts.append(_table({"loan_id": rows.loan_ids()} | _at_origination(rows)))
        table = pa.concat_tables(parts)
        self.ids = pd.Index(table["loan_id"].to_numpy(), dtype=object)
        if not self.ids.is_unique:
            distinct = table.filter(self.ids.duplicated(keep=False)).to_pandas().drop_duplicates()
            if len(clashing := distinct["loan_id"][distinct["loan_id"].duplicated()]):
                raise InputError(
                    f"{self.name}: loan {clashing.iloc[0]} has two origination rows that disagree. "
                    "Keep one row, and one release of each file."
                )
            first = ~self.ids.duplicated()
            table, self.ids = table.filter(first), self.ids[first]
        self.fields = table.drop_columns("loan_id").combine_chunks()
        self.matched = False
        self.unmatched: set[str] = set()

    def of(self, rows: AgencyRows, loan_ids: pa.Array, audit: Audit) -> dict[str, pa.Array]:
        encoded = pc.dictionary_encode(loan_ids)
        ids = encoded.dictionary.to_numpy(False)
        found = self.ids.get_indexer(pd.Index(ids, dtype=object))
        self.matched |= bool((found >= 0).any())
        if not self.matched:
            raise InputError(
                f"{self.name} has none of the loans in {rows.table.source}, such as {ids[0]}. "
                "Use the two files of one vintage, under the agency's names for them."
            )
        self.unmatched.update(ids[found < 0])
        found = found[encoded.indices.to_numpy()]
        absent = found < 0
        audit.recoded["loan has no origination row, so those fields are blank"] += int(absent.sum())
        taken = self.fields.take(pa.array(found, mask=absent))
        return {name: taken[name].combine_chunks() for name in taken.column_names}

    def report(self, file: AgencyFile) -> None:
        """Warn of the loans of a finished file that had no origination row."""
        if self.unmatched:
            warn(
                "static_rows_missing",
                f"{self.name} lacks {len(self.unmatched):,} of the loans in {file.file}, such as "
                f"{min(self.unmatched)}. Their origination fields are blank.",
                "Use the two files of one release.",
            )
        self.matched, self.unmatched = False, set()


def _check_pairs(pairs: list[tuple[AgencyFile, list[AgencyFile]]]) -> None:
    files = {file.file: file for monthly, sources in pairs for file in (monthly, *sources)}
    kinds = Counter(f"{file.layout} of {file.width} columns" for file in files.values())
    for kind, count in kinds.items():
        note("reading", f"Files read as {kind}: {count}.")
    alone = [file for file, sources in pairs if not (sources or file.layout.has_origination)]
    if not alone:
        return
    cause = f"No origination file was found for {alone[0].file}"
    remedy = "Put it in the same folder under the agency's name for it."
    if len(alone) < len(pairs):
        raise InputError(f"{cause}, though the other files have theirs. {remedy}")
    effect = "so there is no credit score, LTV or other origination field"
    warn("origination_file_missing", f"{cause}, {effect}.", remedy)
