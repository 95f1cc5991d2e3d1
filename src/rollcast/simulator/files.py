"""A simulated book as files."""

from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

from rollcast.errors import InputError
from rollcast.outputs import write_csv
from rollcast.simulator.book import loan_batches
from rollcast.simulator.economy import LAST_MONTH, TEST_FROM, World, simulate_economy

LABEL = """\
SIMULATED DATA. No loan, borrower or economic figure in this folder is real.

Made by: rollcast simulate loans={loans} seed={seed}{world}

{loan_file:<15}a row per loan and month, 2000-01 to 2019-12
macro.csv      the economy that these loans lived through
baseline.csv   a calm scenario from 2020-01
recession.csv  the baseline with a recession of average size

The standard split is split.test_from={test_from}.
"""


def write_book(
    folder: Path, loans: int, seed: int, file_format: str, world: World | None = None
) -> Counter[str]:
    """Write the loans batch by batch, with their economy. Returns the rows in each state."""
    if file_format not in ("csv", "parquet"):
        raise InputError(f"format={file_format} is not known. Choose csv or parquet.")
    economy = simulate_economy(seed, world)
    write_csv(folder / "macro.csv", economy.table())
    for name in ("baseline", "recession"):
        table = economy.scenario(LAST_MONTH, recession=name == "recession")
        write_csv(folder / f"{name}.csv", table)
    path = folder / f"loans.{file_format}"
    unusual = {name: v for name, v in vars(economy.world).items() if v != getattr(World, name)}
    options = "".join(f" {name}={str(value).lower()}" for name, value in unusual.items())
    label = LABEL.format(
        loans=loans, seed=seed, world=options, loan_file=path.name, test_from=TEST_FROM
    )
    (folder / "SIMULATED.txt").write_text(label, encoding="utf-8")

    rows: Counter[str] = Counter()
    schema = _arrow(next(loan_batches(1))).schema
    with path.open("wb") as file, _writer(file, schema, file_format) as writer:
        for batch in loan_batches(loans, seed, world):
            writer.write_table(_arrow(batch).cast(schema))
            rows.update(batch["state"].value_counts().to_dict())
    return rows


def _arrow(batch: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(batch, preserve_index=False).replace_schema_metadata()


def _writer(file: BinaryIO, schema: pa.Schema, file_format: str) -> Any:
    if file_format == "parquet":
        return parquet.ParquetWriter(file, schema, compression="zstd")
    # Arrow would quote the header, and no simulated text needs quotes.
    file.write((",".join(schema.names) + "\n").encode())
    options = csv.WriteOptions(include_header=False, quoting_style="none")
    return csv.CSVWriter(file, schema, write_options=options)
