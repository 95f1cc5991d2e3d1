"""Memory-mapped arrays whose pages can be handed back after a pass over them."""

import mmap
import weakref
from pathlib import Path

import numpy as np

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
