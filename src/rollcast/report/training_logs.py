"""What Lightning's loggers are told of a training run."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import lightning as L
import torch
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.features.inputs import phase_counts
from rollcast.markov.discrete.counts import COHORT_PRIOR, transition_matrix
from rollcast.processes import is_first_process
from rollcast.report.cycle_chart import cycle_charts
from rollcast.report.plots import styled
from rollcast.report.training_plots import TrainingPlots
from rollcast.run.saved import HEADLINE, MONITOR, Run, best_validation
from rollcast.run.settings import RunSettings
from rollcast.training.fit import Prepared

PICTURE_EVERY = 8  # validations
OWN_LOGGERS = ("tensorboard", "csv")  # each writes to the run's folder of its name
Choice: TypeAlias = str | Logger


def logger_choices(asked: Any, folder: Path | None) -> list[Choice]:
    """`asked` is a name or one of Lightning's loggers, or several. None is TensorBoard."""
    if asked is None or asked is True:
        return ["tensorboard"] if folder else []
    listed = asked if isinstance(asked, list) else [asked]
    choices = [choice for choice in listed if choice not in (False, "none")]
    for choice in choices:
        if not (isinstance(choice, Logger) or choice in OWN_LOGGERS):
            raise InputError(
                f"logger={choice}: choose tensorboard, csv or none. rollcast.train also takes "
                "any of Lightning's logger objects."
            )
        if folder is None and isinstance(choice, str):
            message = f"logger={choice} has no effect here: no run is saved."
            warn("unused_setting", message, "Give out, or leave it out.")
    return [choice for choice in choices if folder or isinstance(choice, Logger)]


class TrainingLogs(L.Callback):
    """Logs each validation, with the cohort matrix's figures beside the model's."""

    def __init__(
        self, choices: Sequence[Choice], folder: Path, prepared: Prepared, settings: RunSettings
    ) -> None:
        self.settings, self.plots = settings, TrainingPlots(prepared)
        panel, moves = prepared.data.batch_builder.panel, prepared.data.split.train
        counts = phase_counts(panel, moves, settings.data.maturity_window).sum(0)
        self.space, self.cohort = panel.space, transition_matrix(counts, panel.space, COHORT_PRIOR)
        self.logged, self.pictured = 0, -PICTURE_EVERY
        self.cohort_loggers: dict[Logger, Logger] = {}  # by the model's logger that each goes with
        self.loggers = [self._open(c, folder) if isinstance(c, str) else c for c in choices]

    def _open(self, name: str, folder: Path) -> Logger:
        # Written afresh from the module's history, so a resumed run shows each epoch once.
        if is_first_process():
            shutil.rmtree(folder / name, ignore_errors=True)
        if name == "csv":
            return CSVLogger(folder, name, version="")
        # Two runs with the same tags share TensorBoard's charts.
        model, cohort = (
            TensorBoardLogger(folder, name, version, default_hp_metric=False)
            for version in ("model", "cohort")
        )
        self.cohort_loggers[model] = cohort
        return model

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.is_global_zero or not hasattr(module, "observed"):
            return
        baseline = self._baseline(module.observed)
        for step, figures in list(enumerate(module.history))[self.logged :]:
            cohort = {tag: value for tag, value in baseline.items() if tag in figures}
            for logger in trainer.loggers:
                if cohort_logger := self.cohort_loggers.get(logger):
                    cohort_logger.log_metrics(cohort, step)
                    logger.log_metrics(figures, step)
                else:
                    beside = {f"cohort/{tag}": value for tag, value in cohort.items()}
                    logger.log_metrics(figures | beside, step)
                logger.save()
        self.logged = len(module.history)
        if _kept_step(module) >= self.pictured + PICTURE_EVERY:
            self._pictures(trainer, _kept_step(module))

    def on_train_end(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        best, step = best_validation(module.history), _kept_step(module)
        if step > self.pictured:
            self._pictures(trainer, step)
        results = {f"result/{tag.removeprefix('nll/')}": best[tag] for tag in (MONITOR, HEADLINE)}
        chosen = {
            f"{section}.{name}": "auto" if value is None else value
            for section in ("model", "trainer")
            for name, value in asdict(getattr(self.settings, section)).items()
        } | {"seed": self.settings.seed}
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(chosen, results, step)
            else:
                logger.log_hyperparams(chosen)
        for cohort_logger in self.cohort_loggers.values():
            cohort_logger.finalize("success")

    def add_cycle(self, run: Run) -> None:
        """Period effects are measured in calibration, when the Trainer has ended."""
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                for name, figure in cycle_charts(run).items():
                    logger.experiment.add_figure(f"plots/{name}", figure, self.pictured)
                logger.finalize("success")

    def _baseline(self, observed: torch.Tensor) -> dict[str, float]:
        losses = -torch.xlogy(observed, self.cohort[: len(observed)]).sum(1)
        tags = (f"nll_by_state/{name}" for name in self.space.transient)
        by_state = dict(zip(tags, (losses / observed.sum(1)).tolist(), strict=True))
        return by_state | {HEADLINE: float(losses.sum() / observed.sum())}

    @styled()
    def _pictures(self, trainer: L.Trainer, step: int) -> None:
        """Only of the best network so far, since TensorBoard opens on the latest picture."""
        self.pictured = step
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                for tag, figure in self.plots.figures().items():
                    logger.experiment.add_figure(tag, figure, step)


def _kept_step(module: Any) -> int:
    return module.history.index(best_validation(module.history))
