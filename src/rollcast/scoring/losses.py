"""The loss in each period of a chunk's tiles: marginal PD × LGD × exposure × discount."""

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

LOSS_TERMS = ("exposure", "lgd", "discount", "loss")  # columns of curves.parquet
MONTHLY_LOSSES = ("loss", "undiscounted_loss")  # columns of portfolio.csv
LOSS_FIGURES = ("lgd", *(f"{kind}_{span}" for kind in ("loss", "undrawn") for span in SPANS))


class LossModel:
    """A severity along some macro paths. `scenarios` says whose LGD each path takes."""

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
        # [inputs, paths × regions × months], so that one index finds a loan's month on a path.
        self.economy = put(np.concatenate(tables, axis=1).reshape(len(tables[0]), -1), device)


class LossAccumulator:
    """Sums a chunk's losses over the windows of a FigureAccumulator, in the shape of its `pds`.

    The kind "loss" is that of the whole exposure, and "undrawn" the part on undrawn limits.
    """

    def __init__(
        self,
        model: LossModel,
        chunk: Chunk,
        loans: Loans,
        pds: Tensor,
        kept_periods: int | None,
        reported_periods: int,
    ) -> None:
        assert loans.severity is not None
        device, (_, paths, size) = pds.device, pds.shape
        self.model, self.origin = model, chunk.origin_state.origin  # as_of's place in the economy
        self.loan_inputs = put(np.ascontiguousarray(loans.severity.T), device)[:, None, None]
        self.is_whole_life = put(chunk.whole_life, device)
        kinds = ["loss"] if loans.undrawn is None else ["loss", "undrawn"]
        self.sums = {kind: torch.zeros_like(pds) for kind in kinds}
        self.monthly = pds.new_zeros(len(MONTHLY_LOSSES), reported_periods, paths)
        self.at_as_of: dict[str, Tensor] = {}  # the LGD and the loss of a default today
        self.terms: Tensor | None = None  # each loan's by period, for an auditor
        if kept_periods is not None:
            self.terms = pds.new_zeros(len(LOSS_TERMS), kept_periods + 1, paths, size)

    def add(
        self,
        tile: Tile,
        marginal_pd: Tensor,
        windows: Tensor,
        months: Tensor,
        exposure: Exposure,
        drawn: Tensor,
    ) -> None:
        """Apart from `windows`, tensors broadcast to [periods, paths, loans]."""
        ead = drawn + exposure.undrawn if "undrawn" in self.sums else drawn
        amounts = {"loss": ead, "undrawn": exposure.undrawn.expand_as(drawn)}
        origin = self.origin[:, tile.loans] if self.origin.shape[1] > 1 else self.origin
        economy = self.model.economy[:, origin + months.long()]
        lgd = self.model.severity.lgd(self.loan_inputs[..., tile.loans], economy, months, ead)
        discount = discount_factors(exposure.monthly_discount_rate, months)
        # For ranges a path comes once for each draw of the PDs, and all its draws share the LGD.
        pd_by_draw = marginal_pd.unflatten(1, (self.model.paths, -1))
        losses = {}
        for kind, sums in self.sums.items():
            terms = (values[:, :, None] for values in (lgd, amounts[kind], discount))
            losses[kind] = expected_loss(pd_by_draw, *terms).flatten(1, 2)
            tile.add_to(sums, torch.tensordot(windows, losses[kind], 1))
        loss = losses["loss"]
        if tile.periods.start < self.monthly.shape[1]:
            store_periods(
                self.monthly, tile, torch.stack([loss.sum(-1), (loss / discount).sum(-1)])
            )
        if tile.periods.start == 0:
            lgd_today = lgd[0, :, None].expand_as(pd_by_draw[0]).flatten(0, 1)
            self.at_as_of = {f"{kind}_now": lgd_today * amounts[kind][0] for kind in self.sums}
            self.at_as_of["lgd"] = lgd_today
        if self.terms is not None:
            kept = self.terms[:, tile.periods]
            values = torch.stack(torch.broadcast_tensors(ead, lgd, discount, loss))
            kept[..., tile.loans] = values[:, : kept.shape[1]]

    def figures(self) -> dict[str, Tensor]:
        """[paths, loans] values: `lgd`, and each kind's loss `_now`, `_12m` and `_lifetime`."""
        figures = dict(self.at_as_of)
        for kind, (year, horizon, shorter, life) in self.sums.items():
            # A loan without a term lives to the horizon.
            figures[f"{kind}_12m"] = torch.where(self.is_whole_life, year, shorter)
            figures[f"{kind}_lifetime"] = torch.where(self.is_whole_life, life, horizon)
        return figures


def store_periods(table: Tensor, tile: Tile, values: Tensor) -> None:
    """Copy a tile's [columns, periods, …] values into `table`, as far as that has periods."""
    kept = table[:, tile.periods]
    kept.copy_(values[:, : kept.shape[1]])
