"""Scoring a book in blocks of loans, so that memory does not grow with the book."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch

from rollcast.data.loans.mapped import release_pages
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.segments import Grouping, grouping, segment_name
from rollcast.data.macro.series import Macro
from rollcast.data.tables import column_key, labelled
from rollcast.devices import fetch
from rollcast.errors import InputError
from rollcast.forecast.chunks import BLOCK_LOANS, PERIODS_AT_ONCE, Chunk, Plan
from rollcast.forecast.forecaster import Forecaster, life_periods, on_device
from rollcast.forecast.response import StatedResponse
from rollcast.forecast.trajectory import TrajectoryBuilder
from rollcast.loss.exposure import Loans, months_to_default
from rollcast.loss.severity import Severity
from rollcast.loss.stages import REASONS, provision, reasons, stages
from rollcast.model.transformer import TransitionTransformer
from rollcast.portfolio.totals import Provisions, ScoredLoans, Totals
from rollcast.scenarios.paths import Scenario
from rollcast.scoring.adjustments import log_odds
from rollcast.scoring.book import Book
from rollcast.scoring.curves import curve_table
from rollcast.scoring.figures import FigureAccumulator, Horizons, lifetime_columns
from rollcast.scoring.losses import LossModel
from rollcast.scoring.settings import ScoreSettings
from rollcast.states import StateSpace

MOST_LOST = 1e-6  # of a loan's probability

# Its codes come from the stages, which are known only once the loans are scored.
BY_STAGE = Grouping("stage", ["1", "2", "3"], lambda _, stage: stage - 1)

Sink = Callable[[str, pa.Table], None]


def is_cut_off(loans: Loans, space: StateSpace, horizon: int | None) -> np.ndarray:
    """By the horizon, so that a loan gets no lifetime figures."""
    return (loans.state < len(space.transient)) & ~(loans.contract.remaining <= (horizon or np.inf))


def plan_loans(model: TransitionTransformer, loans: Loans, settings: ScoreSettings) -> Plan:
    """A loan whose term ends within the horizon is followed to the end of its arrears."""
    step, horizon = model.features.terms.step, settings.horizon
    is_live = loans.state < len(model.space.transient)
    whole_life = ~is_cut_off(loans, model.space, horizon)
    whole_life |= ~np.isnan(loans.contract.remaining) & settings.has_loss
    life = np.where(is_live, life_periods(model, loans.contract.remaining), PERIODS_AT_ONCE)
    return Plan(loans.rows, np.where(whole_life, life, max(horizon or 0, 12) // step), whole_life)


class PricedPaths(NamedTuple):
    """What forecasts, and what prices, loans along some macro paths."""

    forecaster: Forecaster
    pricing: LossModel | None


class ChunkFigures(NamedTuple):
    """All that is kept of one chunk's tiles."""

    members: np.ndarray
    figures: dict[str, np.ndarray]  # these two as a FigureAccumulator's
    monthly: dict[str, np.ndarray]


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
        self.default_at = default_at
        self.weights = np.array([scenario.weight for scenario in scenarios])
        self.network, step = on_device(model, device), model.features.terms.step
        self.periods = int(self.plan(book.loans).ends.max())
        horizon = settings.horizon and settings.horizon // step
        lag = months_to_default(model.space, default_at, step)
        self.clock = Horizons(step, 12 // step, horizon, horizon or self.periods, lag)
        self.own = self.along([scenario.macro for scenario in scenarios], range(len(scenarios)))
        self.space = self.own.forecaster.space
        self.groupings = list({by.name: by for by in map(self._grouping, settings.by)}.values())

    def _grouping(self, given: str) -> Grouping:
        panel = self.book.panel
        if (
            column_key(given) == BY_STAGE.name
            and self.settings.has_stages
            and not panel.find(given)
        ):
            return BY_STAGE
        return grouping(panel, self.book.loans.rows, segment_name(panel, given, "by"))

    def changed(self, loans: Loans | None = None, **settings: Any) -> Scorer:
        """For some of the book's loans, or with other settings that need no other reading."""
        book = self.book if loans is None else replace(self.book, loans=loans)
        given = replace(self.settings, by=[], **settings), self.default_at, self.network.device
        return Scorer(self.model, book, self.scenarios, *given, self.response, self.severity)

    def plan(self, loans: Loans) -> Plan:
        return plan_loans(self.model, loans, self.settings)

    def forecaster(self, panel: Panel, paths: Sequence[Macro | None], periods: int) -> Forecaster:
        adjustments = self.settings.adjustments
        shifts = partial(log_odds, adjustments) if adjustments else None
        given = self.response, self.settings.tile, shifts
        return Forecaster(self.network, panel, paths, self.book.as_of, periods, *given)

    def along(self, paths: Sequence[Macro | None], scenarios: Sequence[int]) -> PricedPaths:
        """`scenarios` says whose LGD each path takes."""
        book = self.book
        forecaster = self.forecaster(book.panel, paths, self.periods)
        if self.severity is None:
            return PricedPaths(forecaster, None)
        pricing = LossModel(
            self.severity, forecaster.given_paths, scenarios, book.as_of, forecaster.device
        )
        return PricedPaths(forecaster, pricing)

    def score(self, loans: Loans, sink: Sink | None, advance: Callable[[int], object]) -> Totals:
        """Send tables to any sink as "loans" and "curves", and return the totals.

        A block is written while the next is computed. Curves reach the sink from several threads.
        """
        chunks, blocks = self._chunks(self.own, loans, self.plan(loans), True, sink), []
        for first in range(0, len(loans.rows), BLOCK_LOANS):
            block, parts = loans.pick(slice(first, first + BLOCK_LOANS)), list[ChunkFigures]()
            while sum(len(part.members) for part in parts) < len(block.rows):
                part = next(chunks)
                parts.append(part._replace(members=part.members - first))
                advance(len(part.members))
            scored = self._provided(block, self._joined(parts, block))
            if sink:
                sink("loans", self._loan_table(scored))
            blocks.append(self._totals(scored, [part.monthly for part in parts]))
            release_pages()
        next(chunks, None)  # lets the threads end
        return Totals.joined(blocks)

    def figures(
        self, paths: PricedPaths, loans: Loans, plan: Plan | None = None
    ) -> dict[str, np.ndarray]:
        """[paths, loans] values by column, NaN where a column does not apply."""
        return self._joined([*self._chunks(paths, loans, plan or self.plan(loans))], loans)

    def _chunks(
        self,
        paths: PricedPaths,
        loans: Loans,
        plan: Plan,
        with_totals: bool = False,
        sink: Sink | None = None,
    ) -> Iterator[ChunkFigures]:
        space, clock, (forecaster, pricing) = self.space, self.clock, paths
        with_curves = bool(sink) and self.settings.curves

        def work(chunk: Chunk) -> ChunkFigures:
            own, periods = loans.pick(chunk.members), clock.horizon or int(chunk.ends.max())
            kept = periods if with_curves else None
            ledger = FigureAccumulator(
                chunk, own, space, clock, forecaster.paths, pricing, with_totals, kept
            )
            collector = TrajectoryBuilder(periods, len(space.transient))
            for tile in forecaster.tiles(chunk, with_flows=bool(chunk.whole_life.any())):
                ledger.add(tile)
                if with_curves:
                    collector.add(tile)
            figures, monthly, curves = ledger.figures(), ledger.totals(), {}
            if with_curves:
                curves["curves"] = collector.trajectory().curves
            if ledger.losses and ledger.losses.audit is not None:
                curves["audit"] = ledger.losses.audit
            sums = fetch(figures | monthly | curves)
            self._check_absorbed(sums["lost"])
            if sink and with_curves:
                ids = self.book.ids(own.rows)
                for path, scenario in enumerate(self.scenarios):
                    table = curve_table(ids, scenario.name, path, chunk.ends, sums, space, clock)
                    sink("curves", table)
            # Copies, since all that was fetched shares its memory with the curves.
            parts = ({name: sums[name].copy() for name in names} for names in (figures, monthly))
            return ChunkFigures(chunk.members, *parts)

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
        shape = len(parts[0].figures["pd_12m"]), len(loans.rows)
        priced = [
            name for name in parts[0].figures if name.startswith(("lgd", "loss_", "undrawn_"))
        ]
        names = ["pd_12m", "pd_horizon", *lifetime, *priced]
        result = {name: np.full(shape, np.nan) for name in names}
        for part in parts:
            for name in part.figures.keys() & result.keys():
                result[name][:, part.members] = part.figures[name]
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

    def _provided(self, loans: Loans, figures: dict[str, np.ndarray]) -> ScoredLoans:
        reason = self.reasons(loans, figures["pd_12m"])
        stage = None if reason is None else stages(reason)
        if self.settings.has_loss:
            figures["ecl"] = provision(loans, self.space, stage, figures)
            figures["weighted_ecl"] = self.weights @ figures["ecl"]
        if loans.undrawn is not None:
            figures["ecl_undrawn"] = provision(loans, self.space, stage, figures, "undrawn")
        reason = np.full(len(loans.rows), -1) if reason is None else reason
        return ScoredLoans(loans, loans.state < len(self.space.transient), figures, reason)

    def _totals(self, scored: ScoredLoans, monthly: list[dict[str, np.ndarray]]) -> Totals:
        panel, rows = self.book.panel, scored.loans.rows
        ecl = scored.figures.get("weighted_ecl", np.empty(0))
        return Totals(
            {name: np.sum([own[name] for own in monthly], 0) for name in monthly[0]},
            scored.sums(scored.reason + 1, len(REASONS) + 1),
            [
                scored.sums(
                    by.codes(panel, scored.stage if by is BY_STAGE else rows), len(by.labels)
                )
                for by in self.groupings
            ],
            Provisions(scored.stage, ecl),
        )

    def _loan_table(self, scored: ScoredLoans) -> pa.Table:
        loans, figures = scored.loans, scored.figures
        paths, size = len(self.scenarios), len(loans.rows)
        each = np.repeat(np.arange(size), paths)

        def column(values: np.ndarray) -> pa.Array:
            return pa.array(np.broadcast_to(values, (paths, size)).T.ravel(), from_pandas=True)

        columns = {
            "loan_id": self.book.ids(loans.rows).take(each),
            "scenario": labelled([s.name for s in self.scenarios], np.tile(np.arange(paths), size)),
            "state": labelled(self.space.names, loans.state[each]),
            "balance": column(loans.contract.balance),
        } | {
            name: column(figures[name])
            for name in ("pd_12m", "pd_horizon", *lifetime_columns(self.space))
        }
        if self.settings.has_loss:
            has_stages = self.settings.has_stages
            columns |= {
                "stage": column(scored.stage) if has_stages else pa.nulls(len(each), pa.int8()),
                "ecl": column(figures["ecl"]),
                "weighted_ecl": column(figures["weighted_ecl"]),
                "stage_reason": labelled([*REASONS], scored.reason[each]),
                "lgd": column(figures["lgd"]),
                "ecl_stage_1": column(figures["loss_12m"]),
                "ecl_stage_2": column(figures["loss_lifetime"]),
            }
        if "ecl_undrawn" in figures:
            columns["ecl_undrawn"] = column(figures["ecl_undrawn"])
        return pa.table(columns)
