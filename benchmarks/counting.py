"""Count the moves of a simulated panel with rollcast, and with pandas groupby, shift and crosstab.

Both start from sorted integer columns in memory. Only rollcast also checks for gaps and ends.

    python benchmarks/counting.py [--moves 10000000]
"""

import argparse
import time

import numpy as np
import pandas as pd
import pyarrow as pa

from rollcast.classical.discrete.counting import count_panel
from rollcast.data.loans.panel import Panel
from rollcast.states import LOAN_STATES

MONTHS = 51


def simulate(moves: int) -> Panel:
    loans, live = moves // (MONTHS - 1), len(LOAN_STATES.transient)
    random = np.random.default_rng(0)
    state = random.choice(live, (loans, MONTHS), p=[0.9, 0.05, 0.03, 0.02]).astype(np.int8)
    state[:, -1] = random.integers(len(LOAN_STATES), size=loans)
    month = np.tile(np.arange(MONTHS, dtype=np.int32), loans)
    ids, offsets = pa.array(np.arange(loans).astype(str)), np.arange(loans + 1) * MONTHS
    return Panel(
        LOAN_STATES, ids, offsets, month, state.ravel(), np.zeros(len(month), bool), {}, {}
    )


def best_of_three(count):
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        counts = count()
        seconds.append(time.perf_counter() - began)
    return min(seconds), counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moves", type=int, default=10_000_000)
    panel = simulate(parser.parse_args().moves)
    frame = pd.DataFrame({"loan": np.arange(panel.rows) // MONTHS, "state": panel.state})
    ours, counts = best_of_three(lambda: count_panel(panel))
    theirs, table = best_of_three(
        lambda: pd.crosstab(frame["state"], frame.groupby("loan", sort=False)["state"].shift(-1))
    )
    np.testing.assert_array_equal(counts[: len(table)], table)
    print(f"{counts.sum():,.0f} moves, equal counts, best of three")
    print(f"rollcast {ours:.3f} s, pandas {theirs:.3f} s: {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
