"""LossModel a chunk's tiles: each period's exposure, LGD, discount and loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rollcast.data.macro.series import Macro
from rollcast.devices import put
from rollcast.forecast.chunks import Chunk
from rollcast.forecast.trajectory import Tile
from rollcast.loss.exposure import Exposure, Loans, discount_factors, expected_loss
from rollcast.loss.severity import Severity
from rollcast.loss.stages import SPANS

AUDITED = ("exposure", "lgd", "discount", "loss")
MONTHLY = ("loss", "undiscounted_loss")


class LossModel:
    """A severity along some paths. `scenarios` says whose LGD each path takes."""

    def __init__(
        self,
        severity: Severity,
        paths: Sequence[Macro],
        scenarios: Sequence[int],
        as_of: int,
        device: torch.device,
    ) -> None:
        tables = [
            severity.macro_inputs(path, as_of, n) for path, n in zip(paths, scenarios, strict=True)
        ]
        self.severity, self.paths = severity, len(paths)
        # [inputs, time], flat like the tables of an Economy.
        self.economy = put(np.concatenate(tables, axis=1).reshape(len(tables[0]), -1), device)


class LossAccumulator:
    """Sums a chunk's losses over each of a few spans. A path may be repeated for several draws."""

    def __init__(
        self,
        pricing: LossModel,
        chunk: Chunk,
        loans: Loans,
        spans: int,
        paths: int,
        kept: int | None,
        reported: int | None,
    ) -> None:
        """With `kept`, every figure of that many periods is kept too, for an auditor.

        For `reported` periods, `monthly` sums the loans' losses as [MONTHLY, periods, paths].
        """
        assert loans.severity is not None
        device, size = chunk.state.device, len(chunk.ends)
        self.pricing, self.origin = pricing, chunk.origin_state.origin
        self.own = put(np.ascontiguousarray(loans.severity.T), device)[:, None, None]
        self.is_whole = put(chunk.whole_life, device)
        kinds = ["loss"] + ["undrawn"] * (loans.undrawn is not None)
        self.sums = {kind: self.own.new_zeros(spans, paths, size) for kind in kinds}
        self.monthly = self.own.new_zeros(
            len(MONTHLY), 0 if reported is None else reported + 1, paths
        )
        self.now: dict[str, Tensor] = {}
        self.audit = (
            None if kept is None else self.own.new_zeros(len(AUDITED), kept + 1, paths, size)
        )

    def add(
        self,
        tile: Tile,
        defaults: Tensor,
        spans: Tensor,
        months: Tensor,
        debts: Exposure,
        owed: Tensor,
    ) -> None:
        pricing, has_limits = self.pricing, "undrawn" in self.sums
        exposure = owed + debts.undrawn if has_limits else owed
        origin = self.origin[:, tile.loans] if self.origin.shape[1] > 1 else self.origin
        economy = pricing.economy[:, origin + months.long()]
        lgd = pricing.severity.lgd(self.own[..., tile.loans], economy, months, exposure)
        discount = discount_factors(debts.monthly_discount_rate, months)
        by_draw = defaults.unflatten(1, (pricing.paths, -1))
        amounts = {"loss": exposure, "undrawn": debts.undrawn.expand_as(owed)}
        losses = {
            kind: expected_loss(
                by_draw, *(v[:, :, None] for v in (lgd, amounts[kind], discount))
            ).flatten(1, 2)
            for kind in self.sums
        }
        for kind, loss in losses.items():
            tile.add_to(self.sums[kind], torch.tensordot(spans, loss, 1))
        if tile.periods.start < self.monthly.shape[1]:
            sums = torch.stack([losses["loss"].sum(-1), (losses["loss"] / discount).sum(-1)])
            reported = self.monthly[:, tile.periods]
            reported.copy_(sums[:, : reported.shape[1]])
        if tile.periods.start == 0:
            today = lgd[0, :, None].expand_as(by_draw[0]).flatten(0, 1)
            self.now = {"lgd": today} | {
                f"{kind}_now": today * amounts[kind][0] for kind in self.sums
            }
        if self.audit is not None:
            kept = self.audit[:, tile.periods]
            values = torch.stack(torch.broadcast_tensors(exposure, lgd, discount, losses["loss"]))
            kept[..., tile.loans] = values[:, : kept.shape[1]]

    def figures(self) -> dict[str, Tensor]:
        """[paths, loans] values, with a name for each kind of amount and each of SPANS."""
        figures = dict(self.now)
        for kind, (year, horizon, shorter, whole) in self.sums.items():
            # A loan without a term lives to the horizon.
            figures[f"{kind}_{SPANS[1]}"] = torch.where(self.is_whole, year, shorter)
            figures[f"{kind}_{SPANS[2]}"] = torch.where(self.is_whole, whole, horizon)
        return figures
