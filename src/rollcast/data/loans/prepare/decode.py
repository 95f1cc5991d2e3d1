"""Spooled rows as typed columns."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.loans.prepare import periods, status
from rollcast.data.loans.prepare.columns import TextColumn
from rollcast.data.loans.prepare.idle import note_idle_settings
from rollcast.data.loans.prepare.roles import DERIVED, missing_column
from rollcast.data.loans.prepare.spool import Spool
from rollcast.data.loans.prepare.static import static_rows
from rollcast.data.loans.read_options import Schema
from rollcast.data.loans.settings import CONTRACT, DataSettings
from rollcast.data.tables import column_key, listing
from rollcast.data.tables.text import is_among
from rollcast.diagnostics import note
from rollcast.errors import InputError

NO_CATEGORY = ("null", "nan", "n/a", "#n/a", "<na>", "\\n")  # NA and None can be real labels


class SpoolDecoder:
    """Settles what every code of every text column means, once for the whole table."""

    def __init__(self, rows: Spool, static: Spool | None, loan_ids: pa.Array) -> None:
        self.rows, self.settings = rows, (settings := rows.settings)
        spools, like = [rows, static] if static else [rows], rows.options.like
        _check_named_columns(spools, settings, like)
        self._static_rows = static_rows(static, rows, loan_ids) if static else np.empty(0, int)
        self._owners = {name: spool for spool in reversed(spools) for name in spool.columns}
        texts = {
            name: column
            for name, spool in self._owners.items()
            if isinstance(column := spool.columns[name], TextColumn)
        }
        self.calendar, self.months = periods.read_periods(texts["date"], settings, like, rows.audit)
        self._status = "state" if "state" in rows.roles else "days_past_due"
        as_days = self._status != "state"
        self.space = rows.options.space or settings.space(
            () if as_days else status.known_scale(texts["state"], settings)
        )
        self._states, self._days = status.read_status(
            texts[self._status],
            as_days,
            settings,
            self.space,
            rows.options.rules.days_reach_all_states,
        )
        self.labels: dict[str, tuple[str, ...]] = {}
        self._meanings: dict[str, np.ndarray] = {}
        roles = [role for spool in spools for role in spool.roles]
        features = [name for spool in spools for name in spool.features]
        for name, column in texts.items():
            if name in features:
                self.labels[name], self._meanings[name] = _categories(column)
            elif name == "exit":
                self._meanings[name] = status.read_exits(column, settings, self.space)
            elif name in DERIVED:
                ahead = name == "maturity_date"
                self._meanings[name] = periods.contract_months(
                    column, settings, self.calendar, ahead
                )
            elif name in ("forbearance", "simulated"):
                self._meanings[name] = status.read_flags(column)
        self.simulated = "simulated" in roles and bool(self._meanings["simulated"].any())
        self._derived = {DERIVED[r]: r for r in roles if r in DERIVED and DERIVED[r] not in roles}
        self._exits = "exit" in roles
        # A table with a row per loan cannot say when, so its exit belongs to the loan's end.
        is_static = self._exits and "exit" not in rows.roles and settings.exit_at == "written"
        self.exit_at = "last_row" if is_static else settings.exit_at
        if is_static:
            note(
                "reading",
                "Each loan's exit was put on its last row. If that row is from before the exit, "
                "set data.exit_at=after_last_row.",
            )
        self.numeric = [n for n in (*CONTRACT, "forbearance") if n in roles or n in self._derived]
        self.numeric += [name for name in features if name not in texts]
        scalable = [*self.numeric, *(["days_past_due"] if as_days else [])]
        for name in settings.scale:
            if not (like or is_among(name, scalable)) and rows.options.uses(name):
                raise InputError(
                    f"data.scale names {name}, but the numeric columns are {listing(scalable)}."
                )
        self._record_reading(spools, texts)
        if not like:
            terms = "remaining_term" in self.numeric
            note_idle_settings(settings, roles, terms, self._days, texts, rows.audit)

    def _record_reading(self, spools: list[Spool], texts: dict[str, TextColumn]) -> None:
        audit = self.rows.audit
        for spool in spools:
            roles = {heading: role for role, heading in spool.roles.items()}
            features = {spool.columns[name].heading: name for name in spool.features}
            for heading in spool.headings:
                audit.columns.setdefault(heading, roles.get(heading) or features.get(heading, ""))
        audit.statuses = status.labels_by_state(
            texts[self._status], self._states, self._days, self.settings, self.space
        )
        if self._exits:
            for label, state in zip(texts["exit"].labels, self._meanings["exit"], strict=True):
                if state != UNKNOWN:
                    name = status.name_of(state, self.space)
                    audit.statuses.setdefault(name, []).append(f"exit {label}")

    def month(self, rows: np.ndarray) -> np.ndarray:
        return self.months[self.rows["date"][rows]]

    def status(self, rows: np.ndarray, loan: np.ndarray) -> tuple[np.ndarray, ...]:
        """The state as written, the days past due that it states, and the exit."""
        codes, exits = self.rows[self._status][rows], np.full(len(rows), UNKNOWN, np.int8)
        if self._exits:
            exits[:] = self._gather("exit", rows, loan, UNKNOWN)
        return self._states[codes], self._days[codes], exits

    def feature(
        self, name: str, rows: np.ndarray, loan: np.ndarray, month: np.ndarray
    ) -> np.ndarray:
        if name in self.labels:
            return self._gather(name, rows, loan, UNKNOWN)
        if name in self._derived:
            elapsed = month - self._gather(self._derived[name], rows, loan, np.nan)
            values = elapsed if name == "age" else 0 - elapsed
        else:
            values = self._gather(name, rows, loan, np.nan)
            values = values * factor if (factor := self.settings.factor(name)) else values
        return values.astype(np.float64 if name == "balance" else np.float32, copy=False)

    def _gather(self, name: str, rows: np.ndarray, loan: np.ndarray, blank: float) -> np.ndarray:
        owner = self._owners[name]
        rows = rows if owner is self.rows else self._static_rows[loan]
        values = np.asarray(owner[name])[rows]
        values = self._meanings[name][values] if name in self._meanings else values
        return values if owner is self.rows else np.where(rows < 0, blank, values)


def _categories(column: TextColumn) -> tuple[tuple[str, ...], np.ndarray]:
    """The sorted labels, and each spooled code's place among them."""
    texts = [_label(text) for text in column.labels]
    labels = sorted({text for text in texts if text is not None})
    places: dict[str | None, int] = {label: place for place, label in enumerate(labels)}
    return tuple(labels), np.array([places.get(text, UNKNOWN) for text in texts], np.int32)


def _label(text: str | None) -> str | None:
    if text is None or text.lower() in NO_CATEGORY:
        return None
    if text.lower() in ("true", "false"):
        return text.lower()
    # pandas writes whole numbers as 3.0 once their column has a blank.
    return text.removesuffix(".0") if text.removesuffix(".0").isdigit() else text


def _check_named_columns(spools: list[Spool], settings: DataSettings, like: Schema | None) -> None:
    """A mistyped name must not leave a column in or out unnoticed."""
    headings = [heading for spool in spools for heading in spool.headings]
    keys, source = set(map(column_key, headings)), spools[0].source
    for role, name in asdict(settings.columns).items():
        # A book to score has no need of exits, and the run checks for its own features.
        if name and column_key(name) not in keys and not (like and role == "exit"):
            raise missing_column(source, headings, role, name)
    for setting in () if like else ("ignore", "numeric", "categorical"):
        for name in getattr(settings, setting):
            if column_key(name) not in keys:
                raise InputError(
                    f"data.{setting} names {name}, but the columns of {source} are "
                    f"{listing(headings, 40)}. Correct the name."
                )
