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
from rollcast.loss.severity import Severity
from rollcast.loss.stages import REASONS, reasons, stages
from rollcast.model.transformer import TransitionTransformer
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.book import Book
from rollcast.scoring.curves import curve_table
from rollcast.scoring.figures import MONEY, Clock, Ledger, lifetime_columns
from rollcast.scoring.losses import Pricing
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import StateSpace

SUMMED = ("loans", "balance", "ecl", "ecl_undrawn", "owed", "lost_at_once", "ecl_in_default")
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
    whole_life |= ~np.isnan(loans.remaining) & settings.has_loss
    life = np.where(is_live, life_periods(model, loans.remaining), PERIODS_AT_ONCE)
    return Plan(loans.rows, np.where(whole_life, life, max(horizon or 0, 12) // step), whole_life)


class PricedPaths(NamedTuple):
    """What forecasts, and what prices, loans along some macro paths."""

    forecaster: Forecaster
    pricing: Pricing | None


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
    by_reason: np.ndarray  # [scenarios, unstaged and then REASONS, SUMMED]

    def summed(self, name: str) -> np.ndarray:
        return self.by_reason[..., SUMMED.index(name)].sum(1)

    def ecl_by_stage(self) -> np.ndarray:
        """[stages 1 to 3, scenarios]. Without stages, live loans count as 2, defaults as 3."""
        ecl, in_default = (self.by_reason[..., SUMMED.index(n)] for n in ("ecl", "ecl_in_default"))
        unstaged = [0 * ecl[:, 0], ecl[:, 0] - in_default[:, 0], in_default[:, 0]]
        return unstaged + np.equal.outer([1, 2, 3], [*REASONS.values()]) @ ecl[:, 1:].T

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
        severity: Severity | None = None,
    ) -> None:
        """`model` is on the host, where planning reads it."""
        self.model, self.book, self.scenarios = model, book, scenarios
        self.settings, self.response, self.severity = settings, response, severity
        self.weights = np.array([scenario.weight for scenario in scenarios])
        self.network, step = on_device(model, device), model.features.terms.step
        self.periods = int(self.plan(book.loans).ends.max())
        horizon = settings.horizon and settings.horizon // step
        lag = months_to_default(model.space, default_at, step)
        self.clock = Clock(step, 12 // step, horizon, horizon or self.periods, lag)
        self.own = self.along([scenario.macro for scenario in scenarios], range(len(scenarios)))
        self.space = self.own.forecaster.space

    def plan(self, loans: Loans) -> Plan:
        return plan_loans(self.model, loans, self.settings)

    def along(self, paths: Sequence[Macro | None], scenarios: Sequence[int]) -> PricedPaths:
        """`scenarios` says whose LGD each path takes."""
        book, tile = self.book, self.settings.tile
        forecaster = Forecaster(
            self.network, book.panel, paths, book.as_of, self.periods, self.response, tile
        )
        if self.severity is None:
            return PricedPaths(forecaster, None)
        pricing = Pricing(self.severity, forecaster.given, scenarios, book.as_of, forecaster.device)
        return PricedPaths(forecaster, pricing)

    def score(self, loans: Loans, sink: Sink, advance: Callable[[int], object]) -> Totals:
        """Send tables to the sink as "loans" and "curves", and return the totals.

        A block is written while the next is computed. Curves reach the sink from several threads.
        """
        count, periods = len(self.scenarios), self.clock.reported + 1
        totals = Totals(
            np.zeros((len(self.space), periods, count, 2)),
            np.zeros((len(MONEY), periods, count)),
            np.zeros((count, 2)),
            np.zeros((count, len(REASONS) + 1, len(SUMMED))),
        )
        first, waiting, parts = 0, min(len(loans.rows), BLOCK_LOANS), []
        for part in self._parts(self.own, loans, self.plan(loans), sink):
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
        self, paths: PricedPaths, loans: Loans, plan: Plan | None = None
    ) -> dict[str, np.ndarray]:
        """[paths, loans] values by column, NaN where a column does not apply."""
        return self._joined([*self._parts(paths, loans, plan or self.plan(loans), None)], loans)

    def _parts(
        self, paths: PricedPaths, loans: Loans, plan: Plan, sink: Sink | None
    ) -> Iterator[ChunkFigures]:
        """Without a sink, only each loan's figures are made."""
        space, clock, (forecaster, pricing) = self.space, self.clock, paths
        with_curves = bool(sink) and self.settings.curves

        def work(chunk: Chunk) -> ChunkFigures:
            own, periods = loans.pick(chunk.members), clock.horizon or int(chunk.ends.max())
            kept = periods if with_curves else None
            ledger = Ledger(chunk, own, space, clock, forecaster.paths, pricing, bool(sink), kept)
            collector = Collector(periods, len(space.transient))
            for tile in forecaster.tiles(chunk, with_flows=bool(chunk.whole_life.any())):
                ledger.add(tile)
                if with_curves:
                    collector.add(tile)
            monthly = {}
            if with_curves:
                monthly["curves"] = collector.trajectory().curves
            if ledger.losses and ledger.losses.audit is not None:
                monthly["audit"] = ledger.losses.audit
            sums = fetch(ledger.figures() | ledger.totals() | monthly)
            self._check_absorbed(sums["lost"])
            if sink and with_curves:
                for path, scenario in enumerate(self.scenarios):
                    ids = self.book.ids(own.rows)
                    sink(
                        "curves",
                        curve_table(ids, scenario.name, path, chunk.ends, sums, space, clock),
                    )
                sums = {name: values.copy() for name, values in sums.items() if name not in monthly}
            return ChunkFigures(chunk.members, sums)

        return forecaster.map(work, plan, with_curves)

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
        priced = [name for name in parts[0].sums if name.startswith(("lgd", "loss_", "undrawn_"))]
        names = ["pd_12m", "pd_horizon", *lifetime, *priced]
        result = {name: np.full(shape, np.nan) for name in names}
        for part in parts:
            for name in part.sums.keys() & result.keys():
                result[name][:, part.members] = part.sums[name]
        cut_off = is_cut_off(loans, self.space, self.settings.horizon)
        for name in lifetime:
            result[name][:, cut_off] = np.nan
        return result

    def reasons(self, loans: Loans, pd_12m: np.ndarray) -> np.ndarray | None:
        """For each loan's one stage, from the [scenarios, loans] PDs. CECL has none."""
        if not self.settings.has_stages:
            return None
        return reasons(loans, self.weights @ pd_12m, self.settings.rules)

    def stages(self, loans: Loans, pd_12m: np.ndarray) -> np.ndarray | None:
        reason = self.reasons(loans, pd_12m)
        return None if reason is None else stages(reason)

    def _loan_table(self, loans: Loans, figures: dict[str, np.ndarray], totals: Totals) -> pa.Table:
        paths, size = len(self.scenarios), len(loans.rows)
        each = np.repeat(np.arange(size), paths)

        def column(values: np.ndarray) -> pa.Array:
            return pa.array(np.broadcast_to(values, (paths, size)).T.ravel(), from_pandas=True)

        columns = {
            "loan_id": self.book.ids(loans.rows).take(each),
            "scenario": labelled([s.name for s in self.scenarios], np.tile(np.arange(paths), size)),
            "state": labelled(self.space.names, loans.state[each]),
            "balance": column(loans.balance),
        } | {
            name: column(figures[name])
            for name in ("pd_12m", "pd_horizon", *lifetime_columns(self.space))
        }
        if not self.settings.has_loss:
            return pa.table(columns)
        reason = self.reasons(loans, figures["pd_12m"])
        stage = None if reason is None else stages(reason)
        ecl = provision(loans, self.space, stage, figures)
        reason = np.full(size, -1) if reason is None else reason
        columns |= {
            "stage": pa.nulls(len(each), pa.int8()) if stage is None else column(stage),
            "ecl": column(ecl),
            "weighted_ecl": column(self.weights @ ecl),
            "stage_reason": labelled([*REASONS], reason[each]),
            "lgd": column(figures["lgd"]),
            "ecl_stage_1": column(figures["loss_12m"]),
            "ecl_stage_2": column(figures["loss_lifetime"]),
        }
        undrawn = 0 * ecl
        if loans.undrawn is not None:
            undrawn = provision(loans, self.space, stage, figures, "undrawn")
            columns["ecl_undrawn"] = column(undrawn)
        owed = loans.balance.clip(min=0)
        in_default = ecl * (loans.state >= len(self.space.transient))
        for path in range(paths):
            sums = (
                None,
                loans.balance,
                ecl[path],
                undrawn[path],
                owed,
                owed * figures["lgd"][path],
                in_default[path],
            )
            totals.by_reason[path] += np.stack(
                [np.bincount(reason + 1, v, len(REASONS) + 1) for v in sums], 1
            )
        return pa.table(columns)
