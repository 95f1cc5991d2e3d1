"""Batches for Lightning, built from the panel's arrays."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import lightning as L
import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from rollcast.data.loans.splits import Split
from rollcast.devices import put
from rollcast.features.economy import Economy
from rollcast.features.inputs import BatchBuilder, draw_origins
from rollcast.model.transformer import Moves, TransitionTransformer
from rollcast.run.settings import TrainerSettings
from rollcast.training.sampling import MoveSample, MoveSampler

CPU_BLOCK, GPU_BLOCK = 16384, 65536  # moves whose inputs are built at once
VALIDATION_BATCH = 4096
VALIDATION_MOVES = 60_000
LEAST_STEPS = 40  # in an epoch. To reach them, a tiny book is passed over several times
GPU_GROWTH = 4  # the most by which a GPU multiplies the batch size
TRAINING_BUDGET = 1_500_000  # moves that a run sees at most, unless two epochs hold more

Weighted = tuple[Moves, Tensor]


class Batches:
    """A sized iterable that draws its batches only when they are asked for."""

    def __init__(self, count: int, draw: Callable[[], Iterator[Weighted]]) -> None:
        self.count, self.draw = count, draw

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Weighted]:
        yield from self.draw()


def batches(
    model: TransitionTransformer,
    economy: Economy,
    batch_builder: BatchBuilder,
    sample: MoveSample,
    count: int,
) -> Iterator[Weighted]:
    """The sample in `count` batches of nearly equal size, on the builder's device.

    Nothing here waits for a GPU, so the host cuts the next block while it works on this one.
    """
    edges = np.linspace(0, len(sample.moves), count + 1).astype(int)
    at_once = CPU_BLOCK if batch_builder.device.type == "cpu" else GPU_BLOCK
    stride = max(1, at_once * count // len(sample.moves))
    for first in range(0, count, stride):
        cuts = edges[first : first + stride + 1]
        part = sample.pick(slice(cuts[0], cuts[-1]))
        moves = model.moves(batch_builder.batch(part.moves, part.origins), economy)
        leaves, shape = tree_flatten((moves, put(part.weights, batch_builder.device)))
        for batch in zip(*(leaf.split(np.diff(cuts).tolist()) for leaf in leaves), strict=True):
            yield tree_unflatten(batch, shape)


class MoveData(L.LightningDataModule):
    """Every process draws the same sample and takes an equal share, so none waits for another."""

    def __init__(
        self,
        batch_builder: BatchBuilder,
        split: Split,
        settings: TrainerSettings,
        seed: int,
        epoch_share: float = 1,
        is_on_gpu: bool = False,
    ) -> None:
        """`epoch_share` scales the number of epochs, where the settings leave that open."""
        super().__init__()
        self.batch_builder, self.split = batch_builder, split
        self.settings, self.seed = settings, seed
        self.sampler = MoveSampler(batch_builder.panel, split.train, half_life=settings.half_life)
        size = self.sampler.expected
        batch = settings.batch_size or int(np.clip(2 * np.sqrt(size), 128, 2048))
        self.passes = int(np.ceil(min(LEAST_STEPS * batch / size, 4)))
        self.usual_steps = int(np.ceil(self.passes * size / batch))
        # A GPU's time goes by the steps and hardly by their size, so it takes fewer, larger ones.
        self.growth = 1
        if is_on_gpu and settings.batch_size is None:
            self.growth = int(np.clip(self.usual_steps // LEAST_STEPS, 1, GPU_GROWTH))
        usual_epochs = int(np.clip(TRAINING_BUDGET / size, 2, 30 if self.passes == 1 else 15))
        self.epochs = settings.max_epochs
        if self.epochs is None and settings.max_steps >= 0:
            self.epochs = -1  # Lightning's word for no limit
        elif self.epochs is None:
            self.epochs = max(int(np.ceil(epoch_share * usual_epochs)), settings.min_epochs or 0)

    @property
    def steps(self) -> int:
        return math.ceil(self.usual_steps / self.growth)

    def state_dict(self) -> dict[str, Any]:
        """So that a run that resumes on another device keeps its batches."""
        return {"growth": self.growth}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.growth = state_dict["growth"]

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        device = self.trainer.strategy.root_device
        self.batch_builder.move_to(device)
        self.batch_builder.cutter.keep_on(device)

    def transfer_batch_to_device(self, batch: Weighted, *_: Any) -> Weighted:
        return batch

    @cached_property
    def validation(self) -> MoveSample:
        """A fixed sample, seen once from each move's start and once from an earlier origin."""
        rng = np.random.default_rng([self.seed, 1])
        panel, moves = self.batch_builder.panel, self.split.validation
        sampler = MoveSampler(panel, moves, VALIDATION_MOVES, self.settings.half_life)
        near = sampler.draw(rng, earlier=0)
        if not self.settings.earlier_origins:
            return near
        far = near._replace(origins=draw_origins(panel, near.moves, rng, earlier=1))
        return _joined([near, far.pick(far.origins < far.moves)])

    def train_dataloader(self) -> Batches:
        def draw() -> Iterator[Weighted]:
            assert self.trainer is not None
            rng = np.random.default_rng([self.seed, 2, self.trainer.current_epoch])
            earlier = self.settings.earlier_origins
            sample = _joined([self.sampler.draw(rng, earlier) for _ in range(self.passes)])
            # Scaled so that a batch's mean weighted loss estimates the NLL per move.
            scale = np.float32(self.sampler.expected / len(self.split.train))
            return self._shard(sample._replace(weights=sample.weights * scale), self.steps)

        return Batches(self.steps, draw)

    def val_dataloader(self) -> Batches:
        count = math.ceil(len(self.validation.moves) / VALIDATION_BATCH)
        return Batches(count, lambda: self._shard(self.validation, count))

    def _shard(self, sample: MoveSample, count: int) -> Iterator[Weighted]:
        """This process's part of the sample, in `count` batches."""
        assert self.trainer is not None
        world, size = self.trainer.world_size, len(sample.moves)
        padded_size = world * max(count, math.ceil(size / world))
        wanted = np.arange(self.trainer.global_rank, padded_size, world)
        mine = sample.pick(wanted % size)
        # Padding evens out the shares and weighs nothing.
        mine = mine._replace(weights=mine.weights * (wanted < size))
        module: Any = self.trainer.lightning_module
        return batches(module.model, module.economy, self.batch_builder, mine, count)


def _joined(samples: list[MoveSample]) -> MoveSample:
    return MoveSample(*map(np.concatenate, zip(*samples, strict=True)))
