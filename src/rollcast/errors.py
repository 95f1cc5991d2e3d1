"""What rollcast raises and warns."""

import inspect
import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the file, place, cause and remedy."""


class RollcastWarning(UserWarning):
    """A result was produced, but the user should know something about it."""


def warn(message: str) -> None:
    """A RollcastWarning that points at the caller's own line, outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("rollcast.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RollcastWarning, stacklevel=level)
