"""What rollcast raises and warns."""

import inspect
import warnings
from typing import Any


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


def warn_idle(settings: Any, names: str, because: str, prefix: str | None = None) -> None:
    """One warning for those of the space-separated settings that are not at their defaults.

    `settings` is a dataclass, and `because` says why they can have no effect in this call.
    """
    defaults = type(settings)()
    prefix = getattr(settings, "prefix", "") if prefix is None else prefix
    idle = [prefix + n for n in names.split() if getattr(settings, n) != getattr(defaults, n)]
    if idle:
        warn(f"{', '.join(idle)} {'have' if idle[1:] else 'has'} no effect here: {because}.")
