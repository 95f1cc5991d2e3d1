"""Speed and memory of scoring, as ratios within one run. All books are simulated.

    python benchmarks/speed.py matrices RUN    the network against chained LightGBM
    python benchmarks/speed.py memory RUN      a million lifetimes against a hundred thousand
    python benchmarks/speed.py counts RUN      operations and waits that a GPU would see
    python benchmarks/speed.py against RUN SRC host time and attribution, against an older src/
    python benchmarks/speed.py gpu RUN         on a CUDA GPU: equality with the CPU, and rates
    python benchmarks/speed.py solve           batched fundamental matrices against a NumPy loop

RUN is the folder that `rollcast train out=RUN` writes, with LightGBM installed. For
`against`, the older code must have trained it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

LOANS, HORIZON = 100_000, 120
STRESS = {
    "lgd": 0.35,
    "shocks": {
        "mild": {"unemployment": 2, "hpi": -10, "gdp_growth": -2},
        "severe": {"unemployment": 5, "hpi": -25, "gdp_growth": -5},
    },
    "weights": [0.6, 0.3, 0.1],
}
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


def score_process(run, book, *settings, out=None):
    """Seconds and peak resident gigabytes of `rollcast score`, with nothing prepared before."""
    with tempfile.TemporaryDirectory() as folder:
        places = (
            f"run={run}",
            f"data.path={book}",
            f"data.cache={folder}/c",
            f"out={out or folder + '/s'}",
        )
        began = time.perf_counter()
        command = [sys.executable, "-m", "rollcast", "score", *places, *settings]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"This failed: {' '.join(command)}")
        return time.perf_counter() - began, usage.ru_maxrss / 2**20


def matrices(run_folder, scratch, _):
    import pandas as pd
    import torch

    import rollcast
    from rollcast.data.macro.extension import extend
    from rollcast.data.read import read_panel
    from rollcast.forecast.chunks import Plan
    from rollcast.forecast.forecaster import Forecaster

    write_book(scratch / "book.parquet", LOANS)
    pd.read_parquet(scratch / "book.parquet").to_csv(scratch / "book.csv", index=False)
    run, panel = rollcast.load(run_folder), read_panel(scratch / "book.parquet")
    rows, as_of = panel.offsets[1:] - 1, int(panel.month.max())
    macro = extend(run.macro, as_of + HORIZON, run.macro_means)

    forecaster = Forecaster(run.model, panel, [macro], as_of, HORIZON)

    def network():
        fresh = Forecaster(run.model, panel, [macro], as_of, HORIZON)
        list(fresh.map(lambda chunk: len([*fresh.tiles(chunk)]), Plan.fixed(rows, HORIZON)))

    ours = LOANS * HORIZON / best_seconds(network)
    # LightGBM works through chunks of this size one by one, so its rate holds for any number.
    some = rows[:8192]
    peer = run.challengers["lightgbm"]
    theirs = len(some) * HORIZON / best_seconds(lambda: peer.curves(panel, macro, some, HORIZON), 1)
    square = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / best_seconds(lambda: square @ square, 10)
    decoder, attended = forecaster.decoder, run.model.settings.heads * run.model.widths.lags
    outputs, features = decoder.covariate_weights.shape
    width, codes, _ = decoder.encoding_weights.shape
    weights = decoder.hidden_weights.numel() + decoder.stress_weights.numel() + width * codes
    weights += attended * (width - outputs + features + 1) + outputs * (features + 1 + attended)
    flops = 2 * weights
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


def memory(run_folder, scratch, _):
    """The second quarter has another LGD and outlook, so that its book is scored three times."""
    for loans in (LOANS, 10 * LOANS):
        write_book(book := scratch / f"{loans}.parquet", loans)
        first = scratch / f"first-{loans}"
        second = "lgd=0.4", "macro.revert_months=36", "by=[purpose,vintage]", f"previous={first}"
        figures = {
            "alone": score_process(run_folder, book, "lgd=0.35", "as_of=2019-09", out=first),
            "with by and previous": score_process(run_folder, book, *second),
        }
        for name, (seconds, peak) in figures.items():
            print(f"{loans:9,} whole lives, {name}: {seconds:.0f} s, {peak:.2f} GB", flush=True)


def counts(run_folder, scratch, _):
    from device_work import scoring_on_meta, training_work

    import rollcast
    from rollcast.data.loans.splits import SplitSettings, split_moves
    from rollcast.run.settings import RunSettings
    from rollcast.training.fit import prepare

    write_book(book := scratch / "book.parquet", LOANS)
    with scoring_on_meta() as work:
        rollcast.score(run_folder, book, horizon=HORIZON, tile=1_500_000, out=scratch / "scores")
    operations, waits = (n / (LOANS * HORIZON / 1e6) for n in (work.operations, work.waits))
    print(f"scoring, per million loan-months: {operations:.0f} operations, {waits:.2f} waits")
    history, steps = rollcast.simulate(3000), 128
    panel = history.panel()
    prepared = prepare(panel, history.economy(), split_moves(panel, SplitSettings()), RunSettings())
    work = training_work(prepared.module, prepared.data, steps)
    print(f"training, per step: {work.operations / steps:.0f} operations, {work.waits} waits")


def against(run_folder, scratch, older):
    """Each version runs `one_version` in turn, twice, and its best times count."""
    write_book(scratch / "large.parquet", LOANS)
    write_book(scratch / "small.parquet", 40_000)
    command, seconds = [sys.executable, __file__, "one_version", run_folder, scratch], {}
    for source in [older, ""] * 2:
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": source})
        seconds.setdefault(source, []).append([float(word) for word in printed.split()])
    then, now = ([*map(min, zip(*own, strict=True))] for own in seconds.values())
    names = "host work, 12 months", "the same with the report", "three scenarios, explained"
    for name, old, new in zip(names, then, now, strict=True):
        print(f"{name:28} {old:6.2f} s then, {new:6.2f} s now: {new / old:.2f} of the time")


def one_version(run_folder, scratch, books):
    """Host work is the processor time of a scoring on one thread, less that inside PyTorch."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    import rollcast

    class InTorch(TorchDispatchMode):
        seconds = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            began = time.process_time()
            result = function(*args, **(kwargs or {}))
            self.seconds += time.process_time() - began
            return result

    def year(out=None):
        began = time.process_time()
        rollcast.score(run, f"{books}/large.parquet", horizon=12, out=out)
        return time.process_time() - began

    run, cores = rollcast.load(run_folder), torch.get_num_threads()
    torch.set_num_threads(1)
    year(scratch / "scores")  # imports are not counted
    with InTorch() as inside:
        year()
    print(year() - inside.seconds, year(scratch / "scores") - inside.seconds)
    torch.set_num_threads(cores)
    print(best_seconds(lambda: rollcast.score(run, f"{books}/small.parquet", **STRESS), 1))


def gpu(run_folder, scratch, _):
    import pandas as pd

    import rollcast
    from rollcast.devices import choose_device

    choose_device("cuda")  # which says so if there is none
    write_book(book := scratch / "book.parquet", LOANS)
    run, results = rollcast.load(run_folder), {}
    for device in ("cpu", "cuda"):
        results[device] = rollcast.score(run, book, device=device, **STRESS).loans
        score = partial(rollcast.score, run, book, horizon=HORIZON, device=device)
        print(f"{device}: {LOANS * HORIZON / best_seconds(score):,.0f} loan-months a second")
    pd.testing.assert_frame_equal(*results.values(), rtol=1e-5, atol=1e-12)
    print("Every loan's figures agree to 1e-5 of their size.")
    history = rollcast.simulate()
    for device, precision in ("cpu", "32-true"), ("cuda", "32-true"), ("cuda", "bf16-mixed"):
        began, trainer = time.perf_counter(), {"accelerator": device, "precision": precision}
        trained = rollcast.train(history.loans, history.macro, trainer=trainer, challengers=[])
        nll = min(figures["nll/one_month"] for figures in trained.history)
        print(f"training, {device} {precision}: {time.perf_counter() - began:.0f} s, NLL {nll:.5f}")


def solve(*_):
    import numpy as np
    import torch

    from rollcast.forecast.trajectory import solve_lives

    typical = torch.tensor(TYPICAL_ROWS, dtype=torch.float64)[..., None]
    flows = typical * torch.randn(4, 7, 10 * LOANS, generator=torch.manual_seed(0)).exp()
    found, expected = [], []

    def batched():
        found[:] = [solve_lives(part) for part in flows.split(2000, dim=-1)]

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
    tasks = {
        task.__name__: task for task in (matrices, memory, counts, against, one_version, gpu, solve)
    }
    parser.add_argument("what", choices=tasks)
    parser.add_argument("run", nargs="?")
    parser.add_argument("src", nargs="?")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        tasks[arguments.what](arguments.run, Path(folder), arguments.src)
