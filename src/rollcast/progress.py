"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(title: str, total: int, unit: str, shown: bool, initial: int = 0) -> tqdm:
    """Where there is no terminal it is redrawn seldom, to keep logs short."""
    return tqdm(
        desc=title,
        total=total,
        initial=initial,
        unit=f" {unit}",
        disable=not shown,
        mininterval=0.2 if sys.stderr.isatty() else 30,
        maxinterval=60,
    )
