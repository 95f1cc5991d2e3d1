"""PD curves for a book, in tiles of periods × paths × loans. Loans are encoded once for all."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro, no_macro
from rollcast.devices import put
from rollcast.errors import InputError
from rollcast.features.inputs import BatchBuilder
from rollcast.features.outlook import roll_forward, state_at_origin
from rollcast.forecast.chunks import (
    PERIODS_AT_ONCE,
    Chunk,
    Plan,
    cut_into_chunks,
    default_tile,
    selector,
)
from rollcast.forecast.folded import LANES, FoldedDecoder
from rollcast.forecast.response import StatedResponse
from rollcast.forecast.threads import Result, Scratch, map_in_threads
from rollcast.forecast.trajectory import Tile, Trajectory, TrajectoryBuilder, chain
from rollcast.markov.discrete.maturity import enforce_maturity, forbid_maturity
from rollcast.model.transformer import TransitionTransformer
from rollcast.states import late_states, paying_states, with_maturity

KEPT_PERIODS = 2_000_000  # of all loans and paths, in a chunk whose curves are kept
MOVES_AT_ONCE = 8192
NEGLIGIBLE = 1e-5
LONGEST_TAIL = 120  # months


def tail_periods(model: TransitionTransformer) -> int:
    """Periods past the term after which a negligible share of the loans is left."""
    head, terms = model.head, model.features.terms
    live, logits = late_states(model.space), head.base.detach()
    if terms.outlasting:
        live, logits = list(range(head.shape[0])), logits + head.phase.detach()[:, -1]
    if not live:
        return 0
    logits, step = logits.view(head.shape) / head.temperature, terms.step
    typical = logits.masked_fill(~head.allowed[: head.shape[0]], -math.inf).softmax(-1).cpu()
    typical[:, paying_states(model.space)] *= terms.outlasting
    staying = float(torch.linalg.eigvals(typical[live][:, live]).abs().max())
    periods = math.log(NEGLIGIBLE) / math.log(min(max(staying, 0.1), 0.999))
    return math.ceil(min(periods, LONGEST_TAIL / step))


def life_periods(model: TransitionTransformer, remaining: np.ndarray) -> np.ndarray:
    """How many periods cover the whole life of loans with these remaining terms."""
    term = np.ceil(np.nan_to_num(remaining).clip(min=1) / model.features.terms.step)
    return (np.ceil((term + tail_periods(model)) / PERIODS_AT_ONCE) * PERIODS_AT_ONCE).astype(int)


def on_device(model: TransitionTransformer, device: torch.device) -> TransitionTransformer:
    """A copy, unless it is there already. Its tensors go straight to the device."""
    if model.device == device:
        return model
    moved = {id(values): put(values, device) for values in model.buffers()}
    for weights in model.parameters():
        moved[id(weights)] = torch.nn.Parameter(put(weights.detach(), device), requires_grad=False)
    return copy.deepcopy(model, moved)


class Forecaster:
    """Projects loans from the month `as_of` along each of several macro paths.

    The paths must lie on one grid and cover `periods` periods after `as_of`. `tile` is the most
    loan-months, of all paths together, that are computed at once. `log_odds` gives the
    [moves, loans] additions to the log odds of the loans at some rows of a panel.
    """

    def __init__(
        self,
        model: TransitionTransformer,
        panel: Panel,
        paths: Sequence[Macro | None],
        as_of: int,
        periods: int,
        response: StatedResponse | None = None,
        tile: int | None = None,
        log_odds: Callable[[Panel, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.log_odds = log_odds
        self.model, self.device, self.terms = model, model.device, model.features.terms
        self.tile, self.scratch = tile or default_tile(model), Scratch(model.device)
        self.space = (
            with_maturity(model.space) if "remaining_term" in panel.numeric else model.space
        )
        given = [path or no_macro(as_of, as_of + periods * self.terms.step) for path in paths]
        seen = [response.seen_by_network(path) for path in given] if response else given
        # One economy holds all paths, end to end, as if each brought further regions.
        stacked = replace(seen[0], values=np.concatenate([path.values for path in seen]))
        self.economy = model.economy(stacked)
        self.given_paths, self.seen, self.starts = (
            given,
            seen,
            as_of + self.terms.step * np.arange(periods),
        )
        regions, months = seen[0].values.shape[:2]
        self.paths, self.months, self.origin = len(paths), months, max(as_of - seen[0].start, 0)
        # A CPU rounds the end of a row, which fills no vector, in another way. Without such ends,
        # paths give the very same figures for as long as they agree.
        self.lanes = LANES if len(paths) > 1 and self.device.type == "cpu" else 1
        self.path_starts = torch.arange(len(paths), device=self.device)[:, None] * regions * months
        shifts = put(response.shifts(given, model.space), self.device) if response else None
        self.decoder = FoldedDecoder(model, self.economy, periods, shifts)
        self.batch_builder = BatchBuilder(
            model.features, model.settings.history, panel, seen[0], self.device
        )

    def map(
        self, work: Callable[[Chunk], Result], plan: Plan, keeps_curves: bool = False
    ) -> Iterator[Result]:
        """What `work` makes of each chunk of the loans. Several run at once.

        If the device runs out of memory, the tile is halved and `work` is asked again.
        """
        remaining = self.batch_builder.panel.numbers("remaining_term", plan.origins)
        region = self.batch_builder.regions[plan.origins]

        def size() -> int:
            most = (
                KEPT_PERIODS // (self.paths * plan.ends.max(initial=1))
                if keeps_curves
                else self.tile
            )
            return max(1, min(most, self.tile // max(self.paths, PERIODS_AT_ONCE)))

        @torch.no_grad()
        def attempt(members: np.ndarray) -> list[Result]:
            tile = self.tile
            if len(members) > size():
                return [done for half in np.array_split(members, 2) for done in attempt(half)]
            try:
                return [work(self._encoded(plan, members, remaining[members], region[members]))]
            except torch.OutOfMemoryError:
                if tile == 1:
                    raise InputError(
                        f"{self.device} has no memory left for even one loan. Free some, or use "
                        "device=cpu."
                    ) from None
            self.scratch.held.clear()
            self.tile = min(self.tile, tile // 2)
            return attempt(members)

        pieces = list(cut_into_chunks(plan, region, remaining, size()))
        for results in map_in_threads(attempt, pieces, self.device):
            yield from results

    def _encoded(
        self, plan: Plan, members: np.ndarray, remaining: np.ndarray, region: np.ndarray
    ) -> Chunk:
        rows, batch_builder = plan.origins[members], self.batch_builder
        window = batch_builder.window(rows)
        shifts = (
            put(self.log_odds(batch_builder.panel, rows), self.device) if self.log_odds else None
        )
        spread = self.decoder.spread(self.model.encode(batch_builder.builder(window))[0], shifts)
        contract = batch_builder.contract_of(window, rows)
        # Within one region, the macro path is looked up once a month and not for each loan.
        origin = contract.origin[:1] if region[0] == region[-1] else contract.origin
        contract = contract._replace(
            origin=self.path_starts + origin, opened=self.path_starts + contract.opened
        )
        origin_state = state_at_origin(contract, self.economy, self.terms)
        ends, whole_life = plan.ends[members], plan.whole_life[members]
        return Chunk(
            members, ends, whole_life, remaining, region, spread, window.state[:, 0], origin_state
        )

    def tiles(self, chunk: Chunk, with_flows: bool = False) -> Iterator[Tile]:
        """π_h = π_0 P_0 … P_(h-1), as many periods at a time as fit. Ended loans are dropped.

        A loan that is not followed for its whole life may be run past its end.
        """
        live, first, places = len(self.space.transient), 0, np.arange(len(chunk.ends))
        each = torch.arange(len(self.space), device=self.device)[:, None, None]
        start, held, is_new = (each == chunk.state).double(), places, True
        while len(places):
            if is_new:
                padded = np.pad(places, (0, -len(places) % self.lanes), mode="edge")
                running = chunk.pick(padded)
                start = start[..., selector(np.searchsorted(held, padded), self.device)]
            span = max(1, self.tile // (self.paths * len(padded)))
            stop = min(first + span, int(running.ends.max()))
            rows = self._rows(running, first, stop)
            shape = len(self.space), stop - first + 1, *rows.shape[3:]
            states = self.scratch.take("states", *shape, dtype=torch.float64)
            states[: len(start), 0] = start
            lasts = np.where(running.whole_life, running.ends - 1, stop) - first
            flows, size = chain(rows, states, lasts, with_flows), len(places)
            start, skipped = states[:live, -1].clone(), int(first > 0)
            yield Tile(
                slice(first + skipped, stop + 1),
                selector(places, self.device),
                states[:, skipped:, :, :size],
                None if flows is None else flows[..., :size],
            )
            first, held, places = stop, places, places[chunk.ends[places] > stop]
            is_new = len(places) < size

    def _rows(self, chunk: Chunk, first: int, stop: int) -> Tensor:
        """P_first … P_(stop-1) under the maturity rule, as [live, K, periods, paths, loans]."""
        terms, space, periods = self.terms, self.space, slice(first, stop)
        ahead = self.decoder.ahead[periods, None, None]
        outlook = roll_forward(chunk.origin_state, self.economy, ahead, terms)
        edges = [0, *(np.flatnonzero(np.diff(chunk.region)) + 1).tolist(), len(chunk.region)]
        origins = self.path_starts + put(
            chunk.region[edges[:-1]] * self.months + self.origin, self.device
        )
        regions = [slice(*pair) for pair in pairwise(edges)]
        shape = len(space.transient), len(space), stop - first, len(origins), len(chunk.ends)
        rows, count = self.scratch.take("rows", *shape, dtype=torch.float64), len(self.model.space)
        self.decoder.fill(
            rows[:, :count], periods, chunk.spread, outlook, origins, regions, self.scratch
        )
        if count < len(space):
            rows[:, count:] = 0
        by_loan = rows.movedim((0, 1), (-2, -1))
        if (
            chunk.remaining > (stop - 1) * terms.step + max(terms.maturity_window, terms.step)
        ).all():
            forbid_maturity(by_loan, space)
        elif not np.isnan(chunk.remaining).all():
            left, rule = (
                chunk.origin_state.contract.remaining - ahead,
                (terms.maturity_window, terms.step),
            )
            enforce_maturity(by_loan, left, space, *rule, outlasting=terms.outlasting)
        return rows

    def trajectory(self, chunk: Chunk) -> Trajectory:
        collector = TrajectoryBuilder(int(chunk.ends.max()), len(self.space.transient))
        return collector.trajectory(self.tiles(chunk, with_flows=True))


def state_curves(
    model: TransitionTransformer,
    panel: Panel,
    origins: np.ndarray,
    macro: Macro | None,
    periods: int,
) -> np.ndarray:
    """[loans, periods + 1, K] from rows of one month. K counts `matured` if loans have terms."""
    forecaster = Forecaster(model, panel, [macro], int(panel.month[origins[0]]), periods)
    curves = np.empty((len(origins), periods + 1, len(forecaster.space)))

    def fill(chunk: Chunk) -> None:
        curves[chunk.members] = forecaster.trajectory(chunk).curves[:, :, 0].cpu().numpy().T

    list(forecaster.map(fill, Plan.fixed(origins, periods), keeps_curves=True))
    return curves


def cumulative_pds(forecaster: Forecaster, origins: np.ndarray, periods: int) -> np.ndarray:
    """[paths, loans] cumulative PDs."""
    default = forecaster.space.index(str(forecaster.space.default))
    pds = np.empty((forecaster.paths, len(origins)))

    def fill(chunk: Chunk) -> None:
        entering = [tile.states[default].sum(0) for tile in forecaster.tiles(chunk)]
        pds[:, chunk.members] = torch.stack(entering).sum(0).cpu().numpy()

    list(forecaster.map(fill, Plan.fixed(origins, periods)))
    return pds


class MovePredictor:
    """Log-probabilities of where moves arrive, each seen from the month in which it starts."""

    def __init__(self, model: TransitionTransformer, panel: Panel, macro: Macro | None) -> None:
        macro = macro or no_macro(int(panel.month.min()), int(panel.month.max()))
        self.model = model
        self.economy = model.economy(macro)
        self.batch_builder = BatchBuilder(
            model.features, model.settings.history, panel, macro, model.device
        )

    @torch.no_grad()
    def __call__(self, moves: np.ndarray) -> np.ndarray:
        """[moves, K] in float64."""
        result = np.empty((len(moves), len(self.model.space)))
        for first in range(0, len(moves), MOVES_AT_ONCE):
            part = moves[first : first + MOVES_AT_ONCE]
            seen = self.model.moves(self.batch_builder.batch(part, part), self.economy)
            log_probs = self.model.log_probs(seen)[0].double().log_softmax(-1)
            result[first : first + MOVES_AT_ONCE] = log_probs.cpu().numpy()
        return result
