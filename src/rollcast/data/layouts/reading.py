"""What every step of a layout is told, and the questions that they all ask."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from rollcast.data.audit import Audit
from rollcast.data.calendar import Calendar
from rollcast.data.loans.leakage import is_named_as_later
from rollcast.data.loans.prepare.roles import missing_column
from rollcast.data.loans.read_options import ReadOptions
from rollcast.data.loans.settings import DataSettings
from rollcast.data.tables import Source, Table, is_among, listing, source_name
from rollcast.data.tables.read import BATCH_CELLS
from rollcast.diagnostics import note, warn
from rollcast.errors import InputError, typed

MONTHS = Calendar()
LAYOUT_NOTE = "Layout: "  # begins the notes that the summary of a training prints


@dataclass(frozen=True)
class LayoutReading:
    source: Source
    settings: DataSettings
    options: ReadOptions
    audit: Audit = field(default_factory=Audit)

    @property
    def name(self) -> str:
        return source_name(self.source)

    @property
    def as_of(self) -> int | None:
        stated = self.settings.as_of
        return None if stated is None else MONTHS.parse(stated, "data.as_of")

    @property
    def step(self) -> int:
        """Months in a period, where the file has no dates to tell."""
        return self.settings.period or (self.options.like.calendar.step if self.options.like else 1)

    @property
    def chooses_features(self) -> bool:
        """Not where a run, the command or the user has listed them."""
        return not self.options.like and self.options.columns is self.settings.features is None

    def note(self, reading: str) -> None:
        note("layout", LAYOUT_NOTE + reading)

    def asks_for(self, column: str) -> bool:
        """Whether the column is wanted by name, so that no step may leave it out."""
        like, settings = self.options.like, self.settings
        if like:
            trained = (*like.numeric, *like.categorical)
            if is_among(column, trained) or is_among(f"other_{column}", trained):
                return True
        return is_among(
            column, [*settings.keep, *(settings.features or ()), *(self.options.columns or ())]
        )

    def heading(self, table: Table, role: str, usual: Sequence[str]) -> str | None:
        """The column that the user named for a role, or else one with a usual heading."""
        if given := getattr(self.settings.columns, role):
            if (found := table.find(given)) is None:
                raise missing_column(table.source, table.names, role, given)
            return found
        taken = [*vars(self.settings.columns).values(), *self.settings.ignore]
        return table.find(*(name for name in usual if not is_among(name, filter(None, taken))))

    def later_columns(self, headings: Iterable[str], reason: str) -> list[str]:
        """Those that are named as known only later and are not asked for, with a warning."""
        later = [name for name in headings if is_named_as_later(name) and not self.asks_for(name)]
        if self.chooses_features:
            self.warn_of_left_out(dict.fromkeys(later, reason))
        return later

    def warn_of_left_out(self, reasons: dict[str, str]) -> None:
        """`reasons` says, by heading, why a column is no feature."""
        by_reason: dict[str, list[str]] = {}
        for heading, reason in reasons.items():
            if not is_among(heading, self.settings.ignore):
                by_reason.setdefault(reason, []).append(heading)
        if by_reason:
            parts = "; ".join(f"{why}: {listing(names, 100)}" for why, names in by_reason.items())
            example = typed("data.keep", [*self.settings.keep, next(iter(by_reason.values()))[0]])
            warn(
                "later_columns_left_out",
                f"{self.name}: these columns are no features, {parts}.",
                f"Keep one that was known from the start, as in {example}, or list the features in "
                "data.features.",
            )

    def check_kept(self, headings: list[str]) -> None:
        """A mistyped name must not leave a column out unnoticed."""
        for setting in () if self.options.like else ("keep", "features"):
            for name in getattr(self.settings, setting) or ():
                if not is_among(name, headings):
                    raise InputError(
                        f"data.{setting} names {name}, but the columns of {self.name} are "
                        f"{listing(headings, 40)}. Correct the name."
                    )


def repeated_rows(counts: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Row i `counts[i]` times, and which time each is, in pieces of about a batch's size."""
    firsts = np.cumsum(counts) - counts
    edges = np.flatnonzero(np.diff(firsts // (BATCH_CELLS // width))) + 1
    for piece in np.split(np.arange(len(counts)), edges):
        if len(rows := np.repeat(piece, counts[piece])):
            yield rows, np.arange(len(rows)) + firsts[piece[0]] - firsts[rows]
