"""Scoring a book in blocks of loans, so that memory does not grow with the book."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from rollcast.data.loans.mapped import release_pages
from rollcast.data.macro.series import Macro
from rollcast.data.tables import labelled
from rollcast.forecast.forecaster import Forecaster, life_periods
from rollcast.forecast.response import StatedResponse
from rollcast.forecast.trajectory import PERIODS_AT_ONCE, Chunk
from rollcast.loss.exposure import schedule
from rollcast.loss.loans import Loans
from rollcast.loss.provision import provision
from rollcast.loss.stages import stages
from rollcast.model.transformer import TransitionTransformer
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.book import Book
from rollcast.scoring.figures import (
    FLOWS,
    Clock,
    check_absorbed,
    lifetime_columns,
    loan_figures,
    loan_losses,
    monthly_totals,
)
from rollcast.scoring.settings import ScoreSettings

BLOCK_LOANS = 1 << 17

Sink = Callable[[str, pa.Table], None]


class ProjectionPlan(NamedTuple):
    """How far each loan is projected."""

    ends: np.ndarray  # periods
    whole_life: np.ndarray
    is_cut_off: np.ndarray  # by the horizon, so that it gets no lifetime figures


def plan_loans(
    model: TransitionTransformer, loans: Loans, settings: ScoreSettings
) -> ProjectionPlan:
    """A loan whose term ends within the horizon is followed to the end of its arrears."""
    step, horizon = model.features.terms.step, settings.horizon
    is_live = loans.state < len(model.space.transient)
    is_cut_off = is_live & ~(loans.remaining <= (horizon or np.inf))
    whole_life = ~is_cut_off | (~np.isnan(loans.remaining) & (settings.lgd is not None))
    life = np.where(is_live, life_periods(model, loans.remaining), PERIODS_AT_ONCE)
    return ProjectionPlan(
        np.where(whole_life, life, max(horizon or 0, 12) // step), whole_life, is_cut_off
    )


class ChunkFigures(NamedTuple):
    """All that is kept of one chunk's curves."""

    members: np.ndarray
    figures: list[dict[str, np.ndarray]]  # by path and column
    monthly: list[np.ndarray]  # by path, if the book's tables were asked for


@dataclass
class Totals:
    """Sums over loans, by scenario."""

    monthly: np.ndarray  # [scenarios, periods, 2 K + FLOWS]
    pds: np.ndarray  # [scenarios, (12 months, the horizon)], of live loans
    by_stage: np.ndarray  # [scenarios, stages 0 to 3, (loans, balance, ECL)]; 0 is unstaged

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.monthly + other.monthly, self.pds + other.pds, self.by_stage + other.by_stage
        )


class Scorer:
    def __init__(
        self,
        model: TransitionTransformer,
        book: Book,
        scenarios: Sequence[Scenario],
        settings: ScoreSettings,
        default_at: int,
        response: StatedResponse | None = None,
    ) -> None:
        self.model, self.book, self.scenarios = model, book, scenarios
        self.settings, self.default_at, self.response = settings, default_at, response
        step = model.features.terms.step
        self.periods = int(plan_loans(model, book.loans, settings).ends.max())
        horizon = settings.horizon and settings.horizon // step
        self.clock = Clock(step, 12 // step, horizon, horizon or self.periods)
        self.forecaster = self.along([scenario.macro for scenario in scenarios])
        self.space = self.forecaster.space

    def along(self, paths: Sequence[Macro | None]) -> Forecaster:
        book = self.book
        return Forecaster(self.model, book.panel, paths, book.as_of, self.periods, self.response)

    def score(self, loans: Loans, sink: Sink, advance: Callable[[int], object]) -> Totals:
        """Send tables to the sink as "loans" and "curves", and return the totals.

        Curves reach the sink from several threads.
        """
        count = len(self.scenarios)
        monthly = np.zeros((count, self.clock.reported, 2 * len(self.space) + len(FLOWS)))
        totals = Totals(monthly, np.zeros((count, 2)), np.zeros((count, 4, 3)))

        for first in range(0, len(loans.rows), BLOCK_LOANS):
            block = loans.pick(slice(first, first + BLOCK_LOANS))
            plan, parts = plan_loans(self.model, block, self.settings), []
            for part in self._parts(self.forecaster, block, plan, sink):
                totals.monthly += part.monthly
                advance(len(part.members))
                parts.append(part)
            figures = self._joined(parts, plan)
            is_live = block.state < len(self.space.transient)
            totals.pds += np.stack(
                [figures[name] @ is_live for name in ("pd_12m", "pd_horizon")], 1
            )
            sink("loans", self._loan_table(block, figures, totals))
            release_pages()
        return totals

    def figures(self, forecaster: Forecaster, loans: Loans) -> dict[str, np.ndarray]:
        """[paths, loans] values by column, NaN where a column does not apply."""
        plan = plan_loans(self.model, loans, self.settings)
        return self._joined(list(self._parts(forecaster, loans, plan, None)), plan)

    def _parts(
        self, forecaster: Forecaster, loans: Loans, plan: ProjectionPlan, sink: Sink | None
    ) -> Iterator[ChunkFigures]:
        """Without a sink, only each loan's figures are made."""

        def work(chunk: Chunk) -> ChunkFigures:
            return self._part(forecaster, chunk, loans.pick(chunk.members), sink)

        return forecaster.map(work, loans.rows, plan.ends, plan.whole_life)

    @torch.no_grad()
    def _part(
        self, forecaster: Forecaster, chunk: Chunk, loans: Loans, sink: Sink | None
    ) -> ChunkFigures:
        space, clock, device = self.space, self.clock, self.model.device
        owed = schedule(loans, space, int(chunk.ends[0]), clock.step, self.default_at, device)
        figures, monthly = [], []
        for path in range(len(forecaster.paths)):
            trajectory = forecaster.trajectory(chunk, path)
            check_absorbed(trajectory, float(self.model.head.temperature))
            curves, found = trajectory.curves, loan_figures(trajectory, chunk.state, space, clock)
            if self.settings.lgd is not None:
                found |= loan_losses(curves, owed, loans, space, clock, chunk.whole_life)
            figures.append({name: values.cpu().numpy().copy() for name, values in found.items()})
            if sink:
                monthly.append(monthly_totals(curves, owed, loans, space, clock))
            if sink and self.settings.curves:
                sink("curves", self._curve_table(loans.rows, path, chunk, curves))
        return ChunkFigures(chunk.members, figures, monthly)

    def _joined(self, parts: list[ChunkFigures], plan: ProjectionPlan) -> dict[str, np.ndarray]:
        lifetime, shape = lifetime_columns(self.space), (len(parts[0].figures), len(plan.ends))
        names = ["pd_12m", "pd_horizon", *lifetime, "loss_12m", "loss_lifetime"]
        result = {name: np.full(shape, np.nan) for name in names}
        for part in parts:
            for path, figures in enumerate(part.figures):
                for name, values in figures.items():
                    result[name][path, part.members] = values
        for name in lifetime:
            result[name][:, plan.is_cut_off] = np.nan
        return result

    def stages(self, loans: Loans, pd_12m: np.ndarray) -> np.ndarray | None:
        """One stage per loan, from the [scenarios, loans] PDs. CECL has none."""
        if self.settings.standard == "cecl":
            return None
        weighted = np.array([scenario.weight for scenario in self.scenarios]) @ pd_12m
        return stages(loans, self.space, weighted, self.settings.pd_rise)

    def _loan_table(self, loans: Loans, figures: dict[str, np.ndarray], totals: Totals) -> pa.Table:
        paths, size = len(self.scenarios), len(loans.rows)
        losses = figures.pop("loss_12m"), figures.pop("loss_lifetime")
        each = np.repeat(np.arange(size), paths)
        columns = {
            "loan_id": self.book.ids(loans.rows).take(each),
            "scenario": labelled([s.name for s in self.scenarios], np.tile(np.arange(paths), size)),
            "state": labelled(self.space.names, loans.state[each]),
            "balance": pa.array(loans.balance[each], from_pandas=True),
        } | {name: pa.array(values.T.ravel(), from_pandas=True) for name, values in figures.items()}
        if self.settings.lgd is not None:
            stage = self.stages(loans, figures["pd_12m"])
            ecl = provision(loans, self.space, stage, *losses)
            group = np.zeros(size, np.int8) if stage is None else stage
            columns["stage"] = pa.array(group[each], mask=group[each] == 0)
            columns["ecl"] = pa.array(ecl.T.ravel())
            for path in range(paths):
                sums = [
                    np.bincount(group, values, 4) for values in (None, loans.balance, ecl[path])
                ]
                totals.by_stage[path] += np.stack(sums, axis=1)
        return pa.table(columns)

    def _curve_table(self, rows: np.ndarray, path: int, chunk: Chunk, curves: Tensor) -> pa.Table:
        """To the horizon if there is one, and else to each loan's end."""
        lengths = np.full(len(rows), self.clock.horizon) if self.clock.horizon else chunk.ends
        loan, period = np.nonzero(np.arange(lengths[0]) < lengths[:, None])
        cell = np.minimum(period + 1, len(curves) - 1) * len(rows) + loan
        values = curves.cpu().numpy()
        return pa.table(
            {
                "loan_id": self.book.ids(rows).take(loan),
                "scenario": pa.repeat(self.scenarios[path].name, len(loan)),
                "month": ((period + 1) * self.clock.step).astype(np.int32),
            }
            | {name: values[:, state].take(cell) for state, name in enumerate(self.space.names)}
        )
