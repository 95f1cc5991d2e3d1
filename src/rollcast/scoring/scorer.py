"""Scoring a book in blocks of loans, so that memory does not grow with the book."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch

from rollcast.data.loans.mapped import release_pages
from rollcast.data.macro.series import Macro
from rollcast.data.tables import labelled
from rollcast.devices import fetch
from rollcast.errors import InputError
from rollcast.forecast.chunks import BLOCK_LOANS, PERIODS_AT_ONCE, Chunk, Plan
from rollcast.forecast.forecaster import Forecaster, life_periods, on_device
from rollcast.forecast.response import StatedResponse
from rollcast.forecast.trajectory import Collector
from rollcast.loss.exposure import months_to_default
from rollcast.loss.loans import Loans
from rollcast.loss.provision import provision
from rollcast.loss.stages import stages
from rollcast.model.transformer import TransitionTransformer
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.book import Book
from rollcast.scoring.figures import MONEY, Clock, Ledger, lifetime_columns
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import StateSpace

MOST_LOST = 1e-6  # of a loan's probability

Sink = Callable[[str, pa.Table], None]


def is_cut_off(loans: Loans, space: StateSpace, horizon: int | None) -> np.ndarray:
    """By the horizon, so that a loan gets no lifetime figures."""
    return (loans.state < len(space.transient)) & ~(loans.remaining <= (horizon or np.inf))


def plan_loans(model: TransitionTransformer, loans: Loans, settings: ScoreSettings) -> Plan:
    """A loan whose term ends within the horizon is followed to the end of its arrears."""
    step, horizon = model.features.terms.step, settings.horizon
    is_live = loans.state < len(model.space.transient)
    whole_life = ~is_cut_off(loans, model.space, horizon)
    whole_life |= ~np.isnan(loans.remaining) & (settings.lgd is not None)
    life = np.where(is_live, life_periods(model, loans.remaining), PERIODS_AT_ONCE)
    return Plan(loans.rows, np.where(whole_life, life, max(horizon or 0, 12) // step), whole_life)


class ChunkFigures(NamedTuple):
    """All that is kept of one chunk's tiles."""

    members: np.ndarray
    sums: dict[str, np.ndarray]  # a Ledger's figures and totals


@dataclass
class Totals:
    """Sums over loans, by scenario."""

    stocks: np.ndarray  # these two as a Ledger's
    money: np.ndarray
    pds: np.ndarray  # [scenarios, (12 months, the horizon)], of live loans
    by_stage: np.ndarray  # [scenarios, stages 0 to 3, (loans, balance, ECL)]; 0 is unstaged

    def __add__(self, other: Totals) -> Totals:
        return Totals(*(own + vars(other)[name] for name, own in vars(self).items()))


class Scorer:
    def __init__(
        self,
        model: TransitionTransformer,
        book: Book,
        scenarios: Sequence[Scenario],
        settings: ScoreSettings,
        default_at: int,
        device: torch.device,
        response: StatedResponse | None = None,
    ) -> None:
        """`model` is on the host, where planning reads it."""
        self.model, self.book, self.scenarios = model, book, scenarios
        self.settings, self.response = settings, response
        self.network, step = on_device(model, device), model.features.terms.step
        self.periods = int(self.plan(book.loans).ends.max())
        horizon = settings.horizon and settings.horizon // step
        lag = months_to_default(model.space, default_at, step)
        self.clock = Clock(step, 12 // step, horizon, horizon or self.periods, lag)
        self.forecaster = self.along([scenario.macro for scenario in scenarios])
        self.space = self.forecaster.space

    def plan(self, loans: Loans) -> Plan:
        return plan_loans(self.model, loans, self.settings)

    def along(self, paths: Sequence[Macro | None]) -> Forecaster:
        book, tile = self.book, self.settings.tile
        return Forecaster(
            self.network, book.panel, paths, book.as_of, self.periods, self.response, tile
        )

    def score(self, loans: Loans, sink: Sink, advance: Callable[[int], object]) -> Totals:
        """Send tables to the sink as "loans" and "curves", and return the totals.

        A block is written while the next is computed. Curves reach the sink from several threads.
        """
        count, periods = len(self.scenarios), self.clock.reported + 1
        totals = Totals(
            np.zeros((len(self.space), periods, count, 2)),
            np.zeros((len(MONEY), periods, count)),
            np.zeros((count, 2)),
            np.zeros((count, 4, 3)),
        )
        first, waiting, parts = 0, min(len(loans.rows), BLOCK_LOANS), []
        for part in self._parts(self.forecaster, loans, self.plan(loans), sink):
            totals.stocks += part.sums["stocks"]
            totals.money += part.sums["money"]
            advance(len(part.members))
            parts.append(part._replace(members=part.members - first))
            if waiting := waiting - len(part.members):
                continue
            block = loans.pick(slice(first, first := first + BLOCK_LOANS))
            figures = self._joined(parts, block)
            is_live = block.state < len(self.space.transient)
            pds = [figures[name][:, is_live].sum(1) for name in ("pd_12m", "pd_horizon")]
            totals.pds += np.stack(pds, 1)
            sink("loans", self._loan_table(block, figures, totals))
            release_pages()
            waiting, parts = min(len(loans.rows) - first, BLOCK_LOANS), []
        return totals

    def figures(
        self, forecaster: Forecaster, loans: Loans, plan: Plan | None = None
    ) -> dict[str, np.ndarray]:
        """[paths, loans] values by column, NaN where a column does not apply."""
        return self._joined(
            [*self._parts(forecaster, loans, plan or self.plan(loans), None)], loans
        )

    def _parts(
        self, forecaster: Forecaster, loans: Loans, plan: Plan, sink: Sink | None
    ) -> Iterator[ChunkFigures]:
        """Without a sink, only each loan's figures are made."""
        space, clock = self.space, self.clock
        with_curves = bool(sink) and self.settings.curves

        def work(chunk: Chunk) -> ChunkFigures:
            ledger = self.ledger(chunk, loans, forecaster.paths, with_totals=bool(sink))
            curves = Collector(clock.horizon or int(chunk.ends.max()), len(space.transient))
            for tile in forecaster.tiles(chunk, with_flows=bool(chunk.whole_life.any())):
                ledger.add(tile)
                if with_curves:
                    curves.add(tile)
            kept = {"curves": curves.trajectory().curves} if with_curves else {}
            sums = fetch(ledger.figures() | ledger.totals() | kept)
            self._check_absorbed(sums["lost"])
            if sink and with_curves:
                for path in range(forecaster.paths):
                    sink(
                        "curves",
                        self._curve_table(loans.rows[chunk.members], path, chunk, sums["curves"]),
                    )
                sums = {name: values.copy() for name, values in sums.items() if name != "curves"}
            return ChunkFigures(chunk.members, sums)

        return forecaster.map(work, plan, with_curves)

    def ledger(self, chunk: Chunk, loans: Loans, paths: int, with_totals: bool = False) -> Ledger:
        own, with_loss = loans.pick(chunk.members), self.settings.lgd is not None
        return Ledger(chunk, own, self.space, self.clock, paths, with_loss, with_totals)

    def certain_loss(self) -> float:
        """Of the loans that are already in default."""
        loans = self.book.loans.pick(~self.book.is_live)
        return float(loans.lgd @ loans.balance.clip(min=0))

    def _check_absorbed(self, lost: np.ndarray) -> None:
        """A very low temperature can round every way out of arrears down to nothing."""
        if not np.abs(lost).max() < MOST_LOST:
            raise InputError(
                "Some loans never leave arrears, or their inputs are too extreme to compute with, "
                f"at temperature {float(self.model.head.temperature):g}. Raise the temperature, "
                "check the scenario, or set a horizon."
            )

    def _joined(self, parts: list[ChunkFigures], loans: Loans) -> dict[str, np.ndarray]:
        lifetime = lifetime_columns(self.space)
        shape = len(parts[0].sums["pd_12m"]), len(loans.rows)
        names = ["pd_12m", "pd_horizon", *lifetime, "loss_12m", "loss_lifetime"]
        result = {name: np.full(shape, np.nan) for name in names}
        for part in parts:
            for name in part.sums.keys() & result.keys():
                result[name][:, part.members] = part.sums[name]
        cut_off = is_cut_off(loans, self.space, self.settings.horizon)
        for name in lifetime:
            result[name][:, cut_off] = np.nan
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

    def _curve_table(
        self, rows: np.ndarray, path: int, chunk: Chunk, curves: np.ndarray
    ) -> pa.Table:
        """To the horizon if there is one, and else to each loan's end."""
        lengths = np.full(len(rows), self.clock.horizon) if self.clock.horizon else chunk.ends
        loan, period = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
        cell = np.ravel_multi_index((period + 1, path, loan), curves.shape[1:])
        return pa.table(
            {
                "loan_id": self.book.ids(rows).take(loan),
                "scenario": pa.repeat(self.scenarios[path].name, len(loan)),
                "month": ((period + 1) * self.clock.step).astype(np.int32),
            }
            | {name: curves[state].take(cell) for state, name in enumerate(self.space.names)}
        )
