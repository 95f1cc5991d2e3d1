"""Arrays that grow by appending, in memory or on disk."""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from rollcast.data.loans.mapped import map_array


class Store:
    """Named one-dimensional arrays. With a folder they are .npy files, read by memory-mapping."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._parts: defaultdict[str, list[np.ndarray]] = defaultdict(list)
        self._lengths: dict[str, int] = {}

    @classmethod
    def inside(cls, parent: Path | None) -> "Store":
        return cls(parent and Path(tempfile.mkdtemp(dir=parent)))

    def append(self, name: str, values: np.ndarray) -> None:
        self._lengths[name] = self._lengths.get(name, 0) + len(values)
        if self.folder is None:
            self._parts[name].append(values)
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
        if len(self._parts[name]) > 1:
            self._parts[name] = [np.concatenate(self._parts[name])]
        return self._parts[name][0]

    def path(self, name: str) -> Path:
        """Files are numbered in order of first use, so a column's name never becomes a path."""
        assert self.folder is not None
        return self.folder / f"{list(self._lengths).index(name)}.npy"
