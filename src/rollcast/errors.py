"""The error and the warning, and settings written as a user would type them."""

import difflib
import json
import re
import shlex
from collections.abc import Iterable
from typing import Any

# Any other text is quoted, lest it be read as a number, a list or nothing.
PLAIN_LABEL = r"(?!(?i:null|true|false|nan|inf)$)([^\W\d]([\w /+.-]*[\w+-])?|0|[1-9]\d*|\d{4}-\d\d)"


class InputError(ValueError):
    """Input that cannot be used. The message names the file, place, cause and remedy."""


class RollcastWarning(UserWarning):
    """A result was produced, but the user should know something about it.

    `code` is its stable name, which `accept` takes.
    """

    def __init__(self, *message: object, code: str | None = None) -> None:
        super().__init__(*message)
        self.code = code


def plural(count: int, one: str, many: str | None = None) -> str:
    """The form of a word that goes with `count`. `many` is for those that do not just add an s."""
    return one if count == 1 else many or f"{one}s"


def did_you_mean(given: str, known: Iterable[str]) -> str | None:
    close = difflib.get_close_matches(given, list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else None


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


def from_text(value: Any) -> Any:
    """Numbers and truth values, where a setting has several types and a file gave them as text."""
    if isinstance(value, dict):
        return {name: from_text(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(from_text, value))
    if isinstance(value, str) and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?|true|false", value.lower()):
        return json.loads(value.lower())
    return value
