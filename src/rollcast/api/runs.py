"""Opening a saved run."""

from pathlib import Path

from rollcast.api.arguments import checked
from rollcast.run.saved import Run, read_run


@checked
def load(run: str | Path) -> Run:
    """Open a saved run, of this release or of any before it.

    Args:
        run: The folder that `rollcast train` or `Run.save` wrote.

    Returns:
        The run, on the CPU.

    Example:
        >>> run.save("saved")
        >>> rollcast.load("saved").fingerprints() == run.fingerprints()
        True
    """
    return read_run(Path(run).expanduser())
