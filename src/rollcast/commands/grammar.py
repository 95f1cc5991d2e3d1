"""Values on the command line, where Hydra's grammar is too narrow for headings and labels.

It takes no accents or brackets in unquoted text, and no quotes around a key. So what it cannot
parse is read here and written again. A key's odd characters travel through Hydra as `%u0000e9`.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from rollcast.errors import quoted

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# Quotes count only around a whole key or value, so that d'été needs no care.
TOKEN = re.compile(rf"(?:^|(?<=[\[{{,:]))\s*(?:{QUOTED})(?=\s*(?:[\]}},:]|$))|\\.|.", re.DOTALL)


def parsed(override: str) -> Override | None:
    """Hydra's own reading, if it has one."""
    try:
        return OverridesParser.create().parse_override(override)
    except HydraException:
        return None


def read_value(text: str) -> Any:
    """A mapping, a list or text. Numbers, true and null are what they are to Hydra."""
    text = text.strip()
    if text[:1] + text[-1:] == "[]":
        return [read_value(item) for item in split_commas(text[1:-1])]
    entries = split_commas(text[1:-1]) if text[:1] + text[-1:] == "{}" else []
    # The last colon, since a label may hold one.
    cuts = [max(_outer(entry, ":"), default=0) for entry in entries]
    if entries and all(cuts):
        pairs = ((entry[:cut], entry[cut + 1 :]) for entry, cut in zip(entries, cuts, strict=True))
        return {_scalar(key.strip()): read_value(value) for key, value in pairs}
    return {} if text == "{}" else _scalar(text)


def split_commas(text: str) -> list[str]:
    """The parts between the commas that no bracket or quote encloses."""
    cuts = [-1, *_outer(text, ","), len(text)] if text.strip() else []
    return [text[low + 1 : high] for low, high in pairwise(cuts)]


def written(value: Any) -> str:
    """As Hydra reads it back, once `restored`."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{_key(key)}:{written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(written, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else str(value)
    return quoted(value, "'")


def restored(text: str) -> str:
    return re.sub(r"%u([0-9a-f]{6})", lambda found: chr(int(found[1], 16)), text)


def _key(key: Any) -> str:
    if not isinstance(key, str):
        return written(key)
    # The label 1.50 must not become the number 1.5.
    odd = r"[^\w.+-]" if str(_scalar(key)) == key else r"^.|[^\w.+-]"
    return re.sub(odd, lambda found: f"%u{ord(found[0]):06x}", key, flags=re.ASCII)


def _scalar(text: str) -> Any:
    if re.fullmatch(rf"{QUOTED}|[\w.+-]+", text) and (plain := parsed(f"x={text}")):
        return plain.value()
    return re.sub(r"\\(\W)", r"\1", text)


def _outer(text: str, mark: str) -> Iterator[int]:
    depth = 0
    for token in TOKEN.finditer(text):
        if token[0] == mark and not depth:
            yield token.start()
        depth = max(depth + (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}")), 0)
