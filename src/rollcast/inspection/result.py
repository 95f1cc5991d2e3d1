"""Inspecting a tape, and the result."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.data.audit import Audit
from rollcast.data.loans.checks import check_guessed_states
from rollcast.data.loans.endings import count_endings
from rollcast.data.loans.leakage import screen_features, without_loss_columns
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.prepare.status import UnknownStatus
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import read_panel
from rollcast.data.tables import Source
from rollcast.diagnostics import warn
from rollcast.errors import typed
from rollcast.inspection.history import book_table, roll_table, vintage_table
from rollcast.inspection.reading import column_table, state_table
from rollcast.outputs import write_csv, write_json
from rollcast.results import Showable
from rollcast.states import StateSpace, found_states

MOST_OWN_STATES = 30  # a column with more labels is hardly a status


@dataclass(frozen=True)
class TapeRecord:
    """The tape's source, size and span."""

    source: str
    simulated: bool
    loans: int
    moves: int
    first: str
    last: str
    period_months: int
    has_age: bool


@dataclass(repr=False)
class Inspection(Showable):
    """docs/inspect.md describes each table."""

    space: StateSpace
    columns: pd.DataFrame
    states: pd.DataFrame
    endings: pd.DataFrame
    book: pd.DataFrame
    roll_rates: pd.DataFrame
    vintages: pd.DataFrame
    data_audit: Audit  # the rows, and every warning and note
    record: TapeRecord

    @property
    def warnings(self) -> list[str]:
        """What training on this tape would warn of."""
        return self.data_audit.warnings

    @property
    def audit(self) -> dict[str, Any]:
        """The content of audit.json."""
        return self.data_audit.to_dict() | {"warnings": self.warnings}

    @property
    def facts(self) -> dict[str, Any]:
        """The record, as plain values."""
        return asdict(self.record)

    def _glance(self) -> tuple[str, pd.DataFrame]:
        size = f"{self.record.loans:,} loans, with {len(self.warnings)} warnings"
        return f"Inspection of {size}", self.endings.set_index("ending")


def inspect_loans(loans: Source, settings: DataSettings) -> Inspection:
    """Read and screen the loans as training does, and tabulate them."""
    panel = _read_any_status(loans, settings)
    trained_on = without_loss_columns(panel, settings)
    screen_features(trained_on)
    check_guessed_states(panel, settings)
    left_out = {*panel.numeric, *panel.categorical} - {*trained_on.numeric, *trained_on.categorical}
    book, moves = book_table(panel), count_endings(panel).moves
    return Inspection(
        panel.space,
        column_table(panel, left_out),
        state_table(panel),
        pd.DataFrame(panel.audit.endings.items(), columns=["ending", "loans"]),
        book,
        roll_table(panel.space, moves),
        vintage_table(panel),
        panel.audit.with_diagnostics(),
        TapeRecord(
            source=panel.source,
            simulated=panel.simulated,
            loans=panel.loans,
            moves=int(moves.sum()),
            first=book["date"].iloc[0],
            last=book["date"].iloc[-1],
            period_months=panel.calendar.step,
            has_age="age" in panel.numeric,
        ),
    )


def _read_any_status(loans: Source, settings: DataSettings) -> Panel:
    """A first look must not wait for every status to be mapped."""
    try:
        return read_panel(loans, settings)
    except UnknownStatus as error:
        if settings.states or not 0 < len(error.labels) <= MOST_OWN_STATES:
            raise
        states = found_states(error.labels)
        warn(
            "unknown_status",
            f"Training would stop at this: {error}",
            "For this report each status is a state, in a guessed order: "
            f"{typed('data.states', states)}.",
        )
        return read_panel(loans, replace(settings, states=states))


def write_inspection(inspection: Inspection, folder: Path) -> None:
    write_json(folder / "audit.json", inspection.audit)
    for name, table in vars(inspection).items():
        if isinstance(table, pd.DataFrame):
            write_csv(folder / f"{name}.csv", table)
