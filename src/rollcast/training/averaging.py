"""The moving average of the weights, which is what is validated and kept."""

from typing import Any

import lightning as L
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

AVERAGE_EPOCHS = 1.5


class MovingAverage(WeightAveraging):
    """Its memory grows with the steps taken, up to AVERAGE_EPOCHS."""

    def __init__(self, module: Any, device: Any) -> None:
        def update(average: list[Tensor], current: list[Tensor], _: Tensor) -> None:
            steps = module.global_step
            memory = min(AVERAGE_EPOCHS * module.steps_per_epoch, 1 + steps / 4)
            get_ema_multi_avg_fn(1 - 1 / memory)(average, current, steps)

        super().__init__(device, use_buffers=False, multi_avg_fn=update)

    def setup(self, trainer: L.Trainer, module: L.LightningModule, stage: str) -> None:
        super().setup(trainer, module, stage)
        assert self._average_model is not None
        self._average_model.n_averaged.fill_(1)  # the starting weights count
