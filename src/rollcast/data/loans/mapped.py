"""Arrays that may be too large for memory: written in pieces, and read by memory-mapping."""

import mmap
import weakref
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

GROWTH = 6  # of an array in memory; room that is never written to takes none
_open: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def map_array(path: Path) -> np.ndarray:
    array = np.load(path, mmap_mode="r")
    _open.add(array.base)
    return array


def release_pages() -> None:
    """Pages that were read count against the process until this. They stay in the disk cache."""
    if hasattr(mmap, "MADV_DONTNEED"):
        for mapping in list(_open):
            mapping.madvise(mmap.MADV_DONTNEED)


class Store:
    """Named one-dimensional arrays. With a folder they are .npy files, read by memory-mapping."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._held: dict[str, np.ndarray] = {}
        self._lengths: dict[str, int] = {}

    def append(self, name: str, values: np.ndarray) -> None:
        start = self._lengths.get(name, 0)
        self._lengths[name] = stop = start + len(values)
        if self.folder is None:
            held = self._held.setdefault(name, values)
            if stop > len(held):
                self._held[name] = np.empty(GROWTH * stop, held.dtype)
                self._held[name][:start] = held[:start]
            if held is not values or start:
                np.copyto(self._held[name][start:stop], values, casting="safe")
            return
        path = self._path(name)
        with path.open("r+b" if path.exists() else "wb") as file:
            # NumPy pads the header so that it keeps its size as the length grows.
            header = npy.header_data_from_array_1_0(np.empty(0, values.dtype))
            npy.write_array_header_1_0(file, header | {"shape": (self._lengths[name],)})
            file.seek(0, 2)
            file.write(np.ascontiguousarray(values).data)

    def __getitem__(self, name: str) -> np.ndarray:
        if self.folder is not None:
            return map_array(self._path(name))
        return self._held[name][: self._lengths[name]]

    def _path(self, name: str) -> Path:
        """Files are numbered in order of first use, so a column's name never becomes a path."""
        assert self.folder is not None
        return self.folder / f"{list(self._lengths).index(name)}.npy"
