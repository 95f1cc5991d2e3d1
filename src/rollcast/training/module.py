"""The LightningModule: the loss (transition NLL plus penalty) and the best weights so far."""

import copy
import math
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn

from rollcast.features.economy import Economy
from rollcast.model.transformer import Moves, TransitionTransformer
from rollcast.run.migrations import migrate_checkpoint
from rollcast.run.saved import HEADLINE, MONITOR, best_validation
from rollcast.run.settings import TrainerSettings
from rollcast.training.cycle import ExceptionalEffects
from rollcast.training.data_module import Weighted

WARM_UP_STEPS = 30
# No weight decay for these, since there is no reason to shrink them towards zero.
UNDECAYED = ("bias", "head.base", "head.phase", "head.keys", ".lag", "fade.weight")
HEAD_PRIOR_STD = 0.1  # of the normal prior on the head's weights
SIGN_OFFSET = 0.45  # in standard errors: about the mean of noise that is cut off at zero
STRESS_SHARE = 0.3  # of that offset for the stress units, whose outputs are smaller
# A multiple of the lasso. Unpenalised, attention overfits the few cycles in a history.
ATTENTION_COST = 3


def transition_nll(log_probs: Tensor, end: Tensor) -> Tensor:
    """-log P[start, end] for each move, from the [..., moves, K] rows of the starting states."""
    return -log_probs.gather(-1, end[:, None].expand(*log_probs.shape[:-1], 1)).squeeze(-1)


class Penalty(nn.Module):
    """Priors that keep the network near the cohort matrix wherever the data say little.

    It is added to the mean NLL. Each term is scaled by the counts, so it fades as a book grows.
    """

    noise_by_move: Tensor

    def __init__(self, counts: Tensor, lasso: float) -> None:
        """`counts` are the [transient, K] training moves."""
        super().__init__()
        self.moves = float(counts.sum())
        changes = self.moves - float(counts.diagonal().sum())
        # √count / moves is about the standard error of a gradient along a useless input.
        self.lasso = lasso * (changes + 1) ** 0.5 / self.moves
        noise = (counts + 1).sqrt().flatten().float() / self.moves
        self.register_buffer("noise_by_move", noise, persistent=False)

    def forward(self, model: TransitionTransformer) -> Tensor:
        head = model.head
        normal = head.own_readout(), head.linear, head.linear_adverse, head.stress, head.common
        weights = torch.cat([block.flatten() for block in normal])
        ridge = weights.square().sum() / (2 * HEAD_PRIOR_STD**2 * self.moves)
        # Noise can only push a signed weight up, which would overstate every stress.
        signed = torch.cat([head.linear_adverse, STRESS_SHARE * head.stress], dim=1)
        offset = (self.noise_by_move @ signed.abs()).sum()
        attention = model.decoder.adverse_values.abs().sum()
        sizes = model.encoder.origin.group_lasso().add(attention, alpha=ATTENTION_COST)
        return ridge.add(offset, alpha=SIGN_OFFSET).add(sizes, alpha=self.lasso)


class TransitionModule(L.LightningModule):
    """Trains `model`. During validation it holds the averaged weights, and the best are kept."""

    def __init__(
        self,
        model: TransitionTransformer,
        economy: Economy,
        settings: TrainerSettings,
        seed: int,
        penalty: Penalty,
        growth: int = 1,
        effects: ExceptionalEffects | None = None,
    ) -> None:
        """The batch is `growth` times its usual size, and the learning rate √growth times."""
        super().__init__()
        self.model, self.economy, self.settings = model, economy, settings
        self.seed, self.penalty, self.growth = seed, penalty, growth
        self.effects = effects
        self.history: list[dict[str, float]] = []  # of each validation
        # The best one's weights, and its predicted and observed moves.
        self.kept: dict[str, Any] = {}

    @property
    def steps_per_epoch(self) -> int:
        """Optimiser steps, which are fewer than the batches where gradients accumulate."""
        batches = self.trainer.num_training_batches
        return math.ceil(batches / self.trainer.accumulate_grad_batches)

    def kept_network(self) -> TransitionTransformer:
        network = copy.deepcopy(self.model).requires_grad_(False).eval()
        network.load_state_dict(self.kept["weights"])
        return network

    def on_fit_start(self) -> None:
        self.economy = self.economy.to(self.device)

    def configure_optimizers(self) -> Any:
        groups: dict[bool, list[Tensor]] = {True: [], False: []}
        for name, parameter in self.named_parameters():
            groups[name.endswith(UNDECAYED)].append(parameter)
        undecayed: dict[str, Any] = {"params": groups[True], "weight_decay": 0.0}
        optimizer = torch.optim.AdamW(
            [{"params": groups[False]}, undecayed],
            lr=self.settings.learning_rate * math.sqrt(self.growth),
            weight_decay=self.settings.weight_decay,
            # Lightning cannot clip gradients that a fused optimiser has yet to unscale.
            fused=not (self.settings.gradient_clip_val and self.settings.precision != "32-true"),
        )
        total = max(1, self.trainer.estimated_stepping_batches)

        def warm_up_then_decay(step: int) -> float:
            return min(1, (step + 1) / WARM_UP_STEPS) * max(1 - step / total, 0.05)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_then_decay)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_epoch_start(self) -> None:
        # Checkpoints hold no random state, so each epoch seeds its own dropout.
        entropy = np.random.SeedSequence([self.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))
        self.trained, self.batches = torch.zeros((), device=self.device), 0

    def training_step(self, weighted: Weighted) -> Tensor:
        batch, weights = weighted
        loss = (transition_nll(self._log_probs(batch), batch.end) * weights).mean()
        self.trained, self.batches = self.trained + loss.detach(), self.batches + 1
        loss = loss + self.penalty(self.model)
        return loss + self.effects.penalty() if self.effects else loss

    def _log_probs(self, batch: Moves) -> Tensor:
        if self.effects:
            shifts = batch.month.shifts + self.effects(batch.time)
            batch = batch._replace(month=batch.month._replace(shifts=shifts))
        return self.model.log_probs(batch)

    def on_train_batch_end(self, *_: Any) -> None:
        """However training ends, its last weights are validated, or they could never be kept."""
        trainer = self.trainer
        is_last = trainer.is_last_batch and self.current_epoch + 1 == trainer.max_epochs
        if is_last or trainer.should_stop or self.global_step == trainer.max_steps:
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1

    def on_validation_epoch_start(self) -> None:
        transient, states = self.model.head.shape
        options: dict[str, Any] = {"dtype": torch.float64, "device": self.device}
        # [from the move's start or from earlier, starting state, (NLL, predicted, observed)]
        self.sums = torch.zeros(2 * transient, 1 + 2 * states, **options)
        # Copied now: Lightning swaps the averaged weights out before on_validation_epoch_end.
        self.validated = {name: values.clone() for name, values in self.model.state_dict().items()}

    def validation_step(self, weighted: Weighted) -> None:
        batch, weights = weighted
        log_probs = self._log_probs(batch)[0].double()
        observed = batch.end[:, None] == torch.arange(log_probs.shape[1], device=self.device)
        nll = transition_nll(log_probs, batch.end)[:, None]
        group = batch.start + self.model.head.shape[0] * (batch.ahead > 0)
        by_move = torch.cat([nll, log_probs.exp(), observed], 1)
        self.sums.index_add_(0, group, by_move * weights[:, None])

    def on_validation_epoch_end(self) -> None:
        transient, states = self.model.head.shape
        sums = self.trainer.strategy.reduce(self.sums, reduce_op="sum").unflatten(0, (2, transient))
        nll, predicted, observed = sums.cpu().split([1, states, states], dim=-1)
        nll, moves = nll[..., 0], observed.sum(-1)
        self.observed = observed[0]
        figures = {MONITOR: nll.sum() / moves.sum(), HEADLINE: nll[0].sum() / moves[0].sum()}
        for state, name in enumerate(self.model.space.transient):
            if moves[0, state] > 0:
                figures[f"nll_by_state/{name}"] = nll[0, state] / moves[0, state]
        # The untrained network competes too, so a book with no signal keeps its cohort matrix.
        if not self.history or figures[MONITOR] < best_validation(self.history)[MONITOR]:
            moves_by_state = {"predicted": predicted[0], "observed": observed[0]}
            self.kept = {"weights": self.validated, **moves_by_state}
        if not self.trainer.sanity_checking:
            trained = self.trained / self.batches
            figures["nll/training"] = self.trainer.strategy.reduce(trained, reduce_op="mean")
            self.log_dict({name: value.float() for name, value in figures.items()}, logger=False)
            figures["epoch"] = torch.tensor(self.current_epoch + 1)
        self.history.append({name: float(value) for name, value in figures.items()})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stopped = self.trainer.should_stop
        checkpoint["rollcast"] = {"history": self.history, "kept": self.kept, "stopped": stopped}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint)
        saved = checkpoint["rollcast"]
        self.history, self.kept = saved["history"], saved["kept"]
        self.trainer.should_stop = saved["stopped"]
