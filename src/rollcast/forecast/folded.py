"""The decoder and the head, folded into a few matrix products a month.

All loans of a book share their origin, so whatever depends on the month and the macro path
alone is multiplied into the weights once. Activations are laid out [features, loans] in one
buffer, so that each product reads adjacent rows and nothing is concatenated:

    hidden | attention | x | 1 | unsigned | adverse | phase
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from rollcast.features.economy import Economy
from rollcast.features.outlook import HORIZON_SCALES, Outlook
from rollcast.forecast.response import falling_behind
from rollcast.markov.maturity import PHASES
from rollcast.model.decoder import KEY_WIDTH, STRESS_UNITS
from rollcast.model.transformer import TransitionTransformer


class Workspace(NamedTuple):
    """Reused month after month: fresh memory costs a quarter of the time in page faults."""

    buffer: Tensor
    out: Tensor
    rows: Tensor


class FoldedDecoder:
    """The weights of each of the `periods` after one origin, along one macro path."""

    @torch.no_grad()
    def __init__(
        self,
        model: TransitionTransformer,
        economy: Economy,
        origin: int,
        periods: int,
        stated: Tensor | None = None,
    ) -> None:
        """`stated` holds the log odds of a StatedResponse."""
        self.model = model
        decoder, widths, width = model.decoder, model.widths, model.settings.width
        self.heads = model.settings.heads if decoder.attention is not None else 0
        sizes = (
            width,
            self.heads * widths.lags,
            width,
            1,
            widths.unsigned,
            widths.adverse,
            PHASES - 1,
        )
        edges = list(accumulate(sizes, initial=0))
        self.rows = edges[-1]
        self.hidden, self.attention, self.x, self.one, self.unsigned, self.adverse, self.phase = (
            slice(*pair) for pair in pairwise(edges)
        )
        ahead = torch.arange(periods, device=model.device) * model.features.terms.step
        now, horizon = origin + ahead, model.horizon(ahead)
        self.fade = decoder.fade(horizon)[..., None]
        self.embed = _joined(F.linear(horizon, decoder.horizon)[..., None], decoder.contract)
        self.feed = _joined(decoder.hidden.weight, decoder.hidden.bias[:, None])
        if decoder.attention is not None:
            query = decoder.attention.query
            queries = _joined(query.weight, query.bias[:, None]).unflatten(0, (-1, KEY_WIDTH))
            self.scores = (
                decoder.attention.keys(economy.unsigned[now])[:, None] @ queries
            ).flatten(1, 2)
        self.unsigned_values = self._values(decoder.unsigned_values, economy.unsigned[now])
        self.out, self.stress = self._fold_head(economy, now, horizon)
        if stated is not None:
            moves = falling_behind(model.space).flatten().to(model.device)
            self.out[:, STRESS_UNITS:, self.one.start] += stated.to(model.device)[now, None] * moves

    def _values(self, weight: Tensor, path: Tensor) -> Tensor:
        """[periods, outputs, heads × lags]: what attending to each lag adds."""
        by_head = weight.unflatten(1, (self.model.settings.heads, path.shape[2]))[:, : self.heads]
        return torch.einsum("ohd,tld->tohl", by_head, path).flatten(2)

    def _fold_head(self, economy: Economy, now: Tensor, horizon: Tensor) -> tuple[Tensor, Tensor]:
        """One map from the buffer to the stress units and logits / τ, and one from the units."""
        decoder, head, widths = self.model.decoder, self.model.head, self.model.widths
        of_x = torch.cat([decoder.sensitivity.weight, head.readout()])
        out = of_x.new_zeros(len(now), len(of_x), self.rows)
        out[..., self.x] = of_x
        out[..., self.hidden] = of_x @ decoder.back.weight
        out[..., self.one.start] = of_x @ decoder.back.bias

        units, logits = out[:, :STRESS_UNITS], out[:, STRESS_UNITS:]
        units[..., self.one.start] += decoder.sensitivity.bias
        units[..., self.attention] = self._values(
            decoder.adverse_values.abs(), economy.adverse[now]
        )
        units[..., self.adverse] = decoder.adverse_contract.abs()
        units *= decoder.curvature[:, None]

        by_horizon, by_contract, by_driver = head.linear.split(
            [len(HORIZON_SCALES), widths.unsigned, widths.unsigned_drivers], dim=1
        )
        worse = head.direction[:, None] * head.linear_adverse.abs()
        logits[..., self.unsigned] = by_contract
        logits[..., self.adverse] = worse[:, : widths.adverse]
        logits[..., self.phase] = head.phase
        logits[..., self.one.start] += (
            head.base
            + F.linear(horizon, by_horizon)
            + F.linear(economy.current[now], by_driver)
            + F.linear(economy.adverse[now, 0], worse[:, widths.adverse :])
        )
        logits /= head.temperature
        stress = head.direction[:, None] * head.stress.abs() * decoder.curvature * head.is_stressed
        return out, stress / head.temperature

    def workspace(self, loans: int) -> Workspace:
        buffer, rows = (
            self.out.new_empty(self.rows, loans),
            self.out.new_empty(*self.model.head.shape, loans),
        )
        buffer[self.one] = 1
        return Workspace(buffer, self.out.new_empty(self.out.shape[1], loans), rows)

    def inputs(self, outlook: Outlook) -> tuple[Tensor, ...]:
        """A [features, periods, loans] outlook, scaled and in the order of the buffer."""
        unsigned, adverse = self.model.scale_unsigned, self.model.scale_adverse
        return unsigned(outlook.unsigned), adverse(outlook.adverse), outlook.phase

    def rows_at(self, period: int, z: Tensor, inputs: list[Tensor], work: Workspace) -> Tensor:
        """The transient rows of P_h as [from, to, loans], from [width, loans] encodings."""
        buffer, out, rows = work
        x, attention, hidden = buffer[self.x], buffer[self.attention], buffer[self.hidden]
        x_and_one = buffer[self.x.start : self.one.stop]
        torch.cat(inputs, out=buffer[self.unsigned.start :])
        torch.mul(z, self.fade[period], out=x)
        x.addmm_(self.embed[period], buffer[self.one.start : self.unsigned.stop])
        if self.heads:
            scores = (self.scores[period] @ x_and_one).unflatten(0, (self.heads, -1))
            torch.softmax(scores, 1, out=attention.view_as(scores))
            if self.model.widths.unsigned_drivers:
                x.addmm_(self.unsigned_values[period], attention)
        torch.mm(self.feed, x_and_one, out=hidden).relu_()
        torch.mm(self.out[period], buffer, out=out)
        logits = out[STRESS_UNITS:].addmm_(self.stress, out[:STRESS_UNITS].relu_())
        logits = logits.unflatten(0, self.model.head.shape)
        if self.model.space.forbidden:
            logits.masked_fill_(~self.model.head.allowed[: len(logits), :, None], -math.inf)
        return torch.softmax(logits, 1, out=rows)


def _joined(left: Tensor, right: Tensor) -> Tensor:
    """Two blocks of columns side by side, the right one repeated for each period."""
    return torch.cat([left, right.expand(*left.shape[:-1], -1)], dim=-1)
