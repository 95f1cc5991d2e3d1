"""Working on several chunks at once, while the caller deals with those that are done."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

MOST_THREADS = 8  # each holds a piece in memory, and more would queue for Python's lock
GPU_THREADS = 2  # one reads its loans while the GPU works on the other's
BACKLOG = 4  # finished pieces, for each thread, that may wait for the caller

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def map_in_threads(
    work: Callable[[Piece], Result], pieces: Sequence[Piece], device: torch.device
) -> Iterator[Result]:
    """The results in order. A CPU's cores are shared among pieces, not within each operation."""
    cores = torch.get_num_threads()
    threads = min(GPU_THREADS if device.type == "cuda" else cores, len(pieces), MOST_THREADS)
    if threads < 2:
        yield from map(work, pieces)
        return

    def set_up_thread() -> None:
        torch.get_num_threads()  # PyTorch resets a thread's count on first use: get that over with
        torch.set_num_threads(max(cores // threads, 1))
        if device.type == "cuda":
            torch.cuda.set_device(device)

    pool = ThreadPoolExecutor(threads, initializer=set_up_thread)
    waiting: deque[Future[Result]] = deque()
    try:
        for piece in pieces:
            waiting.append(pool.submit(work, piece))
            if len(waiting) > BACKLOG * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)


class Scratch(threading.local):
    """Memory that a thread reuses from tile to tile, as fresh memory costs page faults."""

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
