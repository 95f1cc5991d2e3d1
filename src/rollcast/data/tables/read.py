"""Reading a file, folder, glob or DataFrame, whole or in batches."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from rollcast.data.tables import layout
from rollcast.data.tables.delimited import read_delimited
from rollcast.data.tables.files import File, find_files
from rollcast.data.tables.footers import count_footers
from rollcast.data.tables.settings import TableSettings
from rollcast.data.tables.table import FILE_SHIFT, Table
from rollcast.data.tables.text import as_array, as_text, listing
from rollcast.data.tables.workbook import read_workbook
from rollcast.errors import InputError

Source: TypeAlias = str | Path | pd.DataFrame

BATCH_CELLS = 4_000_000
LABEL_BYTES = 4096


def source_name(source: Source | File) -> str:
    return "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def read_table(source: Source | File, settings: TableSettings | None = None) -> Table:
    """A whole table with at least one row. Several files are stacked, and must share columns."""
    batches = list(stream_table(source, settings))
    columns = {}
    for name in batches[0].names:
        parts = [as_array(batch.data[name]) for batch in batches]
        if len({part.type for part in parts}) > 1:
            parts = [as_text(part) for part in parts]
        columns[name] = pa.concat_arrays(parts)
    marks = {batch.decimal for batch in batches}
    whole = replace(
        batches[-1],
        data=pa.table(columns),
        source=source_name(source),
        positions=np.concatenate([batch.positions for batch in batches]),
        footers=tuple(line for batch in batches for line in batch.footers),
        decimal=marks.pop() if len(marks) == 1 else None,
    )
    # Stray delimiters and spreadsheet margins leave columns with neither name nor content.
    margins = [
        name
        for number, name in enumerate(whole.names)
        if name == layout.unnamed(number) and whole.text(name).null_count == len(whole)
    ]
    return replace(whole, data=whole.data.drop_columns(margins))


def stream_table(source: Source | File, settings: TableSettings | None = None) -> Iterator[Table]:
    """The rows in batches of some megabytes, all with the first batch's columns."""
    first = None
    for batch in stream_rows(source, settings, header=True):
        first = first or replace(batch, data=batch.data[:1], positions=batch.positions[:1])
        yield batch if batch.names == first.names else _aligned(batch, first)


def stream_rows(
    source: Source | File, settings: TableSettings | None = None, header: bool = False
) -> Iterator[Table]:
    """Each file's batches with its own columns. A batch's `source` names its file.

    Without `header`, columns go by number, and a header line, if there is one, comes as a row.
    """
    settings = settings or TableSettings()
    if isinstance(source, pd.DataFrame):
        parts = [_frame_batches(source, settings)]
    else:
        files = [source] if isinstance(source, File) else find_files(source)
        parts = [_file_batches(file, settings, header, str(source)) for file in files]
    places: tuple[str, ...] = ()
    for part in parts:
        number = len(places)
        rows = 0
        for batch in filter(len, part):
            batch = _without_footers(batch, rows) if settings.is_tape else batch
            places, rows = places[:number] + batch.files, rows + len(batch)
            yield replace(batch, positions=batch.positions + (number << FILE_SHIFT), files=places)
    if not places:
        raise InputError(f"{source_name(source)} has no rows. Check the export that made it.")


def _without_footers(batch: Table, rows_before: int) -> Table:
    end = len(batch) - count_footers(batch.data, rows_before)
    places = tuple(map(batch.place, range(end, len(batch))))
    return replace(batch, data=batch.data[:end], positions=batch.positions[:end], footers=places)


def file_kind(file: File) -> str:
    return {b"PAR1": "Parquet", b"PK\x03\x04": "xlsx"}.get(file.start(4), "text")


def _file_batches(file: File, settings: TableSettings, header: bool, root: str) -> Iterator[Table]:
    head, kind = file.start(263), file_kind(file)
    if kind == "Parquet":
        yield from _parquet_batches(file, settings, root)
    elif kind == "xlsx":
        yield from read_workbook(file, settings, header)
    elif head[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file} is an old or protected workbook. Save it as xlsx or CSV.")
    elif head[257:] in (b"ustar\0", b"ustar ") and b"\0" in head:
        raise InputError(f"{file} is a tar archive. Unpack it, and name the folder.")
    else:
        yield from read_delimited(file, settings, header)


def _parquet_batches(file: File, settings: TableSettings, root: str) -> Iterator[Table]:
    # A partitioned data set keeps some columns in its folder names, as in date=2015-01/.
    folders = [part for part in file.path.parent.parts if "=" in part and part not in root]
    partitions = {unquote(k): unquote(v) for k, v in (part.split("=", 1) for part in folders)}
    with file.open() as stream:
        try:
            parquet = pq.ParquetFile(stream)
            coded = _few_labels(parquet.metadata)
            parquet = pq.ParquetFile(stream, metadata=parquet.metadata, read_dictionary=coded)
        except UnicodeError:
            raise OSError("a column name is damaged") from None
        names, row = layout.column_names(parquet.schema_arrow.names, str(file), settings), 1
        for batch in parquet.iter_batches(BATCH_CELLS // max(len(names), 1)):
            batch.validate(full=True)
            columns = dict(zip(names, batch.columns, strict=True))
            index = columns.pop("__index_level_0__", None)
            if index is not None and not pa.types.is_integer(index.type):
                columns = {layout.unnamed(0): index} | columns
            for name, value in partitions.items():
                blank = value == "__HIVE_DEFAULT_PARTITION__"
                columns.setdefault(name, pa.repeat("" if blank else value, len(batch)))
            rows = np.arange(row, row := row + len(batch))
            yield Table(pa.table(columns), str(file), rows, (f"{file}, row",), settings)


def _few_labels(metadata: pq.FileMetaData) -> list[str]:
    """The text columns that the file holds as codes for a few labels. They are quickest left so."""
    found = []
    for number in range(metadata.num_columns if metadata.num_row_groups else 0):
        kind, stored = metadata.schema.column(number), metadata.row_group(0).column(number)
        is_text = kind.logical_type.type == "STRING" and kind.path == kind.name
        labels = stored.data_page_offset - (stored.dictionary_page_offset or 0)
        if is_text and stored.has_dictionary_page and labels < LABEL_BYTES:
            found.append(kind.path)
    return found


def _frame_batches(frame: pd.DataFrame, settings: TableSettings) -> Iterator[Table]:
    source = source_name(frame)
    headings, columns = list(frame.columns), [column for _, column in frame.items()]
    for level, name in reversed(list(enumerate(frame.index.names))):
        labels = frame.index.get_level_values(level)
        if name not in headings and (name or not pd.api.types.is_integer_dtype(labels)):
            headings, columns = [name or "", *headings], [labels, *columns]
    names = layout.column_names(headings, source, settings)
    data = pa.table([as_array(column) for column in columns], names=names)
    size = BATCH_CELLS // max(len(names), 1)
    for start in range(0, data.num_rows, size):
        batch = data.slice(start, size)
        rows = np.arange(start, start + batch.num_rows) + 1
        yield Table(batch, source, rows, (f"{source}, row",), settings)


def _aligned(batch: Table, first: Table) -> Table:
    """The batch with its columns named and ordered like those of `first`."""
    found = {name: name if name in batch.names else batch.find(name) for name in first.names}
    odd = [name for name, own in found.items() if own is None]
    odd += [name for name in batch.names if name not in found.values()]
    if odd := [name for name in odd if not layout.is_unnamed(name)]:
        raise InputError(
            f"{batch.source} and {first.source} have different columns: only one has "
            f"{listing(odd)}. Give them the same columns, or name only the files that belong."
        )
    columns = {n: batch.data[own] if own else pa.nulls(len(batch)) for n, own in found.items()}
    return replace(batch, data=pa.table(columns))
