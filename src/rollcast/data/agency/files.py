"""Telling agency files apart, and pairing performance files with their origination files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from rollcast.data.agency.layouts import AGENCIES, Layout, is_date, layout_of
from rollcast.data.tables import File, Table, TableSettings, as_text, find_files, stream_rows
from rollcast.errors import InputError

SAMPLE_ROWS = 50
ORIGINATION_NAME = re.compile(r"acq|orig|^historical_data(?!.*time)", re.IGNORECASE)
ORIGINATION_FOLDERS = ("acq", "acquisition", "Acquisition", "orig", "origination")
VINTAGE = re.compile(r"(?<!\d)(\d{4})_?Q([1-4])|Q([1-4])_?(\d{4})|(?<!\d)((?:19|20)\d\d)(?!\d)")


@dataclass(frozen=True)
class AgencyFile:
    file: File
    layout: Layout
    width: int
    headings: tuple[str, ...]  # what header rows have in place of a loan id

    def batches(self, settings: TableSettings) -> Iterator[Table]:
        """The rows, without header rows, which files joined end to end repeat."""
        for batch in stream_rows(self.file, settings):
            if self.headings:
                ids = batch.text(self.layout.columns["loan_id"] - 1).fill_null("")
                if (is_header := pc.is_in(ids, pa.array(self.headings))).true_count:
                    batch = batch.take(~is_header.to_numpy(False))
            if len(batch) or batch.footers:
                yield batch


def identify(file: File, agency: str, settings: TableSettings) -> AgencyFile:
    """A file's layout, from its first rows."""
    batch = next(stream_rows(file, settings))
    columns = [as_text(cells[:SAMPLE_ROWS]).fill_null("").to_pylist() for cells in batch.data]
    rows, width = list(zip(*columns, strict=True)), len(columns)
    headers = list(takewhile(lambda row: not any(map(is_date, row)), rows))
    layouts = list(filter(None, map(layout_of, rows)))
    layout = max(layouts, key=layouts.count, default=None)
    if layout is None or (headers and layout.agency != agency):
        raise InputError(
            f"{file} is in no {AGENCIES[agency]} layout: it has {width} columns and begins "
            f"{'|'.join(rows[0])[:60]!r}. Name only the agency's own files in data.path, or use "
            "data=panel for a table with named columns."
        )
    if layout.agency != agency:
        raise InputError(f"{file} is a {layout}. Read it with data={layout.agency}.")
    if width not in layout.widths:
        raise InputError(
            f"{file} looks like a {layout}, but has {width} columns where {layout.widths[0]} to "
            f"{layout.widths[-1]} are known. Use the file as the agency published it."
        )
    headings = tuple(row[layout.columns["loan_id"] - 1] for row in headers)
    return AgencyFile(file, layout, width, headings)


def pair_files(
    path: str, agency: str, settings: TableSettings
) -> list[tuple[AgencyFile, list[AgencyFile]]]:
    """Each monthly file with the origination files that may hold its loans."""
    files = [identify(file, agency, settings) for file in find_files(path)]
    originations = [file for file in files if not file.layout.is_monthly]
    pairs: list[tuple[AgencyFile, list[AgencyFile]]] = []
    for file in files:
        if file.layout.is_monthly and file.layout.has_origination:
            pairs.append((file, []))
        elif file.layout.is_monthly:
            own = [other for other in originations if _may_match(file.file, other.file)]
            pairs.append((file, own or _siblings(file.file, agency, settings)))
    if not pairs:
        raise InputError(
            f"{path} holds no monthly rows, only a {originations[0].layout}. Name the performance "
            "file, or the folder that holds both."
        )
    return pairs


def _vintage(file: File) -> str:
    """The quarter or year in a file's name, as 2007Q3 or 2007, or else nothing."""
    found = VINTAGE.search(file.name.upper())
    if not found:
        return ""
    return found[5] or f"{found[1] or found[4]}Q{found[2] or found[3]}"


def _may_match(one: File, other: File) -> bool:
    first, second = _vintage(one), _vintage(other)
    return first.startswith(second) or second.startswith(first)


def _siblings(file: File, agency: str, settings: TableSettings) -> list[AgencyFile]:
    """Origination files of the same vintage beside `file`, or in a folder such as ../acq."""
    folder = file.path.absolute().parent
    folders = [folder, *(folder.parent / name for name in ORIGINATION_FOLDERS)]
    candidates = []
    for place in dict.fromkeys(folders):
        for path in sorted(place.glob("[!.]*")):
            is_named = ORIGINATION_NAME.search(path.name) and _vintage(File(path)) == _vintage(file)
            if is_named and path.is_file():
                candidates += [own for own in find_files(path) if ORIGINATION_NAME.search(own.name)]
    found = (identify(candidate, agency, settings) for candidate in candidates)
    return [sibling for sibling in found if not sibling.layout.is_monthly]
