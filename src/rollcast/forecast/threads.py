"""Sharing a processor's cores among pieces of work, rather than within each small operation."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

MOST_THREADS = 8  # each holds a piece in memory, and more would queue for Python's lock

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def map_on_cores(work: Callable[[Piece], Result], pieces: Sequence[Piece]) -> Iterator[Result]:
    """The results in order, on as many cores in all as `torch.get_num_threads()` allows."""
    cores = torch.get_num_threads()
    threads = min(cores, len(pieces), MOST_THREADS)
    if threads < 2:
        yield from map(work, pieces)
        return

    def take_share() -> None:
        torch.get_num_threads()  # a thread's first call would undo the next line
        torch.set_num_threads(cores // threads)

    try:
        with ThreadPoolExecutor(threads, initializer=take_share) as pool:
            yield from pool.map(work, pieces)
    finally:
        torch.set_num_threads(cores)
