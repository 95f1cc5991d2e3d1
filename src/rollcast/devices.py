"""Where the network runs."""

import os

import torch

from rollcast.errors import InputError, from_text

MOST_PER_CORE = 2  # processes, each of which loads PyTorch and the book


def choose_device(name: str = "auto") -> torch.device:
    """`auto` takes a CUDA GPU if there is one. Apple's GPUs lack the float64 that chains need."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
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


def choose_devices(name: str, devices: object) -> list[torch.device]:
    """One for each process on this machine. `devices` is a number, `auto` or a list of GPUs.

    A number counts on from the GPU that `name` gives.
    """
    first, present = choose_device(name), torch.cuda.device_count()
    devices = from_text(devices)
    start = int(name.partition(":")[2] or 0)
    if devices in ("auto", -1):
        devices = present - start if first.type == "cuda" else 1
    listed = list(range(start, start + devices)) if type(devices) is int else devices
    is_list = isinstance(listed, list) and all(type(n) is int and n >= 0 for n in listed)
    if not (isinstance(listed, list) and is_list and 0 < len(listed) == len(set(listed))):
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
    return devices[int(os.environ.get("LOCAL_RANK", "0")) % len(devices)]
