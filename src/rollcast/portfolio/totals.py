"""What is kept of a scoring: sums over the book, and two numbers for each loan's provision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rollcast.loss.exposure import Loans
from rollcast.loss.stages import REASONS, stages

SUMMED = (
    "loans", "balance", "live", "pd_12m", "pd_horizon",
    "ecl", "ecl_undrawn", "owed", "lost_at_once", "ecl_in_default",
)  # fmt: skip
UNSTAGED = 0  # the stage of every loan under CECL


class Provisions(NamedTuple):
    """Each loan's stage, and its ECL weighted over the scenarios."""

    stage: np.ndarray
    ecl: np.ndarray


class ScoredLoans(NamedTuple):
    loans: Loans
    is_live: np.ndarray
    figures: Mapping[str, np.ndarray]  # [scenarios, loans], but any weighted_ecl is [loans]
    reason: np.ndarray  # a place in REASONS, or -1 without stages

    @property
    def stage(self) -> np.ndarray:
        return np.where(self.reason < 0, np.int8(UNSTAGED), stages(self.reason))

    def sums(self, groups: np.ndarray, count: int) -> np.ndarray:
        """[scenarios, groups, SUMMED]. PDs are summed over the live loans alone."""
        figures, balance = self.figures, np.nan_to_num(self.loans.contract.balance)
        parts = {"loans": np.ones(len(groups)), "balance": balance, "live": self.is_live}
        parts |= {name: figures[name] * self.is_live for name in ("pd_12m", "pd_horizon")}
        if "ecl" in figures:
            parts |= {name: figures[name] for name in ("ecl", "ecl_undrawn") if name in figures}
            parts["owed"] = balance.clip(min=0)
            parts["lost_at_once"] = parts["owed"] * figures["lgd"]
            parts["ecl_in_default"] = figures["ecl"] * ~self.is_live
        sums = np.zeros((len(figures["pd_12m"]), count, len(SUMMED)))
        for name, values in parts.items():
            each = [np.bincount(groups, row, count) for row in np.atleast_2d(values)]
            sums[..., SUMMED.index(name)] = each
        return sums


@dataclass
class Totals:
    monthly: dict[str, np.ndarray]  # as a FigureAccumulator's
    by_reason: np.ndarray  # [scenarios, unstaged and then REASONS, SUMMED]
    by_segment: list[np.ndarray]  # the same, for each column of `by`
    provisions: Provisions

    @classmethod
    def joined(cls, parts: Sequence[Totals]) -> Totals:
        """Of runs of loans that follow each other in the book."""
        return cls(
            {name: np.sum([own.monthly[name] for own in parts], 0) for name in parts[0].monthly},
            np.sum([own.by_reason for own in parts], 0),
            [np.sum(sums, 0) for sums in zip(*(own.by_segment for own in parts), strict=True)],
            Provisions(*map(np.concatenate, zip(*(own.provisions for own in parts), strict=True))),
        )

    def summed(self, name: str) -> np.ndarray:
        return self.by_reason[..., SUMMED.index(name)].sum(1)

    def ecl_by_stage(self) -> np.ndarray:
        """[stages 1 to 3, scenarios]. Without stages, live loans count as 2, defaults as 3."""
        ecl, in_default = (self.by_reason[..., SUMMED.index(n)] for n in ("ecl", "ecl_in_default"))
        unstaged = [0 * ecl[:, 0], ecl[:, 0] - in_default[:, 0], in_default[:, 0]]
        return unstaged + np.equal.outer([1, 2, 3], [*REASONS.values()]) @ ecl[:, 1:].T
