"""PD curves for a book: loans are grouped by remaining life and encoded once for all paths."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from rollcast.data.macro import Macro
from rollcast.data.panel import Panel
from rollcast.evaluation.projection import BLOCK, Projection, project
from rollcast.markov.maturity import paying_states, with_maturity
from rollcast.model.features import Gatherer, no_macro
from rollcast.model.folded import FoldedDecoder
from rollcast.model.outlook import Contract
from rollcast.model.transformer import TransitionTransformer

CHUNK = 8000  # no power of two, at which the rows of a buffer would collide in the cache
CHUNK_PERIODS = CHUNK * 240  # bounds the memory of a chunk's curves
ENCODER_BATCH = 2048
NEGLIGIBLE = 1e-5
LONGEST_TAIL = 120  # months


class Chunk(NamedTuple):
    """Loans that are projected together. `members` index the origins that were asked for."""

    members: np.ndarray
    z: Tensor
    contract: Contract
    state: Tensor
    ends: np.ndarray
    whole_life: bool
    origin: int


def arrears_tail(model: TransitionTransformer) -> int:
    """Periods past the term after which a negligible share of the loans in arrears is left."""
    head, step = model.head, model.features.terms.step
    late = list(range(len(paying_states(model.space)), head.shape[0]))
    if not late:
        return 0
    logits = head.base.detach().view(head.shape) / head.temperature
    typical = logits.masked_fill(~head.allowed[: head.shape[0]], -math.inf).softmax(-1).cpu()
    staying = float(torch.linalg.eigvals(typical[late][:, late]).abs().max())
    periods = math.log(NEGLIGIBLE) / math.log(min(max(staying, 0.1), 0.999))
    return math.ceil(min(periods, LONGEST_TAIL / step))


def life_periods(model: TransitionTransformer, remaining: np.ndarray) -> np.ndarray:
    """How many periods cover the whole life of loans with these remaining terms."""
    term = np.ceil(np.nan_to_num(remaining).clip(min=1) / model.features.terms.step)
    return (np.ceil((term + arrears_tail(model)) / BLOCK) * BLOCK).astype(int)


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
    ) -> None:
        self.model, self.periods = model, periods
        self.space = (
            with_maturity(model.space) if "remaining_term" in panel.numeric else model.space
        )
        last = as_of + periods * model.features.terms.step
        self.paths = [path or no_macro(as_of, last) for path in paths]
        self.economies = [
            model.features.economy(path, model.settings).to(model.device) for path in self.paths
        ]
        self.gatherer = Gatherer(model.features, model.settings.history, panel, self.paths[0])
        self._decoders: dict[tuple[int, int], FoldedDecoder] = {}

    def chunks(
        self, origins: np.ndarray, ends: np.ndarray, whole_life: np.ndarray
    ) -> Iterator[Chunk]:
        """Loans that are not followed for their whole life must all have the same end."""
        group = 2 * self.gatherer.regions[origins].astype(np.int64) + whole_life
        order = np.lexsort((-ends, group))
        for alike in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            while len(alike):
                size = max(1, min(CHUNK, CHUNK_PERIODS // ends[alike[0]]))
                members, alike = alike[:size], alike[size:]
                yield self._chunk(members, origins[members], ends[members], whole_life)

    @torch.no_grad()
    def _chunk(
        self,
        members: np.ndarray,
        origins: np.ndarray,
        ends: np.ndarray,
        whole_life: np.ndarray,
    ) -> Chunk:
        def placed(values: Tensor) -> Tensor:
            return values.to(self.model.device)

        gatherer = self.gatherer
        parts = np.array_split(origins, -(-len(origins) // ENCODER_BATCH))
        z = torch.cat([self.model.encode(tree_map(placed, gatherer.history(p)))[0] for p in parts])
        contract = gatherer.contract(origins)
        origin = int(contract.origin[0])
        # One origin for all, so that the macro path is looked up once a month and not per loan.
        contract = tree_map(placed, contract._replace(origin=contract.origin[:1]))
        state = placed(torch.from_numpy(gatherer.panel.state[origins]).long())
        is_whole = bool(whole_life[members[0]])
        return Chunk(members, z.T.contiguous(), contract, state, ends, is_whole, origin)

    def project(self, chunk: Chunk, path: int, with_flows: bool = False) -> Projection:
        economy, key = self.economies[path], (path, chunk.origin)
        if key not in self._decoders:
            # Regions come one after another, so only the current one's weights are kept.
            self._decoders = {k: d for k, d in self._decoders.items() if k[1] == chunk.origin}
            self._decoders[key] = FoldedDecoder(self.model, economy, chunk.origin, self.periods)
        return project(self._decoders[key], economy, self.space, *chunk[1:6], with_flows)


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
    for chunk in forecaster.chunks(origins, ends, whole_life):
        curves[chunk.members] = forecaster.project(chunk, 0).curves.permute(2, 0, 1).cpu().numpy()
    return curves
