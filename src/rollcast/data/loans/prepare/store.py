"""Arrays that grow by appending, in memory or on disk."""

import tempfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from rollcast.data.loans.mapped import map_array

GROWTH = 6  # room that is never written to takes no memory


class Store:
    """Named one-dimensional arrays. With a folder they are .npy files, read by memory-mapping."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._held: dict[str, np.ndarray] = {}
        self._lengths: dict[str, int] = {}

    @classmethod
    def inside(cls, parent: Path | None) -> "Store":
        return cls(parent and Path(tempfile.mkdtemp(dir=parent)))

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
        path = self.path(name)
        with path.open("r+b" if path.exists() else "wb") as file:
            # NumPy pads the header so that it keeps its size as the length grows.
            header = npy.header_data_from_array_1_0(np.empty(0, values.dtype))
            npy.write_array_header_1_0(file, header | {"shape": (self._lengths[name],)})
            file.seek(0, 2)
            file.write(np.ascontiguousarray(values).data)

    def __getitem__(self, name: str) -> np.ndarray:
        if self.folder is not None:
            return map_array(self.path(name))
        return self._held[name][: self._lengths[name]]

    def path(self, name: str) -> Path:
        """Files are numbered in order of first use, so a column's name never becomes a path."""
        assert self.folder is not None
        return self.folder / f"{list(self._lengths).index(name)}.npy"
