"""Pictures of the best network so far, for TensorBoard."""

import numpy as np
import torch
from matplotlib.figure import Figure

from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import until
from rollcast.features.economy import LOOKAHEAD_EDGES, macro_lags
from rollcast.forecast.forecaster import state_curves
from rollcast.model.transformer import TransitionTransformer
from rollcast.report.plots import draw_curves, draw_matrix, new_figure
from rollcast.training.fit import Prepared

PICTURED_LOANS = 500
CURVE_MONTHS = 60


class TrainingPlots:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self.panel = prepared, prepared.data.batch_builder.panel
        self.label = " (simulated data)" if self.panel.simulated else ""

    def figures(self) -> dict[str, Figure]:
        module, figures = self.prepared.module, {}
        model = module.kept_network()
        if module.kept["observed"] is not None:
            figures["plots/matrices"] = self._matrices(module.kept)
        if model.space.default:
            figures["plots/pd_curves"] = self._curves(model)
        if model.decoder.attention is not None:
            figures["plots/macro_attention"] = self._attention(model)
        return figures

    def _matrices(self, kept: dict[str, torch.Tensor]) -> Figure:
        figure, panels = new_figure(rows=2, size=(6.4, 3.0))
        space = self.panel.space
        for axes, title in zip(panels, ("Predicted", "Observed"), strict=True):
            counts = kept[title.lower()]
            matrix = counts / counts.sum(1, keepdim=True).clamp(min=1e-12)
            heading = f"{title}, validation{self.label}"
            draw_matrix(axes, matrix, space.transient, space.names, heading)
        return figure

    def _curves(self, model: TransitionTransformer) -> Figure:
        panel, (_, last), split = self.panel, self.prepared.months, self.prepared.data.split
        origins = np.concatenate([rows[panel.month[rows] == last] for rows in split[:2]])
        by_state = [
            origins[panel.state[origins] == s][:PICTURED_LOANS] for s in range(model.head.shape[0])
        ]
        origins, macro = np.concatenate(by_state), self.prepared.macro
        if macro is not None:
            macro = extend(until(macro, last), last + CURVE_MONTHS, self.prepared.macro_means)
        step = panel.calendar.step
        curves = state_curves(model, panel, origins, macro, CURVE_MONTHS // step)
        pd = curves[:, :, model.space.index(str(model.space.default))]
        lines = {
            name: pd[panel.state[origins] == state].mean(0)
            for state, name in enumerate(model.space.transient)
            if len(by_state[state])
        }
        figure, (axes,) = new_figure()
        title = f"Cumulative PD from {panel.calendar.label(last)}{self.label}"
        draw_curves(axes, step * np.arange(pd.shape[1]), lines, title, "months ahead")
        return figure

    @torch.no_grad()
    def _attention(self, model: TransitionTransformer) -> Figure:
        data = self.prepared.data
        sample = data.validation.pick(slice(PICTURED_LOANS))
        batch = data.batch_builder.batch(sample.moves, sample.origins)
        month = model.month(batch.contract, batch.ahead, self.prepared.module.economy)
        assert model.decoder.attention is not None
        x = model.decoder.embed(model.encode(batch.history), month)
        weights = model.decoder.attention(x, month.unsigned_path).mean(0).float().cpu()
        lags = list(map(str, macro_lags(model.settings.macro_window, self.panel.calendar.step)))
        if model.settings.whole_path:
            lags += [f"-{edge}" for edge in LOOKAHEAD_EDGES[:-1]]
        figure, (axes,) = new_figure()
        lines = {f"head {number}": row for number, row in enumerate(weights, start=1)}
        title = f"Mean attention{self.label}"
        draw_curves(axes, range(len(lags)), lines, title, "macro lag, months")
        axes.set_xticks(range(len(lags)), lags)
        return figure
