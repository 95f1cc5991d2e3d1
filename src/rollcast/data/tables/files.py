"""Finding the files behind a path, and unpacking them as they are read."""

import bz2
import glob
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, Any

import pyarrow as pa

from rollcast.data.tables.settings import FREE_UNPACKED_BYTES, MAX_UNPACKED_RATIO
from rollcast.errors import InputError

UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
NOT_TABLES = {".md", ".pdf", ".doc", ".docx", ".json", ".yaml", ".yml", ".html", ".png", ".log"}
NOT_TABLES |= {".crc", ".ini", ".db", ".py", ".ipynb", ".sas", ".r"}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
MAX_ZIP_DEPTH = 2  # agencies ship a year as a zip of quarterly zips


@dataclass(frozen=True)
class File:
    """A file on disk, or the one reached from it through these members of zip archives."""

    path: Path
    members: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "/".join([str(self.path), *self.members])

    @property
    def name(self) -> str:
        return PurePath(str(self)).name

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Damage met while reading them becomes an InputError."""
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
                for member in self.members:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    if archive.getinfo(member).flag_bits & 1:
                        raise InputError(f"{self} is protected by a password. Unpack it first.")
                    stream = stack.enter_context(archive.open(member))
                start = stream.read(8)
                stream.seek(0)
                for magic, unpack in UNPACKERS.items():
                    if start.startswith(magic):
                        stream = stack.enter_context(unpack(stream))
                yield stream
        except PermissionError:
            raise InputError(f"{self} may not be read. Check its permissions.") from None
        except (*DAMAGE, NotImplementedError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(f"{self} cannot be read ({cause}). Export it again.") from None

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def check_unpacked(self, size: int) -> None:
        if size > max(FREE_UNPACKED_BYTES, MAX_UNPACKED_RATIO * self.path.stat().st_size):
            raise InputError(
                f"{self} unpacks to over {MAX_UNPACKED_RATIO} times its size, which is the limit. "
                "If it is sound, unpack it first."
            )


def find_files(source: str | os.PathLike[str]) -> list[File]:
    """The tables in a file, folder or glob, in order of name. A zip counts as a folder."""
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's raises on an unknown user)
    if not str(source).strip():
        raise InputError("The path is empty. Name a file, a folder or a glob.")
    if os.path.exists(path):  # noqa: PTH110 (Path's raises on an overlong name)
        matches = [path]
    else:
        matches = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(f"{source} does not exist. Check the path.")
    paths = dict.fromkeys(found for match in matches for found in _walk(match))
    files = [file for found in paths for file in _unzipped(File(found))]
    if not files:
        raise InputError(f"{source} holds no tables. Name a CSV, Parquet or xlsx file.")
    return files


def _walk(path: Path) -> list[Path]:
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the table to one first.")
        return [path]
    inside = (found for found in path.rglob("*") if found.is_file())
    return sorted(found for found in inside if _may_be_table(found.relative_to(path)))


def _may_be_table(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "_", "~$")) for part in path.parts)
    about = path.stem.lower() in ("readme", "license", "licence")
    return not (hidden or about or path.suffix.lower() in NOT_TABLES)


def _unzipped(file: File) -> list[File]:
    if file.start(4) != b"PK\x03\x04":
        return [file]
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
    file.check_unpacked(sum(member.file_size for member in members))
    names = sorted(member.filename for member in members)
    if "xl/workbook.xml" in names:
        return [file]
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise InputError(f"{file} is an office document but not xlsx. Save it as xlsx or CSV.")
    if len(file.members) == MAX_ZIP_DEPTH:
        raise InputError(f"{file} is a zip inside {MAX_ZIP_DEPTH} others. Unpack it first.")
    inside = (File(file.path, (*file.members, n)) for n in names if _may_be_table(PurePath(n)))
    return [found for member in inside for found in _unzipped(member)]
