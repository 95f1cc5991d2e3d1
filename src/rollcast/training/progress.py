"""One progress bar for a whole run."""

from typing import Any

import lightning as L

from rollcast.progress import progress_bar
from rollcast.run.saved import HEADLINE


class EpochBar(L.Callback):
    """Counts steps to the last epoch."""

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
