"""What is read off a chunk's tiles: each loan's figures, and the chunk's monthly totals."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.devices import put
from rollcast.forecast.chunks import Chunk
from rollcast.forecast.trajectory import Tile, solve_lives
from rollcast.loss.exposure import Exposure, Loans
from rollcast.scoring.losses import LossAccumulator, LossModel
from rollcast.states import StateSpace, late_states, paying_states, payoff_states

MONEY = ("exposure", "interest", "defaulted_exposure", "prepaid_exposure")


class Horizons(NamedTuple):
    """Spans in periods of `step` months."""

    step: int
    year: int
    horizon: int | None
    reported: int  # periods in the monthly tables
    default_lag: int  # months from the last instalment paid to a default


def lifetime_columns(space: StateSpace) -> list[str]:
    return [
        "pd_lifetime",
        "prepay_lifetime",
        "expected_life",
        *(f"months_{name}" for name in space.transient),
        *(f"absorb_{name}" for name in space.absorbing),
    ]


class FigureAccumulator:
    """Sums over a chunk's tiles. They stay on the device until the chunk is done."""

    def __init__(
        self,
        chunk: Chunk,
        loans: Loans,
        space: StateSpace,
        clock: Horizons,
        paths: int,
        pricing: LossModel | None,
        with_totals: bool,
        kept: int | None = None,
    ) -> None:
        """`kept` is as for a LossAccumulator."""
        self.chunk, self.space, self.clock = chunk, space, clock
        self.live, self.default = len(space.transient), space.index(str(space.default))
        device, size = chunk.state.device, len(chunk.ends)
        periods = np.arange(max(chunk.ends.max(), clock.reported) + 1)
        horizon = clock.horizon or periods[-1]
        limits = np.array([clock.year, horizon, min(clock.year, horizon), periods[-1]])
        # Each row picks the periods up to one limit.
        self.spans = put(1.0 * (periods <= limits[:, None]), device)
        self.months = put(1.0 * clock.step * periods[:, None, None], device)
        self.debts = Exposure.of(loans, space, device)
        sizes = np.stack([np.ones(size), np.nan_to_num(loans.contract.balance), chunk.whole_life])
        self.sizes, self.is_whole = (each := put(sizes, device))[:2].T, each[2]

        zeros, reported = self.spans.new_zeros, clock.reported if with_totals else None
        self.pds = zeros(len(limits), paths, size)
        self.losses = (
            LossAccumulator(pricing, chunk, loans, len(limits), paths, kept, reported)
            if pricing
            else None
        )
        self.flows: Tensor | None = None
        self.stocks = zeros(len(space), clock.reported + 1, paths, 2) if with_totals else None
        self.money = zeros(len(MONEY), clock.reported + 1, paths)

    def add(self, tile: Tile) -> None:
        defaults, spans = tile.states[self.default], self.spans[:, tile.periods]
        tile.add_to(self.pds, torch.tensordot(spans, defaults, 1))
        if tile.flows is not None:
            self.flows = torch.zeros_like(tile.flows) if self.flows is None else self.flows
            tile.add_to(self.flows, tile.flows)
        has_totals = self.stocks is not None and tile.periods.start <= self.clock.reported
        if self.losses is None and not has_totals:
            return
        debts, months = self.debts.pick(tile.loans), self.months[tile.periods]
        owed = debts.at_default(months, self.clock.default_lag)
        if self.losses is not None:
            self.losses.add(tile, defaults, spans, months, debts, owed)
        if has_totals:
            self._add_totals(tile, debts, owed)

    def _add_totals(self, tile: Tile, debts: Exposure, owed: Tensor) -> None:
        assert self.stocks is not None
        states, months = tile.states, self.months[tile.periods]
        scheduled, space = debts.on_time(months), self.space
        on_time = _total(states, paying_states(space)) * scheduled
        amounts = (
            torch.addcmul(on_time, _total(states, late_states(space)), owed),
            on_time * debts.monthly_rate,
            states[self.default] * owed,
            _total(states, [*map(space.index, payoff_states(space))]) * scheduled,
        )
        money = torch.stack(amounts).sum(-1)
        for totals, own in (self.stocks, states @ self.sizes[tile.loans]), (self.money, money):
            kept = totals[:, tile.periods]
            kept.copy_(own[:, : kept.shape[1]])

    def figures(self) -> dict[str, Tensor]:
        """[paths, loans] values by column. `lost` is the chance that went nowhere, and
        `pd_provided` that of the defaults in `loss_lifetime`.
        """
        year, horizon, _, life = self.pds
        figures = {"pd_12m": year, "pd_horizon": horizon, "lost": 0 * life}
        if self.losses is not None:
            figures |= self.losses.figures()
            figures["pd_provided"] = torch.where(self.is_whole > 0, life, horizon)
        if self.flows is None:
            return figures
        space, live, solved = self.space, self.live, solve_lives(self.flows)
        own = self.chunk.state[:, None] == torch.arange(len(space), device=life.device)
        is_start = own[:, :live, None]
        months = self.clock.step * (solved.fundamental * is_start).sum(-2).movedim(-1, 0)
        absorbed = ((solved.probabilities * is_start).sum(-2) + own[:, live:]).movedim(-1, 0)
        exits = self.flows[:, live:].sum(0)
        prepaid = _total(exits, [space.index(name) - live for name in payoff_states(space)])
        figures["lost"] += self.is_whole * (exits.sum(0) - is_start.sum((1, 2)))
        values = life, prepaid, months.sum(0), *months, *absorbed
        return figures | dict(zip(lifetime_columns(space), values, strict=True))

    def totals(self) -> dict[str, Tensor]:
        """`stocks` [K, periods, paths, (loans, balance)] and `money` [MONEY, periods, paths],
        with any `monthly_loss` as a LossAccumulator keeps it.

        Like a tile's states, the stocks of an exit are those that enter it in the period.
        """
        if self.stocks is None:
            return {}
        monthly = {} if self.losses is None else {"monthly_loss": self.losses.monthly}
        return {"stocks": self.stocks, "money": self.money} | monthly


def _total(values: Tensor, places: list[int]) -> Tensor:
    """The sum of these entries of the first axis. Indexing by a list would wait for the device."""
    if places and places == list(range(places[0], places[-1] + 1)):
        return values[places[0] : places[-1] + 1].sum(0) if places[1:] else values[places[0]]
    return sum((values[place] for place in places), torch.zeros_like(values[0]))
