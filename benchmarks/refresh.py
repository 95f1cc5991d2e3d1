"""Starting from another run, on simulated books: a refresh, and a small book that borrows.

python benchmarks/refresh.py --seeds 0 1 2
"""

import argparse
import time
import warnings
from typing import Any

import pandas as pd

import rollcast

OLD_CUT, NEW_CUT = "2014-01", "2015-01"
SMALL, TESTED = 300, 10_000  # loans
OTHER_SEED = 1000  # added for the small book, whose loans and economy are then others


def timed_run(
    loans: pd.DataFrame, macro: pd.DataFrame, cut: str, **options: Any
) -> tuple[Any, float]:
    start = time.perf_counter()
    run = rollcast.train(
        loans, macro, split={"test_from": cut}, trainer={"progress": False}, **options
    )
    return run, time.perf_counter() - start


def measure(loans: int, seed: int, challengers: list[str]) -> dict[str, float]:
    book, options = rollcast.simulate(loans, seed), {"seed": seed, "challengers": challengers}
    parent, _ = timed_run(book.loans, book.macro, OLD_CUT, **options)
    full, full_time = timed_run(book.loans, book.macro, NEW_CUT, **options)
    fresh, fresh_time = timed_run(book.loans, book.macro, NEW_CUT, init=parent, **options)

    def nll(run: Any, of: Any, moves: pd.DataFrame) -> float:
        return rollcast.evaluate(run, moves, of.macro, since=NEW_CUT, evidence=False).nll

    figures = {
        name: nll(run, book, book.loans)
        for name, run in (("stale", parent), ("retrained", full), ("refreshed", fresh))
    }
    figures["time of refresh / retrain"] = fresh_time / full_time

    # The small book is tested on many other loans of its economy, since its own are too few.
    other = rollcast.simulate(SMALL + TESTED, seed + OTHER_SEED)
    is_small = other.loans["loan_id"].isin(
        other.loans["loan_id"].drop_duplicates().sample(SMALL, random_state=seed)
    )
    small, rest = other.loans[is_small], other.loans[~is_small]
    for name, init in (("small alone", None), ("small with init", parent)):
        run, _ = timed_run(small, other.macro, NEW_CUT, init=init, **options)
        figures[name] = nll(run, other, rest)
    figures["parent on small"] = nll(parent, other, rest)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--challengers", nargs="*", default=[])
    given = parser.parse_args()
    warnings.simplefilter("ignore", rollcast.RollcastWarning)
    table = pd.DataFrame(
        {f"seed {seed}": measure(given.loans, seed, given.challengers) for seed in given.seeds}
    )
    print(table.assign(mean=table.mean(axis=1)).round(5).to_string())


if __name__ == "__main__":
    main()
