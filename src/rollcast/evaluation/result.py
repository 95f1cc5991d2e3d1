"""The result of evaluating a run, in memory or in a folder."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from rollcast.evaluation.comparison import Comparison
from rollcast.evaluation.evidence import Evidence
from rollcast.evaluation.findings import Finding, findings
from rollcast.evaluation.measure import MODEL
from rollcast.outputs import write_csv, write_json
from rollcast.results import Showable


@dataclass(repr=False)
class Evaluation(Evidence, Showable):
    """docs/evaluation.md describes each table. `moves` is read when first used."""

    comparison: Comparison
    truth_nll: float | None  # of the probabilities that a simulated book was drawn from
    facts: dict[str, Any]  # what was measured, the warnings and the fingerprints
    notes: list[str]
    audit: dict[str, Any]
    _read: Callable[[str], pd.DataFrame]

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
        if unfit := self.facts["no_default_warning"]:
            return [Finding("Training data", "fail", unfit), *found]
        # Held-out loans share the tape's faults, so no other check can show these.
        if doubts := self.facts["training_doubts"]:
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
