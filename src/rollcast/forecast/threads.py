"""Working on several chunks at once, while the caller deals with those that are done."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

MOST_THREADS = 8  # each holds a piece in memory, and more would queue for Python's lock
GPU_THREADS = 2  # one reads its loans while the GPU works on the other's
BACKLOG = 4  # pieces a thread that may wait for the caller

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

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first call would undo the next line
        torch.set_num_threads(max(cores // threads, 1))
        if device.type == "cuda":
            torch.cuda.set_device(device)

    pool = ThreadPoolExecutor(threads, initializer=take_share)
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
