"""Speed and memory of scoring, as ratios within one run. All books are simulated.

    python benchmarks/speed.py matrices RUN    the network against chained LightGBM
    python benchmarks/speed.py memory RUN      a million lifetimes against a hundred thousand
    python benchmarks/speed.py solve           batched fundamental matrices against a NumPy loop

RUN is the folder that `rollcast train out=RUN` writes, with LightGBM installed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

LOANS, HORIZON = 100_000, 120
TYPICAL_ROWS = [
    [0.90, 0.03, 0.01, 0.005, 0.002, 0.012, 0.041],
    [0.40, 0.35, 0.10, 0.05, 0.02, 0.03, 0.05],
    [0.20, 0.20, 0.30, 0.15, 0.05, 0.05, 0.05],
    [0.10, 0.10, 0.15, 0.35, 0.15, 0.05, 0.10],
]


def best_seconds(work, repeats=3):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def write_book(path, loans):
    """In a process of its own: a child's peak memory starts from its parent's."""
    script = Path(__file__).with_name("live_book.py")
    subprocess.run([sys.executable, script, path, str(loans)], check=True)


def score_process(run, book, *settings):
    """Seconds and peak resident gigabytes of `rollcast score`, with nothing prepared before."""
    with tempfile.TemporaryDirectory() as folder:
        places = f"run={run}", f"data.path={book}", f"data.cache={folder}/c", f"out={folder}/s"
        began = time.perf_counter()
        command = [sys.executable, "-m", "rollcast", "score", *places, *settings]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"This failed: {' '.join(command)}")
        return time.perf_counter() - began, usage.ru_maxrss / 2**20


def matrices(run_folder, scratch):
    import numpy as np
    import pandas as pd
    import torch

    import rollcast
    from rollcast.data.macro.extension import extend
    from rollcast.data.read import read_panel
    from rollcast.forecast.forecaster import Forecaster

    write_book(scratch / "book.parquet", LOANS)
    pd.read_parquet(scratch / "book.parquet").to_csv(scratch / "book.csv", index=False)
    run, panel = rollcast.load(run_folder), read_panel(scratch / "book.parquet")
    rows, as_of = panel.offsets[1:] - 1, int(panel.month.max())
    macro = extend(run.macro, as_of + HORIZON, run.macro_means)

    def network():
        forecaster = Forecaster(run.model, panel, [macro], as_of, HORIZON)

        def project(chunk):
            forecaster.trajectory(chunk, 0)
            return forecaster.decoder(0, chunk.origin)

        return list(forecaster.map(project, rows, np.full(LOANS, HORIZON), np.zeros(LOANS, bool)))

    ours = LOANS * HORIZON / best_seconds(network)
    # LightGBM works through chunks of this size one by one, so its rate holds for any number.
    some = rows[:8192]
    peer = run.challengers["lightgbm"]
    theirs = len(some) * HORIZON / best_seconds(lambda: peer.curves(panel, macro, some, HORIZON), 1)
    square = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / best_seconds(lambda: square @ square, 10)
    decoder = network()[0]
    weights = (decoder.embed, decoder.scores, decoder.free_values, decoder.out)
    flops = 2 * sum(w.numel() for w in (*(w[0] for w in weights), decoder.feed, decoder.stress))
    print(f"LightGBM, chained   {theirs:12,.0f} matrices a second")
    print(f"transformer         {ours:12,.0f}  {ours / theirs:.0f} times LightGBM")
    print(f"  {ours * flops / peak:.0%} of the matmul peak of {peak / 1e9:.0f} GFLOP/s")
    for name in ("book.parquet", "book.csv"):
        seconds, _ = min(
            score_process(run_folder, scratch / name, f"horizon={HORIZON}") for _ in "12"
        )
        whole = LOANS * HORIZON / seconds
        print(
            f"score, {name:12} {whole:12,.0f}  {whole / theirs:.0f} times LightGBM, {seconds:.1f} s"
        )


def memory(run_folder, scratch):
    figures = []
    for loans in (LOANS, 10 * LOANS):
        write_book(scratch / f"{loans}.parquet", loans)
        figures.append(score_process(run_folder, scratch / f"{loans}.parquet"))
        print(f"{loans:9,} lifetimes: {figures[-1][0]:.0f} s, {figures[-1][1]:.2f} GB at the peak")
    (seconds, small), (longer, large) = figures
    print(f"{longer / seconds:.1f} times the time, {large / small:.2f} times the memory")


def solve(*_):
    import numpy as np
    import torch

    from rollcast.forecast.forecaster import CHUNK
    from rollcast.forecast.lives import solve_lives

    typical = torch.tensor(TYPICAL_ROWS, dtype=torch.float64)[..., None]
    flows = typical * torch.randn(4, 7, 10 * LOANS, generator=torch.manual_seed(0)).exp()
    found, expected = [], []

    def batched():
        found[:] = [solve_lives(part) for part in flows.split(CHUNK, dim=-1)]

    def looped():
        identity, matrices = np.eye(4), (flows / flows.sum(1, keepdim=True)).permute(2, 0, 1)
        for rows in matrices.contiguous().numpy():
            fundamental = np.linalg.solve(identity - rows[:, :4], identity)
            expected.append((fundamental, fundamental @ rows[:, 4:]))

    ours, theirs = best_seconds(batched), best_seconds(looped, 1)
    error = max(
        np.abs(
            torch.cat([part[kind] for part in found]).numpy() / [e[kind] for e in expected] - 1
        ).max()
        for kind in (0, 1)
    )
    print(f"batched {ours:.2f} s, loop {theirs:.2f} s: {theirs / ours:.1f} times as fast")
    print(f"largest relative difference in N and B: {error:.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["matrices", "memory", "solve"])
    parser.add_argument("run", nargs="?")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        globals()[arguments.what](arguments.run, Path(folder))
