"""Where the network runs, and how numbers get there and back."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rollcast.errors import InputError, from_text

CPU = torch.device("cpu")
MOST_PER_CORE = 2  # processes, each of which loads PyTorch and the book


def choose_device(name: str = "auto") -> torch.device:
    """`auto` takes a CUDA GPU if there is one. Apple's GPUs lack the float64 that chains need."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return CPU
    kind, _, number = name.partition(":")
    if kind not in ("cuda", "gpu") or not (number or "0").isdecimal():
        raise InputError(f"There is no device {name!r}. Use auto, cpu, cuda or cuda:N.")
    index = int(number or os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise InputError(
            f"The device {name!r} was asked for, but PyTorch finds "
            f"{torch.cuda.device_count()} CUDA GPUs. Use auto or cpu."
        )
    return torch.device("cuda", index)


def choose_devices(name: str, devices: Any) -> list[torch.device]:
    """One for each process on this machine. `devices` is a number, `auto` or a list of GPUs.

    A number counts on from the GPU that `name` gives.
    """
    first, present = choose_device(name), torch.cuda.device_count()
    devices = from_text(devices)
    start = int(name.partition(":")[2] or 0)
    if devices in ("auto", -1):
        devices = present - start if first.type == "cuda" else 1
    listed = list(range(start, start + devices)) if type(devices) is int else devices
    are_numbers = isinstance(listed, list) and all(type(n) is int and n >= 0 for n in listed)
    if not (are_numbers and listed and len(set(listed)) == len(listed)):
        raise InputError(
            f"devices={devices} must be 1 or more, auto, or a list of different GPUs such as [0,2]."
        )
    if devices == 1:
        return [first]
    if first.type == "cpu":
        if len(listed) > (cores := os.cpu_count() or 1) * MOST_PER_CORE:
            raise InputError(
                f"devices={devices} asks for {len(listed)} processes, but this machine has "
                f"{cores} cores and uses no GPU. Ask for fewer."
            )
        return [first] * len(listed)
    if max(listed) >= present:
        raise InputError(
            f"devices={devices} asks for GPU {max(listed)}, but PyTorch finds {present} CUDA GPUs, "
            "numbered from 0. Ask for fewer, or use devices=auto."
        )
    return [torch.device("cuda", number) for number in listed]


def own_device(devices: list[torch.device]) -> torch.device:
    """This process's, of those that `choose_devices` gave."""
    return devices[int(os.environ.get("LOCAL_RANK", "0")) % len(devices)]


def put(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """On `device`, without waiting for it. A GPU copies from pinned memory while it computes."""
    if isinstance(values, np.ndarray):
        values = torch.from_numpy(values if values.flags.writeable else values.copy())
    if device.type == "cuda" and values.device.type == "cpu":
        values = values.pin_memory()
    return values.to(device, non_blocking=True)


def fetch(tensors: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    """Tensors of one type on the host, for a single wait."""
    packed = torch.cat([values.flatten() for values in tensors.values()])
    if packed.is_cuda:
        packed = torch.empty_like(packed, device="cpu", pin_memory=True).copy_(packed)
    sizes = [values.numel() for values in tensors.values()]
    parts = zip(tensors, packed.cpu().split(sizes), strict=True)
    return {name: part.numpy().reshape(tensors[name].shape) for name, part in parts}


@functools.cache
def constant(values: tuple[float, ...], device: torch.device, trailing: int = 0) -> Tensor:
    """Fixed numbers, copied to a device once, with `trailing` axes of length 1. Read-only."""
    with torch.inference_mode(False):
        return put(np.array(values, np.float32).reshape(-1, *[1] * trailing), device)


def free_memory(device: torch.device) -> int:
    """Bytes that PyTorch can still use on a GPU."""
    held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + held
