"""The result of evaluating a run, in memory or in a folder."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.data.audit import Audit
from rollcast.evaluation.comparison import Comparison
from rollcast.evaluation.evidence import Evidence
from rollcast.evaluation.findings import Finding, findings
from rollcast.evaluation.measure import MODEL
from rollcast.outputs import write_csv, write_json
from rollcast.results import Showable


@dataclass(frozen=True)
class EvaluationRecord:
    """What was measured, and with what. The fields are keys of metrics.json."""

    measured: str  # in words, such as "the run's test set"
    first: str  # the months in which the moves arrive
    last: str
    trained_until: str
    period_months: int
    simulated: bool
    source: str
    economy: list[str]  # the run's macro variables
    run: str | None  # its folder
    temperature: float
    no_default_warning: str | None
    training_doubts: list[str]  # signs that the training history was untrue
    fingerprints: dict[str, str]


@dataclass(repr=False)
class Evaluation(Evidence, Showable):
    """docs/evaluation.md describes each table. `moves` is read when first used."""

    comparison: Comparison
    truth_nll: float | None  # of the probabilities that a simulated book was drawn from
    record: EvaluationRecord
    data_audit: Audit  # the rows, and every warning and note
    _read: Callable[[str], pd.DataFrame]

    @property
    def facts(self) -> dict[str, Any]:
        """The record and the warnings, as plain values."""
        return asdict(self.record) | {"warnings": self.data_audit.warnings}

    @property
    def notes(self) -> list[str]:
        """What is missing from the evidence, or flatters the model."""
        return self.data_audit.method_notes

    @property
    def audit(self) -> dict[str, Any]:
        """The content of audit.json."""
        return self.data_audit.to_dict() | {"moves_measured": self.comparison.moves}

    @property
    def nll(self) -> float:
        return self.comparison.nll

    @property
    def baselines(self) -> dict[str, float]:
        return self.comparison.challengers

    @property
    def verdict(self) -> str:
        return self.comparison.verdict

    @property
    def findings(self) -> list[Finding]:
        found = findings(self.comparison, self)
        if unfit := self.record.no_default_warning:
            return [Finding("Training data", "fail", unfit), *found]
        # Held-out loans share the tape's faults, so no other check can show these.
        if doubts := self.record.training_doubts:
            text = " ".join(doubt.partition(". ")[0].rstrip(".") + "." for doubt in doubts)
            return [Finding("Training data", "watch", text), *found]
        return found

    @property
    def overview(self) -> pd.DataFrame:
        """Each predictor's NLL, and the model's less that one with its 95% interval."""
        rows = {MODEL: {"nll": self.nll}}
        for name, gap in self.comparison.differences.items():
            rows[name] = {
                "nll": self.baselines[name],
                "difference": gap.mean,
                "low": gap.low,
                "high": gap.high,
            }
        if self.truth_nll is not None:
            rows["truth"] = {"nll": self.truth_nll, "difference": self.nll - self.truth_nll}
        columns = ["nll", "difference", "low", "high"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="predictor"), columns)

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        comparison = self.comparison
        figures = {
            "nll": self.nll,
            "baselines": self.baselines,
            "differences": {name: asdict(gap) for name, gap in comparison.differences.items()},
            "truth_nll": self.truth_nll,
            "verdict": self.verdict,
            "moves": comparison.moves,
            "loans": comparison.loans,
        }
        figures["findings"] = [finding._asdict() for finding in self.findings]
        if self.assumptions is not None:
            figures["assumptions"] = {n: test.to_dict() for n, test in self.assumptions.items()}
        return figures | self.facts | {"notes": self.notes}

    @cached_property
    def moves(self) -> pd.DataFrame:
        """A row per move, with the model's probability of each state."""
        return self._read("moves")

    def _glance(self) -> tuple[str, pd.DataFrame]:
        return f"Evaluation of {self.comparison.moves:,} moves. {self.verdict}", self.overview


def write_evaluation(evaluation: Evaluation, folder: Path) -> None:
    """Everything but moves.parquet, which is written as it is made."""
    write_json(folder / "metrics.json", evaluation.metrics)
    write_json(folder / "audit.json", evaluation.audit)
    for name in (entry.name for entry in fields(Evidence)):
        if isinstance(table := getattr(evaluation, name), pd.DataFrame):
            write_csv(folder / f"{name}.csv", table)
