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
from rollcast.features.outlook import HORIZON_SCALES, FutureCovariates
from rollcast.forecast.threads import Scratch
from rollcast.markov.discrete.maturity import PHASES
from rollcast.model.decoder import KEY_WIDTH, STRESS_UNITS
from rollcast.model.transformer import TransitionTransformer

CPU_COLUMNS = 6000
LANES = 32  # floats that a CPU takes in one step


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

    def spread(self, z: Tensor, shifts: Tensor | None = None) -> Tensor:
        """U as [rows of y, codes of h, loans], from [loans, width] encodings.

        `shifts` are [moves, loans] additions to the log odds. The last code of h is always 1.
        """
        spread = (self.of_z.flatten(0, 1) @ z.T).unflatten(0, self.of_z.shape[:2])
        if shifts is not None:
            spread[self.width + STRESS_UNITS : len(self.of_outlook), -1] += shifts
        return spread

    def fill(
        self,
        rows: Tensor,
        periods: slice,
        spread: Tensor,
        outlook: FutureCovariates,
        origins: Tensor,
        regions: Sequence[slice],
        scratch: Scratch,
    ) -> None:
        """Write the transient rows of P into `rows`, which is [from, to, periods, paths, loans].

        `regions` are runs of the loans, and `origins` their [paths, regions] places in the economy.
        """
        *_, span, paths, size = rows.shape
        features = scratch.take("features", self.of_outlook.shape[1], span, paths, size)
        unsigned, adverse, _ = outlook.stacked(out=features)
        self.model.scale_unsigned(unsigned), self.model.scale_adverse(adverse)
        basis = self.basis[periods, None].expand(len(spread), -1, paths, -1).contiguous()
        by_region = self._by_region(periods, origins)
        # The network's activations outgrow a processor's cache long before the rest of a tile does.
        most = LANES * max(1, CPU_COLUMNS // (span * paths * LANES)) if rows.is_cpu else size
        for first in range(0, size, most):
            loans = slice(first, first + most)
            runs = [
                (slice(max(run.start - first, 0), run.stop - first), *weights)
                for run, weights in zip(regions, by_region, strict=True)
                if run.start < loans.stop and run.stop > first
            ]
            logits = self._logits(basis, spread[..., loans], features[..., loans], runs, scratch)
            chances = torch.softmax(logits, 1, out=scratch.take("out", *logits.shape))
            rows[..., loans] = chances.unflatten(2, (span, paths, -1))

    def _by_region(self, periods: slice, origins: Tensor) -> list[tuple[Tensor, ...]]:
        """Each region's V, and with attention its S, as [periods × paths, rows, inputs]."""
        now = origins + self.ahead[periods, None, None]
        parts = [
            self.of_outlook.expand(*now.shape, -1, -1),
            self.of_period[periods] + self.of_time[now],
        ]
        by_lag = []
        if self.heads:
            read = self.values @ self.drivers[now].mT
            parts.append(read.view(*now.shape, len(self.of_outlook), -1))
            by_lag.append((self.keys[now] @ self.queries[periods]).flatten(3, 4))
        weights = torch.cat(parts, dim=-1), *by_lag
        return list(zip(*(each.flatten(0, 1).unbind(1) for each in weights), strict=True))

    def _logits(
        self, basis: Tensor, spread: Tensor, features: Tensor, runs: list[tuple], scratch: Scratch
    ) -> Tensor:
        """[from, to, periods × paths × loans], divided by τ. Each run has its loans, V and S."""
        model, width, lags = self.model, self.width, self.model.widths.lags
        outputs, inputs, one = len(self.of_outlook), len(spread), len(spread) + len(features)
        # One buffer holds y and then the inputs, so that each product reads adjacent rows.
        buffer = scratch.take("buffer", one + 1 + self.heads * lags, *features.shape[1:])
        by_month, y = buffer.flatten(1, 2).transpose(0, 1), buffer[:outputs].flatten(1)
        torch.bmm(basis.flatten(1, 2), spread, out=buffer[:inputs].flatten(1, 2))
        buffer[inputs:one] = features
        buffer[one] = 1
        if self.heads:
            for loans, _, scores in runs:
                own = by_month[..., loans]
                own[:, one + 1 :].baddbmm_(scores, own[:, outputs : one + 1], beta=0)
            attention = buffer[one + 1 :].view(self.heads, lags, -1)
            attention.copy_(attention.softmax(1))
        for loans, values, *_ in runs:
            own = by_month[..., loans]
            own[:, :outputs].baddbmm_(values, own[:, inputs:])
        after = y[width:].addmm_(self.of_hidden, y[:width].relu_())
        logits = after[STRESS_UNITS:].addmm_(self.of_units, after[:STRESS_UNITS].relu_())
        logits = logits.unflatten(0, model.head.shape)
        if model.space.forbidden:
            logits.masked_fill_(~model.head.allowed[: len(logits), :, None], -math.inf)
        return logits
