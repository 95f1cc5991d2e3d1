"""The LightningModule: the transition NLL, weight averaging and the best weights so far."""

import copy
import math
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor

from rollcast.features.economy import Economy
from rollcast.model.transformer import TransitionTransformer
from rollcast.run.settings import TrainerSettings
from rollcast.training.data_module import Weighted
from rollcast.training.penalty import Penalty

MONITOR = "nll/all_origins"
WARM_UP_STEPS = 30
AVERAGE_EPOCHS = 1.5
# Zero is no natural resting place for these.
UNDECAYED = ("bias", "head.base", "head.phase", "head.keys", ".lag", "fade.weight")


def transition_nll(log_probs: Tensor, end: Tensor) -> Tensor:
    """-log P[start, end] for each move, from the [..., moves, K] rows of the starting states."""
    return -log_probs.gather(-1, end[:, None].expand(*log_probs.shape[:-1], 1)).squeeze(-1)


class TransitionModule(L.LightningModule):
    """Trains `model`. `average` follows it and is validated; `best` is the best average."""

    best_nll: Tensor

    def __init__(
        self,
        model: TransitionTransformer,
        economy: Economy,
        settings: TrainerSettings,
        steps_per_epoch: int,
        seed: int,
        penalty: Penalty,
    ) -> None:
        super().__init__()
        self.model, self.economy, self.settings = model, economy, settings
        self.steps_per_epoch, self.seed = steps_per_epoch, seed
        self.penalty = penalty
        self.average = copy.deepcopy(model).requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.register_buffer("best_nll", torch.tensor(math.inf, dtype=torch.float64))
        self.history: list[dict[str, float]] = []

    def on_fit_start(self) -> None:
        self.economy = self.economy.to(self.device)

    def configure_optimizers(self) -> Any:
        groups: dict[bool, list[Tensor]] = {True: [], False: []}
        for name, parameter in self.model.named_parameters():
            groups[name.endswith(UNDECAYED)].append(parameter)
        undecayed: dict[str, Any] = {"params": groups[True], "weight_decay": 0.0}
        optimizer = torch.optim.AdamW(
            [{"params": groups[False]}, undecayed],
            lr=self.settings.learning_rate,
            weight_decay=self.settings.weight_decay,
            fused=True,
        )
        total = max(1, self.steps_per_epoch * (self.trainer.max_epochs or 0))

        def pace(step: int) -> float:
            return min(1, (step + 1) / WARM_UP_STEPS) * max(1 - step / total, 0.05)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, pace)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_epoch_start(self) -> None:
        # Checkpoints hold no random state, so each epoch seeds its own dropout.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        self.trained = torch.zeros((), device=self.device)

    def training_step(self, weighted: Weighted) -> Tensor:
        batch, weights = weighted
        loss = (
            transition_nll(self.model.log_probs(batch, self.economy), batch.end) * weights
        ).mean()
        self.trained += loss.detach() / self.steps_per_epoch
        return loss + self.penalty(self.model)

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        memory = min(AVERAGE_EPOCHS * self.steps_per_epoch, 1 + self.global_step / 4)
        torch._foreach_lerp_(
            list(self.average.parameters()), list(self.model.parameters()), 1 / memory
        )

    def on_validation_epoch_start(self) -> None:
        transient, states = self.model.head.shape
        options: dict[str, Any] = {"dtype": torch.float64, "device": self.device}
        # [from the move's start or from earlier, starting state, (NLL, predicted, observed)]
        self.sums = torch.zeros(2 * transient, 1 + 2 * states, **options)

    def validation_step(self, weighted: Weighted) -> None:
        batch, weights = weighted
        log_probs = self.average.log_probs(batch, self.economy)[0].double()
        observed = batch.end[:, None] == torch.arange(log_probs.shape[1], device=self.device)
        nll = transition_nll(log_probs, batch.end)[:, None]
        group = batch.start + self.model.head.shape[0] * (batch.ahead > 0)
        self.sums.index_add_(
            0, group, torch.cat([nll, log_probs.exp(), observed], 1) * weights[:, None]
        )

    def on_validation_epoch_end(self) -> None:
        transient, states = self.model.head.shape
        sums = self.trainer.strategy.reduce(self.sums, reduce_op="sum").unflatten(0, (2, transient))
        nll, predicted, observed = sums.cpu().split([1, states, states], dim=-1)
        nll, moves = nll[..., 0], observed.sum(-1)
        self.predicted, self.observed = predicted[0], observed[0]
        figures = {MONITOR: nll.sum() / moves.sum(), "nll/one_month": nll[0].sum() / moves[0].sum()}
        for state, name in enumerate(self.model.space.transient):
            if moves[0, state] > 0:
                figures[f"nll_by_state/{name}"] = nll[0, state] / moves[0, state]
        # The check before the first step counts too: a book that teaches nothing keeps its cohort.
        if figures[MONITOR] < self.best_nll:
            self.best_nll.fill_(figures[MONITOR])
            self.best.load_state_dict(self.average.state_dict())
        if not self.trainer.sanity_checking:
            figures["nll/training"] = self.trainer.strategy.reduce(self.trained, reduce_op="mean")
            self.log(MONITOR, figures[MONITOR].float(), logger=False, prog_bar=True)
        self.history.append({name: float(value) for name, value in figures.items()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rollcast"] = {"history": self.history, "stopped": self.trainer.should_stop}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["rollcast"]["history"]
        self.trainer.should_stop = checkpoint["rollcast"]["stopped"]
