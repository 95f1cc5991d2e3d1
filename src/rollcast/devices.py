"""Where the network runs."""

import os

import torch

from rollcast.errors import InputError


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
