"""What rollcast raises and warns."""

import inspect
import json
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Any other text is quoted, lest it be read as a number, a list or nothing.
PLAIN_LABEL = r"(?!(?i:null|true|false|nan|inf)$)([^\W\d]([\w /+.-]*[\w+-])?|0|[1-9]\d*|\d{4}-\d\d)"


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


def idle_message(settings: Any, names: str, because: str, prefix: str | None = None) -> str:
    """About those of the space-separated settings that are not at their defaults, if any.

    `settings` is a dataclass, and `because` says why they can have no effect in this call.
    """
    defaults = type(settings)()
    prefix = getattr(settings, "prefix", "") if prefix is None else prefix
    idle = [prefix + n for n in names.split() if getattr(settings, n) != getattr(defaults, n)]
    verb = "have" if idle[1:] else "has"
    return f"{', '.join(idle)} {verb} no effect here: {because}." if idle else ""


def warn_idle(settings: Any, names: str, because: str, prefix: str | None = None) -> None:
    if message := idle_message(settings, names, because, prefix):
        warn(message)


def quoted(text: str, mark: str) -> str:
    """For Hydra, which treats backslashes as escapes only in front of a quote."""
    escaped = re.sub(rf"(\\*)({mark}|\Z)", lambda m: m[1] * 2 + (m[2] and "\\" + mark), text)
    return mark + escaped + mark


def typed(setting: str, value: object) -> str:
    """A setting as it would be typed on a command line, for a remedy."""

    def written(part: object) -> str:
        if isinstance(part, dict):
            return "{" + ",".join(f"{written(k)}:{written(v)}" for k, v in part.items()) + "}"
        if isinstance(part, list | tuple):
            return "[" + ",".join(map(written, part)) + "]"
        if not isinstance(part, str) or re.fullmatch(PLAIN_LABEL, part):
            return str(part)
        return quoted(part, '"')

    if "=" in setting:  # in the name of an entry, as of data.scale
        section, mapping, name = setting.split(".", 2)
        setting, value = f"{section}.{mapping}", {name: value}
    return shlex.quote(f"{setting}={written(value)}")


@contextmanager
def remembered_warnings() -> Iterator[list[str]]:
    """Our warnings within the block, which are shown as usual once it ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RollcastWarning)
        yield messages
    for warning in {str(warning.message): warning for warning in caught}.values():
        if warning.category is RollcastWarning:
            messages.append(str(warning.message))
            warn(messages[-1])
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def from_text(value: Any) -> Any:
    """Numbers and truth values, where a setting has several types and a file gave them as text."""
    if isinstance(value, dict):
        return {name: from_text(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(from_text, value))
    if isinstance(value, str) and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?|true|false", value.lower()):
        return json.loads(value.lower())
    return value
