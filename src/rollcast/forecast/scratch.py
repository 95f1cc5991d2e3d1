"""Memory that a thread reuses from tile to tile. Fresh memory costs a CPU dearly in page faults."""

import math
import threading

import torch
from torch import Tensor


class Scratch(threading.local):
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.held: dict[str, Tensor] = {}

    def take(self, name: str, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        """An unset tensor, which holds until `name` is taken again."""
        size = math.prod(shape)
        if name not in self.held or len(self.held[name]) < size:
            self.held.pop(name, None)
            self.held[name] = torch.empty(size, dtype=dtype, device=self.device)
        return self.held[name][:size].view(shape)
