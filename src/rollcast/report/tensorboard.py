"""What TensorBoard shows of a training run."""

import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import until
from rollcast.features.counts import phase_counts
from rollcast.features.economy import LOOKAHEAD_EDGES, macro_lags
from rollcast.forecast.forecaster import state_curves
from rollcast.markov.counts import COHORT_PRIOR, transition_matrix
from rollcast.model.transformer import TransitionTransformer
from rollcast.report.plots import draw_curves, draw_matrix, new_figure, styled
from rollcast.run.settings import RunSettings
from rollcast.training.fit import Prepared
from rollcast.training.module import MONITOR

PICTURE_EVERY = 8  # epochs
PICTURED_LOANS = 500
CURVE_MONTHS = 60


class TensorBoard(L.Callback):
    """The model and the cohort matrix are two runs with the same tags, so they share charts."""

    def __init__(self, folder: Path, prepared: Prepared, settings: RunSettings) -> None:
        self.folder, self.prepared, self.settings = folder, prepared, settings
        self.panel, split = prepared.data.gatherer.panel, prepared.data.split
        self.label = " (simulated data)" if self.panel.simulated else ""
        counts = phase_counts(self.panel, split.train, settings.data.maturity_window).sum(0)
        self.cohort = transition_matrix(counts, self.panel.space, COHORT_PRIOR)

    def on_train_start(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        # Written afresh from the module's history, so a resumed run shows each epoch once.
        shutil.rmtree(self.folder, ignore_errors=True)
        self.writers = [SummaryWriter(str(self.folder / name)) for name in ("model", "cohort")]
        self.logged = 0

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        live = len(module.observed)
        losses = -torch.xlogy(module.observed, self.cohort[:live]).sum(1)
        moves = module.observed.sum(1)
        names = (f"nll_by_state/{name}" for name in self.panel.space.transient)
        baseline = dict(zip(names, losses / moves, strict=True))
        baseline["nll/one_month"] = losses.sum() / moves.sum()
        for epoch in range(self.logged, len(module.history)):
            for tag, value in module.history[epoch].items():
                self.writers[0].add_scalar(tag, value, epoch)
                if tag in baseline:
                    self.writers[1].add_scalar(tag, baseline[tag], epoch)
        self.logged = len(module.history)
        if trainer.current_epoch % PICTURE_EVERY == 0 or _is_last(trainer):
            self._pictures(module, trainer.current_epoch + 1)
        for writer in self.writers:
            writer.flush()

    def on_train_end(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        best = min(module.history, key=lambda figures: figures[MONITOR])
        results = {f"result/{tag[4:]}": best[tag] for tag in (MONITOR, "nll/one_month")}
        chosen = {
            f"{section}.{name}": "auto" if value is None else value
            for section in ("model", "trainer")
            for name, value in asdict(getattr(self.settings, section)).items()
        }
        for summary in hparams(chosen | {"seed": self.settings.seed}, results):
            self.writers[0]._get_file_writer().add_summary(summary)
        for tag, value in results.items():
            self.writers[0].add_scalar(tag, value, module.history.index(best))
        for writer in self.writers:
            writer.close()

    @styled()
    def _pictures(self, module: Any, epoch: int) -> None:
        model = module.average.eval()
        figures = {"plots/matrices": self._matrices(module)}
        if model.space.default:
            figures["plots/pd_curves"] = self._curves(model)
        if model.decoder.attention is not None:
            figures["plots/macro_attention"] = self._attention(model, module)
        module.average.train(module.training)
        for tag, figure in figures.items():
            self.writers[0].add_figure(tag, figure, epoch)

    def _matrices(self, module: Any) -> Figure:
        figure, panels = new_figure(rows=2, size=(6.4, 3.0))
        space = self.panel.space
        for axes, title in zip(panels, ("Predicted", "Observed"), strict=True):
            counts = getattr(module, title.lower())
            matrix = counts / counts.sum(1, keepdim=True).clamp(min=1e-12)
            draw_matrix(
                axes, matrix, space.transient, space.names, f"{title}, validation{self.label}"
            )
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
    def _attention(self, model: TransitionTransformer, module: Any) -> Figure:
        data = self.prepared.data
        sample = data.validation.pick(slice(PICTURED_LOANS))
        batch = data.gatherer.batch(sample.moves, sample.origins).to(model.device)
        month = model.month(batch.contract, batch.ahead, module.economy)
        assert model.decoder.attention is not None
        x = model.decoder.embed(model.encode(batch.history), month)
        weights = model.decoder.attention(x, month.unsigned_path).mean(0).float().cpu()
        lags = [
            str(lag) for lag in macro_lags(model.settings.macro_window, self.panel.calendar.step)
        ]
        lags += [f"-{edge}" for edge in LOOKAHEAD_EDGES[:-1] if model.settings.whole_path]
        figure, (axes,) = new_figure()
        lines = {f"head {number}": row for number, row in enumerate(weights, start=1)}
        draw_curves(
            axes, range(len(lags)), lines, f"Mean attention{self.label}", "macro lag, months"
        )
        axes.set_xticks(range(len(lags)), lags)
        return figure


def _is_last(trainer: L.Trainer) -> bool:
    return trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
