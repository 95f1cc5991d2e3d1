"""Several processes, started by Lightning or by torchrun."""

from __future__ import annotations

import atexit
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rollcast.errors import InputError

if TYPE_CHECKING:  # reading loans asks which process it is in, and must not wait for PyTorch
    import torch


def placement(devices: Sequence[torch.device], nodes: int = 1) -> dict[str, Any]:
    """The arguments that tell a Trainer or a Fabric where to run."""
    from lightning.fabric.plugins.environments import LightningEnvironment

    count, nodes = process_counts(len(devices), nodes)
    is_listed = devices[0].type == "cuda" and count == len(devices)
    return {
        "accelerator": devices[0].type,
        "devices": [device.index for device in devices] if is_listed else count,
        "num_nodes": nodes,
        # Left to guess, Lightning would take a job on a SLURM cluster for several processes.
        "plugins": [] if _is_under_torchrun() else [LightningEnvironment()],
    }


def process_counts(devices: int, nodes: int = 1) -> tuple[int, int]:
    """Processes per machine, and machines. Under torchrun, its numbers count."""
    if _is_under_torchrun():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    elif nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"{nodes} machines must be told where to meet. Run the command on each with "
            "MASTER_ADDR, MASTER_PORT and NODE_RANK set, or through torchrun."
        )
    if devices * nodes > 1 and _is_in_group():
        raise InputError(
            "A program can start several processes only once, as they end with that call. "
            "Use one device here, or a program or command of its own."
        )
    # Registered after PyTorch's own handlers, so that it runs before them.
    atexit.unregister(_leave_group)
    atexit.register(_leave_group)
    return devices, nodes


def _leave_group() -> None:
    """A Gloo thread that outlives the interpreter aborts it, and Lightning closes only NCCL's."""
    if _is_in_group():
        sys.modules["torch.distributed"].destroy_process_group()


def _is_in_group() -> bool:
    dist = sys.modules.get("torch.distributed")
    return dist is not None and dist.is_available() and dist.is_initialized()


def _is_under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


class Processes:
    """The processes that share a job. One alone never loads Lightning."""

    def __init__(self, devices: Sequence[torch.device]) -> None:
        self.size, self.rank = math.prod(process_counts(len(devices))), 0
        if self.size > 1:
            from lightning.fabric import Fabric

            with quiet_lightning():
                fabric = Fabric(strategy="ddp", **placement(devices))
                fabric.launch()
            self.rank = fabric.global_rank

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, in order of rank. Each waits here for the others."""
        items = [item] * self.size
        if self.size > 1:
            from torch.distributed import all_gather_object

            all_gather_object(items, item)
        return items


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's tips and banners say nothing that a user of rollcast can act on."""
    wanted = {"pytorch": logging.ERROR, "fabric": logging.ERROR}
    # These speak only when asked to.
    wanted |= dict.fromkeys(("pytorch.profilers", "pytorch.callbacks.model_summary"), logging.INFO)
    loggers = {logging.getLogger(f"lightning.{name}"): level for name, level in wanted.items()}
    levels = {logger: logger.level for logger in loggers}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger, level in loggers.items():
            logger.setLevel(level)
        try:
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
