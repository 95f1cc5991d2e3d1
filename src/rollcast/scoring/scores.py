"""The result of scoring a book, in memory or in a folder."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rollcast.outputs import write_csv, write_json


class Parts:
    """Takes tables by name. With a folder, each is written at once as a Parquet part."""

    def __init__(self, folder: Path | None = None, rank: int = 0) -> None:
        self.folder, self.rank = folder, rank
        self.tables: dict[str, list[pa.Table]] = {}
        self.numbers = itertools.count()

    def add(self, name: str, table: pa.Table) -> None:
        if self.folder is None:
            self.tables.setdefault(name, []).append(table)
            return
        folder = self.folder / f"{name}.parquet"
        folder.mkdir(exist_ok=True)
        # Probabilities neither repeat nor compress, and trying costs more than the forecast.
        labels = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
        codecs = {name: "snappy" if name in labels else "none" for name in table.column_names}
        with (folder / f"part-{self.rank:03d}-{next(self.numbers):05d}.parquet").open("wb") as file:
            pq.write_table(table, file, use_dictionary=labels, compression=codecs)

    def frame(self, name: str) -> pd.DataFrame | None:
        if self.folder is None:
            return pa.concat_tables(self.tables[name]).to_pandas() if name in self.tables else None
        folder = self.folder / f"{name}.parquet"
        return pd.read_parquet(folder) if folder.exists() else None


@dataclass(repr=False)
class Scores:
    """docs/scoring.md describes each table. `loans` and `curves` are read when first used."""

    overview: pd.DataFrame  # by scenario
    portfolio: pd.DataFrame  # by scenario and month
    stages: pd.DataFrame | None
    drivers: pd.DataFrame | None
    matrices: pd.DataFrame | None
    paths: pd.DataFrame | None  # the macro values that were used
    ecl: float | None  # weighted over the scenarios
    facts: dict[str, Any]  # the book's size, the settings and the fingerprints
    notes: list[str]
    audit: dict[str, Any]
    _parts: Parts = field(default_factory=Parts)

    def __repr__(self) -> str:
        return (
            f"<Scores of {self.facts['loans']:,} loans at {self.facts['as_of']}>\n{self.overview}"
        )

    @cached_property
    def loans(self) -> pd.DataFrame:
        """A row per loan and scenario."""
        return self._parts.frame("loans")

    @cached_property
    def curves(self) -> pd.DataFrame | None:
        """A row per loan, scenario and month, if curves were asked for."""
        frame = self._parts.frame("curves")
        if frame is None:
            return None
        return frame.sort_values(["loan_id", "scenario"], kind="stable", ignore_index=True)


def write_tables(scores: Scores, folder: Path) -> None:
    """Everything but the Parquet parts, which are written as they are made."""
    for name in ("portfolio", "drivers", "matrices", "paths"):
        if (table := getattr(scores, name)) is not None:
            write_csv(folder / f"{name}.csv", table)
    write_json(folder / "audit.json", scores.audit)
    summary = {
        "weighted_ecl": scores.ecl,
        "scenarios": scores.overview.to_dict("index"),
        "stages": None if scores.stages is None else scores.stages.to_dict("index"),
        "notes": scores.notes,
    }
    write_json(folder / "summary.json", summary | scores.facts)
