"""The result of scoring a book, in memory or in a folder."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.data.audit import Audit
from rollcast.outputs import ResultTables, write_csv, write_json
from rollcast.results import Showable
from rollcast.scoring.settings import ScoreSettings

HISTORY_SHOWN = 24  # months of paths.csv before as_of
CSV_FILES = (
    "portfolio", "drivers", "matrices", "paths", "intervals", "fans",
    "segments", "largest", "movement", "adjustments",
)  # fmt: skip


@dataclass(frozen=True)
class PreviousRecord:
    """The earlier result that a movement starts from."""

    as_of: str
    weighted_ecl: float
    fingerprints: dict[str, str]
    changed: list[str]  # the run, and the settings that differ from today's
    not_separated: list[str]  # steps of the movement that could not be told apart
    notes: list[str]


@dataclass(frozen=True)
class ScoreRecord:
    """What was scored, and with what. The fields are keys of summary.json."""

    as_of: str
    loans: int
    live_loans: int
    balance: float
    mean_lgd: float | None  # of a default today, by balance
    loans_by_state: dict[str, int]
    simulated: bool
    source: str
    run: str | None  # its folder
    temperature: float
    no_default_warning: str | None
    little_evidence: dict[str, list[str]]  # by scenario, the variables that it stresses
    previous: PreviousRecord | None
    untold_response: list[str]  # the scenarios whose effect on the PD is inconclusive
    settings: ScoreSettings
    fingerprints: dict[str, str]


@dataclass(repr=False)
class Scores(Showable):
    """docs/scoring.md describes each table. `loans` and `curves` are read when first used."""

    overview: pd.DataFrame  # by scenario
    portfolio: pd.DataFrame  # by scenario and month
    stages: pd.DataFrame | None
    drivers: pd.DataFrame | None
    matrices: pd.DataFrame | None
    paths: pd.DataFrame | None  # the macro values that were used
    ecl: float | None  # weighted over the scenarios
    record: ScoreRecord
    data_audit: Audit  # the rows, and every warning and note
    intervals: pd.DataFrame | None = None  # by scenario and figure
    fans: pd.DataFrame | None = None  # by scenario and month
    reasons: pd.DataFrame | None = None  # by stage, and the reason for it
    segments: pd.DataFrame | None = None  # by scenario, column and segment
    largest: pd.DataFrame | None = None  # the loans with the largest provisions
    movement: pd.DataFrame | None = None  # by step and stage
    adjustments: pd.DataFrame | None = None
    unadjusted: pd.DataFrame | None = None  # the overview without them
    _parts: ResultTables = field(default_factory=ResultTables)

    @property
    def facts(self) -> dict[str, Any]:
        """The record and the warnings, as plain values."""
        return asdict(self.record) | {"warnings": self.data_audit.warnings}

    @property
    def notes(self) -> list[str]:
        """How the figures were worked out."""
        return self.data_audit.method_notes

    @property
    def audit(self) -> dict[str, Any]:
        """The content of audit.json."""
        return self.data_audit.to_dict() | {"loans_scored": self.record.loans}

    @cached_property
    def loans(self) -> pd.DataFrame:
        """A row per loan and scenario."""
        return self._parts.frame("loans")

    @cached_property
    def curves(self) -> pd.DataFrame | None:
        """A row per loan, scenario and month, if curves were asked for."""
        frame = self._parts.frame("curves")
        if frame is None:
            return None
        return frame.sort_values(["loan_id", "scenario"], kind="stable", ignore_index=True)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        stages, reasons, unadjusted = self.stages, self.reasons, self.unadjusted
        return {
            "weighted_ecl": self.ecl,
            "scenarios": self.overview.to_dict("index"),
            "stages": None if stages is None else stages.to_dict("index"),
            "reasons": None if reasons is None else reasons.reset_index().to_dict("records"),
            "unadjusted": None if unadjusted is None else unadjusted.to_dict("index"),
            "notes": self.notes,
        } | self.facts

    def _glance(self) -> tuple[str, pd.DataFrame]:
        loans = f"{self.facts['loans']:,}{' simulated' * self.facts['simulated']} loans"
        line = f"Scores of {loans} at {self.facts['as_of']}"
        return line + (
            "" if self.ecl is None else f", with a weighted ECL of {self.ecl:,.0f}"
        ), self.overview


def write_scores(scores: Scores, folder: Path) -> None:
    """Everything but the Parquet parts, which are written as they are made."""
    for name in CSV_FILES:
        if (table := getattr(scores, name)) is not None:
            write_csv(folder / f"{name}.csv", table)
    write_json(folder / "audit.json", scores.audit)
    write_json(folder / "summary.json", scores.summary)
