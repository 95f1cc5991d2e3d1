"""Write a simulated book for timing: python benchmarks/live_book.py FILE.parquet LOANS"""

import sys

import numpy as np

from rollcast.simulator.book import SimulatedBook, random_streams
from rollcast.simulator.economy import LAST_MONTH, simulate_economy
from rollcast.simulator.histories import draw_histories
from rollcast.simulator.origination import originate

LIVE_HISTORY = 24


def live_book(loans: int, seed: int = 0) -> SimulatedBook:
    """Exactly `loans` loans, live in 2019-12 with 24 months of history each.

    Exits are closed during that history, so the book is unfit for training and has no true curves.
    """
    economy = simulate_economy(seed)
    first_seen = LAST_MONTH - LIVE_HISTORY + 1
    batches = []
    for count, random in random_streams(loans, seed):
        # Even the shortest term has some months left at the end.
        contracts = originate(first_seen - random.integers(30, size=count), economy, random)
        start = np.full(count, first_seen)
        batches.append((contracts, draw_histories(contracts, start, economy, random, exits=False)))
    return SimulatedBook(batches, economy)


if __name__ == "__main__":
    live_book(int(sys.argv[2])).loans.to_parquet(sys.argv[1])
