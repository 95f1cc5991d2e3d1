"""Several processes, started by Lightning or by torchrun."""

import atexit
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist

from rollcast.errors import InputError


def process_counts(devices: int, nodes: int = 1) -> tuple[int, int]:
    """Processes per machine, and machines. Under torchrun, its numbers count."""
    if _is_under_torchrun():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    if devices * nodes > 1 and dist.is_initialized():
        raise InputError(
            "A program can start several processes only once, as they end with that call. "
            "Use one device here, or a program or command of its own."
        )
    return devices, nodes


@atexit.register
def _leave_group() -> None:
    """A Gloo thread that outlives the interpreter aborts it, and Lightning closes only NCCL's."""
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()


def cluster_plugins() -> list[Any]:
    """Left to guess, Lightning would take a job on a SLURM cluster for several processes."""
    from lightning.fabric.plugins.environments import LightningEnvironment

    return [] if _is_under_torchrun() else [LightningEnvironment()]


def _is_under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def is_first_process() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK"))


class Processes:
    """The processes that share a job. One alone never loads Lightning."""

    def __init__(self, device_type: str, devices: int) -> None:
        if devices < 1:
            raise InputError(f"devices={devices} must be 1 or more.")
        devices, nodes = process_counts(devices)
        self.size, self.rank = devices * nodes, 0
        if self.size > 1:
            from lightning.fabric import Fabric

            with quiet_lightning():
                fabric = Fabric(
                    accelerator=device_type,
                    strategy="ddp",
                    devices=devices,
                    num_nodes=nodes,
                    plugins=cluster_plugins(),
                )
                fabric.launch()
            self.rank = fabric.global_rank

    def gather(self, item: Any) -> list[Any]:
        """Every process's item, in order of rank. Each waits here for the others."""
        items = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item)
        return items


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's tips and banners say nothing that a user of rollcast can act on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
