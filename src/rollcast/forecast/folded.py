"""The decoder and the head, folded into a few matrix products for a whole tile.

Everything before a ReLU or a softmax is linear in z ∘ fade(h), in the outlook, and in what the
attention reads. So y, with the rows (hidden, stress units, logits / τ, queries) and a column for
each period, path and loan, is

    y          = Σₖ basisₖ(h) Uₖ     fade(h) is linear in a few codes of h. U is made once, from z
    attention  = softmax(S [y[queries], outlook, 1])
    y[rest]   += V [outlook, 1, attention]
    y[after]  += B relu(y[hidden])
    y[logits] += C relu(y[units])

Only S and V depend on the economy, and loans of one region share them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from rollcast.features.economy import Economy
from rollcast.features.outlook import HORIZON_SCALES, Outlook
from rollcast.forecast.scratch import Scratch
from rollcast.markov.maturity import PHASES
from rollcast.model.decoder import KEY_WIDTH, STRESS_UNITS
from rollcast.model.transformer import TransitionTransformer


class FoldedDecoder:
    """For the `periods` after an origin, anywhere in one economy."""

    @torch.no_grad()
    def __init__(
        self,
        model: TransitionTransformer,
        economy: Economy,
        periods: int,
        shifts: Tensor | None = None,
    ) -> None:
        """`shifts` are [time, moves] additions to the log odds, after the temperature."""
        self.model = model
        decoder, head, widths = model.decoder, model.head, model.widths
        self.width = width = model.settings.width
        self.heads = model.settings.heads if decoder.attention is not None else 0
        self.ahead = torch.arange(periods, device=model.device) * model.features.terms.step
        horizon = model.horizon(self.ahead)
        self.basis = F.pad(horizon, (0, 1), value=1)

        # Before attention adds to it, x = z ∘ fade + x_of_outlook outlook + x_of_period.
        x_of_outlook = F.pad(decoder.contract, (0, widths.adverse + PHASES - 1))
        x_of_period = F.linear(horizon, decoder.horizon)
        y_of_x = torch.cat([decoder.hidden.weight, decoder.sensitivity.weight, head.readout()])
        units, logits = slice(width, width + STRESS_UNITS), slice(width + STRESS_UNITS, None)
        scale = torch.cat(
            [
                horizon.new_ones(width),
                decoder.curvature,
                head.temperature.expand_as(head.base) ** -1,
            ]
        )
        by_horizon, by_contract, by_driver = head.linear.split(
            [len(HORIZON_SCALES), widths.unsigned, widths.unsigned_drivers], dim=1
        )
        worse, worse_by_driver = (head.direction[:, None] * head.linear_adverse.abs()).split(
            [widths.adverse, widths.adverse_drivers], dim=1
        )

        of_outlook = y_of_x @ x_of_outlook
        of_outlook[logits] += torch.cat([by_contract, worse, head.phase], dim=1)
        of_outlook[units, widths.unsigned : 1 - PHASES] += decoder.adverse_contract.abs()
        self.of_outlook, of_faded = scale[:, None] * of_outlook, scale[:, None] * y_of_x
        self.of_hidden = scale[width:, None] * (y_of_x[width:] @ decoder.back.weight)
        stress = head.direction[:, None] * head.stress.abs() * decoder.curvature
        self.of_units = stress * (head.is_stressed / head.temperature)

        biases = torch.cat([decoder.hidden.bias, decoder.sensitivity.bias, head.base])
        of_period = F.linear(x_of_period, y_of_x, biases)
        of_period[:, width:] += y_of_x[width:] @ decoder.back.bias
        of_period[:, logits] += F.linear(horizon, by_horizon)
        self.of_period = (scale * of_period)[:, None, None, :, None]
        drivers = torch.cat([economy.current, economy.adverse[:, 0]], dim=1)
        of_time = F.linear(drivers, torch.cat([by_driver, worse_by_driver], 1)) / head.temperature
        of_time = of_time if shifts is None else of_time + shifts
        self.of_time = F.pad(of_time, (logits.start, 0))[..., None]

        if (attention := decoder.attention) is not None:
            self.keys = attention.keys(economy.unsigned)[:, None]
            query = attention.query.weight
            of_faded = torch.cat([of_faded, query])
            # A head's scores read its own queries alone.
            each = torch.eye(len(query), device=model.device)
            of_inputs = torch.cat([each, query @ x_of_outlook], dim=1).expand(periods, -1, -1)
            queries = torch.cat([of_inputs, attention.query(x_of_period)[..., None]], dim=-1)
            self.queries = queries.unflatten(1, (self.heads, KEY_WIDTH))[:, None, None]
            self.drivers = torch.cat([economy.unsigned, economy.adverse], dim=-1)
            unsigned = y_of_x @ decoder.unsigned_values
            adverse = F.pad(decoder.adverse_values.abs(), (0, 0, width, len(head.base)))
            by_head = [
                unsigned.unflatten(1, (self.heads, widths.unsigned_drivers)),
                adverse.unflatten(1, (self.heads, widths.adverse_drivers)),
            ]
            self.values = (scale[:, None, None] * torch.cat(by_head, dim=-1)).flatten(0, 1)
        fade = torch.cat([decoder.fade.weight.T, decoder.fade.bias[None]])
        self.of_z = of_faded[:, None] * fade

    def spread(self, z: Tensor) -> Tensor:
        """U as [rows of y, codes of h, loans], from [loans, width] encodings."""
        return (self.of_z.flatten(0, 1) @ z.T).unflatten(0, self.of_z.shape[:2])

    def rows(
        self,
        periods: slice,
        spread: Tensor,
        outlook: Outlook,
        origins: Tensor,
        regions: Sequence[slice],
        scratch: Scratch,
    ) -> Tensor:
        """The transient rows of P as [from, to, periods, paths, loans].

        `regions` are runs of the loans, and `origins` their [paths, regions] places in the economy.
        """
        model, width, lags = self.model, self.width, self.model.widths.lags
        now = origins + self.ahead[periods, None, None]
        tile, (outputs, features) = (*now.shape[:2], spread.shape[-1]), self.of_outlook.shape
        # One buffer holds y and then the inputs, so that each product reads adjacent rows.
        one = len(spread) + features
        buffer = scratch.take("buffer", one + 1 + self.heads * lags, *tile)
        y, inputs = buffer.split([len(spread), len(buffer) - len(spread)])

        def by_region(weights: Tensor, source: Tensor, out: Tensor, beta: int) -> None:
            source, out = (values.flatten(1, 2).transpose(0, 1) for values in (source, out))
            for own, loans in zip(weights.flatten(0, 1).unbind(1), regions, strict=True):
                out[..., loans].baddbmm_(own, source[..., loans], beta=beta)

        basis = self.basis[periods, None].expand(len(y), -1, tile[1], -1).contiguous()
        torch.bmm(basis.flatten(1, 2), spread, out=y.flatten(1, 2))
        unsigned, adverse, _ = outlook.stacked(out=inputs[:features])
        model.scale_unsigned(unsigned), model.scale_adverse(adverse)
        buffer[one] = 1
        weights = [
            self.of_outlook.expand(*now.shape, -1, -1),
            self.of_period[periods] + self.of_time[now],
        ]
        if self.heads:
            scores = scratch.take("out", self.heads * lags, *tile)
            by_lag = (self.keys[now] @ self.queries[periods]).flatten(3, 4)
            by_region(by_lag, buffer[outputs : one + 1], scores, beta=0)
            attention = buffer[one + 1 :].view(self.heads, lags, -1)
            torch.softmax(scores.view_as(attention), 1, out=attention)
            weights.append((self.values @ self.drivers[now].mT).view(*now.shape, outputs, -1))
        by_region(torch.cat(weights, dim=-1), inputs, y[:outputs], beta=1)
        y = y[:outputs].flatten(1)
        after = y[width:].addmm_(self.of_hidden, y[:width].relu_())
        logits = after[STRESS_UNITS:].addmm_(self.of_units, after[:STRESS_UNITS].relu_())
        logits = logits.unflatten(0, model.head.shape)
        if model.space.forbidden:
            logits.masked_fill_(~model.head.allowed[: len(logits), :, None], -math.inf)
        rows = torch.softmax(logits, 1, out=scratch.take("out", *logits.shape))
        return rows.unflatten(2, tile)
