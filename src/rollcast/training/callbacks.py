"""The Lightning callbacks of a training run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from rollcast.errors import InputError
from rollcast.progress import progress_bar
from rollcast.run.saved import HEADLINE

AVERAGE_EPOCHS = 1.5


def check_callbacks(callbacks: Sequence[object]) -> None:
    if odd := [hook for hook in callbacks if not isinstance(hook, L.Callback)]:
        raise InputError(f"callbacks takes Lightning's Callback objects, not {odd[0]!r}.")


class LastCheckpoint(ModelCheckpoint):
    """A class of its own, since Lightning would refuse a user's ModelCheckpoint just like it."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )


class MovingAverage(WeightAveraging):
    """The exponential moving average of the weights, which is what is validated and kept.

    Its memory grows with the steps taken, up to AVERAGE_EPOCHS.
    """

    def __init__(self, module: Any, device: torch.device) -> None:
        def update(average: list[Tensor], current: list[Tensor], _: Tensor) -> None:
            steps = module.global_step
            memory = min(AVERAGE_EPOCHS * module.steps_per_epoch, 1 + steps / 4)
            get_ema_multi_avg_fn(1 - 1 / memory)(average, current, steps)

        super().__init__(device, use_buffers=False, multi_avg_fn=update)

    def setup(self, trainer: L.Trainer, module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, module, stage)
        assert self._average_model is not None
        self._average_model.n_averaged.fill_(1)  # the starting weights count


class EpochBar(L.Callback):
    """One progress bar for the whole run, in steps."""

    def on_train_start(self, trainer: L.Trainer, module: Any) -> None:
        self.bar = progress_bar(
            "Training",
            total=int(trainer.estimated_stepping_batches),
            unit="steps",
            shown=trainer.is_global_zero,
            initial=trainer.global_step,
        )

    def on_train_batch_end(self, trainer: L.Trainer, *_: Any, **__: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        nll = module.history[-1][HEADLINE]
        self.bar.set_postfix_str(f"epoch {trainer.current_epoch + 1}, NLL {nll:.5f}", refresh=False)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.bar.total = self.bar.n  # early stopping is a finish, not a break
        self.bar.close()
