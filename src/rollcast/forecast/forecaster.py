"""PD curves for a book: loans are grouped by remaining life and encoded once for all paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from rollcast.data.loans.panel import Panel
from rollcast.data.macro.series import Macro, no_macro
from rollcast.features.economy import Economy
from rollcast.features.inputs import Gatherer
from rollcast.forecast.folded import FoldedDecoder
from rollcast.forecast.response import StatedResponse
from rollcast.forecast.threads import Result, map_on_cores
from rollcast.forecast.trajectory import PERIODS_AT_ONCE, Chunk, Trajectory, follow_chunk
from rollcast.model.transformer import TransitionTransformer
from rollcast.states import late_states, paying_states, with_maturity

CHUNK = 4000  # no power of two, at which the rows of a buffer would collide in the cache
CHUNK_PERIODS = CHUNK * 480  # bounds the memory of a chunk's curves
ENCODER_BATCH = 1000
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


class Forecaster:
    """Projects loans from the month `as_of` along each of several macro paths.

    The paths must lie on one grid and cover `periods` periods after `as_of`.
    """

    def __init__(
        self,
        model: TransitionTransformer,
        panel: Panel,
        paths: Sequence[Macro | None],
        as_of: int,
        periods: int,
        response: StatedResponse | None = None,
    ) -> None:
        self.model, self.periods = model, periods
        self.space = (
            with_maturity(model.space) if "remaining_term" in panel.numeric else model.space
        )
        last = as_of + periods * model.features.terms.step
        self.paths = [path or no_macro(as_of, last) for path in paths]
        seen = map(response.seen_by_network, self.paths) if response else self.paths
        self.economies = list(map(model.economy, seen))
        stated = [response.log_odds(path) if response else None for path in self.paths]
        self.gatherer = Gatherer(model.features, model.settings.history, panel, self.paths[0])
        # Regions come one after another, so only the latest ones' weights are kept.
        fold = partial(_fold, model, self.economies, stated, periods)
        self.decoder = lru_cache(maxsize=2 * len(paths))(fold)

    def map(
        self,
        work: Callable[[Chunk], Result],
        origins: np.ndarray,
        ends: np.ndarray,
        whole_life: np.ndarray,
    ) -> Iterator[Result]:
        """What `work` makes of each chunk of the loans. On a CPU, several run at once.

        Loans that are not followed for their whole life must all have the same end.
        """
        remaining = self.gatherer.panel.numbers("remaining_term", origins)
        group = 2 * self.gatherer.regions[origins].astype(np.int64) + whole_life
        order, pieces = np.lexsort((-remaining, -ends, group)), []
        for alike in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            while len(alike):
                size = max(1, min(CHUNK, CHUNK_PERIODS // ends[alike[0]]))
                pieces.append(alike[:size])
                alike = alike[size:]

        def run(members: np.ndarray) -> Result:
            return work(self._chunk(members, origins[members], ends[members], whole_life))

        return map_on_cores(run, pieces) if self.model.device.type == "cpu" else map(run, pieces)

    @torch.no_grad()
    def _chunk(
        self,
        members: np.ndarray,
        origins: np.ndarray,
        ends: np.ndarray,
        whole_life: np.ndarray,
    ) -> Chunk:
        def to_device(values: Tensor) -> Tensor:
            return values.to(self.model.device)

        gatherer = self.gatherer
        parts = np.array_split(origins, -(-len(origins) // ENCODER_BATCH))
        z = torch.cat(
            [self.model.encode(tree_map(to_device, gatherer.history(p)))[0] for p in parts]
        )
        contract = gatherer.contract(origins)
        origin, remaining = int(contract.origin[0]), contract.remaining.numpy()
        # One origin for all, so that the macro path is looked up once a month and not per loan.
        contract = tree_map(to_device, contract._replace(origin=contract.origin[:1]))
        state = to_device(torch.from_numpy(gatherer.panel.state[origins]).long())
        is_whole = bool(whole_life[members[0]])
        return Chunk(members, z.T.contiguous(), contract, state, ends, remaining, is_whole, origin)

    def trajectory(self, chunk: Chunk, path: int, with_flows: bool = False) -> Trajectory:
        decoder = self.decoder(path, chunk.origin)
        return follow_chunk(decoder, self.economies[path], self.space, chunk, with_flows)


def _fold(
    model: TransitionTransformer,
    economies: list[Economy],
    stated: list[Tensor | None],
    periods: int,
    path: int,
    origin: int,
) -> FoldedDecoder:
    return FoldedDecoder(model, economies[path], origin, periods, stated[path])


def state_curves(
    model: TransitionTransformer,
    panel: Panel,
    origins: np.ndarray,
    macro: Macro | None,
    periods: int,
) -> np.ndarray:
    """[loans, periods + 1, K] from rows of one month. K counts `matured` if loans have terms."""
    as_of = int(panel.month[origins[0]])
    forecaster = Forecaster(model, panel, [macro], as_of, periods)
    curves = np.empty((len(origins), periods + 1, len(forecaster.space)))
    ends, whole_life = np.full(len(origins), periods), np.zeros(len(origins), dtype=bool)

    def fill(chunk: Chunk) -> None:
        curves[chunk.members] = (
            forecaster.trajectory(chunk, 0).curves.permute(2, 0, 1).cpu().numpy()
        )

    list(forecaster.map(fill, origins, ends, whole_life))
    return curves
