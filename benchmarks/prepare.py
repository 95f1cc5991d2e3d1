"""How fast, and in how much memory, loan tables become a panel.

    python benchmarks/prepare.py speed      2.4 million rows, in memory
    python benchmarks/prepare.py scale      3 and 30 million rows of CSV, and an epoch (Linux)

The tables are simulated: only their shape matters here.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

import rollcast
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import read_panel
from rollcast.data.tables import stream_table
from rollcast.simulator.files import write_book

MONTHS = 24
MONTHS_A_LOAN = 54  # in the simulator
TEXT = ("loan_id", "date", "state", "purpose", "region")


def month_of_book(loans: int, month: int) -> pa.Table:
    fixed, changing = np.random.default_rng(0), np.random.default_rng(month + 1)
    states = changing.choice(3, loans, p=[0.95, 0.04, 0.01])
    columns = {
        "loan_id": pa.array(fixed.permutation(loans) + 10**9).cast(pa.string()),
        "date": pa.repeat(f"{2015 + month // 12}-{month % 12 + 1:02d}", loans),
        "state": pa.array(["performing", "dpd30", "dpd60"]).take(states),
        "balance": (fixed.uniform(5e4, 5e5, loans) * (1 - month / 500)).round(2),
        "rate": fixed.uniform(2, 8, loans).round(3),
        "age": fixed.integers(0, 100, loans) + month,
        "remaining_term": fixed.integers(100, 360, loans) - month,
        "ltv": fixed.uniform(40, 100, loans).round(1),
        "credit_score": fixed.integers(550, 850, loans),
        "dti": fixed.uniform(10, 50, loans).round(1),
        "purpose": pa.array(["purchase", "refinance"]).take(fixed.integers(0, 2, loans)),
        "region": pa.array(["north", "south", "west"]).take(fixed.integers(0, 3, loans)),
    }
    return pa.table(columns)


def write_by_month(path: Path, rows: int) -> None:
    """Monthly tapes one after another, the order that takes the most sorting."""
    options = csv.WriteOptions(quoting_style="none")
    with csv.CSVWriter(path, month_of_book(1, 0).schema, write_options=options) as writer:
        for month in range(MONTHS):
            writer.write(month_of_book(rows // MONTHS, month))


def best_times(jobs: dict, repeats: int) -> dict[str, np.ndarray]:
    """Wall and processor seconds. Jobs take turns, so a busy moment does not fall on one alone."""
    best = {name: np.full(2, np.inf) for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            start = np.array([time.perf_counter(), time.process_time()])
            job()
            best[name] = np.minimum(best[name], [time.perf_counter(), time.process_time()] - start)
    return best


def tolerant_parse(path: Path) -> None:
    for batch in stream_table(path):
        for name in batch.names:
            if name not in TEXT:
                batch.numbers(name)


def strict_parse(path: Path) -> None:
    """Arrow's streaming reader, told every type, with nothing detected or mended."""
    names = month_of_book(1, 0).column_names
    types = {name: pa.string() if name in TEXT else pa.float64() for name in names}
    for _ in csv.open_csv(path, convert_options=csv.ConvertOptions(column_types=types)):
        pass


def speed(folder: Path, rows: int, repeats: int) -> None:
    by_month, by_loan = folder / "by_month.csv", folder / "by_loan.csv"
    write_by_month(by_month, rows)
    table = pa.concat_tables(month_of_book(rows // MONTHS, month) for month in range(MONTHS))
    table = table.take(pc.sort_indices(table["loan_id"]))
    csv.write_csv(table, by_loan, csv.WriteOptions(quoting_style="none"))
    parquet.write_table(table, folder / "by_loan.parquet")
    jobs = {
        "CSV by loan": lambda: read_panel(by_loan),
        "CSV by month": lambda: read_panel(by_month),
        "Parquet by loan": lambda: read_panel(folder / "by_loan.parquet"),
        "tolerant parsing alone": lambda: tolerant_parse(by_loan),
        "strict parsing alone": lambda: strict_parse(by_loan),
    }
    best = best_times(jobs, repeats)
    print(f"{rows:,} rows, {table.num_columns} columns, {by_loan.stat().st_size / 1e6:.0f} MB")
    for name, (wall, processor) in best.items():
        print(f"{name:<26}{wall:6.2f} s{processor:7.2f} s of processor time")
    extra = (best["tolerant parsing alone"] - best["strict parsing alone"])[1]
    share = extra / (best["CSV by loan"][1] - extra)
    print(f"Tolerance adds {share:.0%} to the processor time of reading a clean CSV.")


def scale(folder: Path, rows: int) -> None:
    for size in (rows // 10, rows):
        write_book(folder, size // MONTHS_A_LOAN, 0, "csv")
        os.sync()  # or preparing would wait on the disk for its own input
        # A fresh process, so that its memory is that of this work alone.
        subprocess.run([sys.executable, __file__, "one", "--folder", folder], check=True)


def prepare_one(folder: Path) -> None:
    peak = [0]

    def watch() -> None:
        while True:
            with suppress(OSError):
                status = Path("/proc/self/status").read_text()
                peak[0] = max(peak[0], int(status.partition("RssAnon:")[2].split()[0]))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    path, start = folder / "loans.csv", time.perf_counter()
    settings = DataSettings(cache=str(folder / "cache"), cache_above_mb=0)
    rows = read_panel(path, settings).rows
    first = time.perf_counter() - start
    read_panel(path, settings)
    print(
        f"{rows:>11,} rows, {path.stat().st_size / 1e9:.2f} GB: {first:.1f} s "
        f"({1e6 * first / rows:.2f} µs a row), peak {peak[0] * 1024 / 1e9:.2f} GB beyond mapped "
        f"files; reused in {time.perf_counter() - start - first:.3f} s"
    )
    start, trainer = time.perf_counter(), {"max_epochs": 1, "progress": False}
    rollcast.train(
        path, folder / "macro.csv", data=asdict(settings), trainer=trainer, challengers=[]
    )
    seconds = time.perf_counter() - start
    print(
        f"{'':13}training for one epoch: {seconds:.0f} s ({1e6 * seconds / rows:.2f} µs a row), "
        f"peak {peak[0] * 1024 / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["speed", "scale", "one"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="for temporary files; scale needs 8 GB")
    arguments = parser.parse_args()
    if arguments.what == "one":
        prepare_one(arguments.folder)
    else:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
            if arguments.what == "speed":
                speed(Path(scratch), arguments.rows or 2_400_000, arguments.repeats)
            else:
                scale(Path(scratch), arguments.rows or 30_000_000)
