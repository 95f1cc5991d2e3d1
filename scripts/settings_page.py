"""docs/settings.md, from the commands' settings and the comment beside or above each."""

import dataclasses
import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

from rollcast.commands.grammar import written
from rollcast.commands.main import COMMANDS

HEAD = """\
# Settings

Every setting of every command, with its default. Type one as `name=value`, as
[Training](training.md#settings) explains. `null` means that it is not given. In Python, the same
names are arguments, and a section such as `data` is a mapping (`macro` is `macro_options` there).

`scripts/build_docs.py` generates this page from the code.
"""
TITLES = {
    "data": "How [loans](data.md) are read.",
    "macro": "How [economic series](macro.md) are read.",
    "trainer": "How the network is [trained](training.md).",
}
Row = tuple[str, str, str]  # a setting's name, default and meaning


source_of = functools.cache(inspect.getsource)


def meaning(kind: type, name: str) -> str:
    owner = next(own for own in kind.__mro__ if name in inspect.get_annotations(own))
    field = rf"((?:^    # .*\n)*)^    {name}: .*?(?:  # (?!type:)(.*))?(?:  # type:.*)?$"
    above, beside = re.search(field, source_of(owner), re.M).groups()
    text = beside or " ".join(line.strip(" #") for line in above.splitlines()).rstrip(".")
    if not text and owner.__name__ == "LightningArguments":
        return "as in Lightning's Trainer"
    text = re.sub(r"^(?!None|Lightning)[A-Z](?![A-Z])", lambda first: first[0].lower(), text)
    return re.sub(r"\bNone\b", "`null`", text)


def rows(section: Any, prefix: str = "") -> Iterator[Row]:
    for entry in dataclasses.fields(section):
        name, value = prefix + entry.name, getattr(section, entry.name)
        if dataclasses.is_dataclass(value):
            yield from rows(value, f"{name}.")
            continue
        text = str(value).lower() if isinstance(value, bool) else written(value).replace("'", "")
        yield (
            name,
            "required" if value == "???" else f"`{text}`",
            meaning(type(section), entry.name),
        )


def sections() -> Iterator[tuple[str, str, list[Row]]]:
    """Each command, and then the sections that several commands share."""
    found = {
        name: list(rows(importlib.import_module(f"rollcast.commands.{name}").Config()))
        for name in COMMANDS
    }
    shared = {
        name: [row for row in found["train"] if row[0].startswith(f"{name}.")] for name in TITLES
    }
    for command, own in found.items():
        for name, common in shared.items():
            if {row[0] for row in common} <= {row[0] for row in own}:
                own = [row for row in own if row not in common]
                own.append((f"{name}.*", "", f"see [{name}](#{name})"))
        yield f"rollcast {command}", f"{COMMANDS[command]}.", own
    for name, about in TITLES.items():
        yield name, f"{about} With a run, what is not given is as it was in training.", shared[name]


def settings_page() -> str:
    parts, headings = [HEAD], "| Setting | Default | Meaning |\n|---|---|---|\n"
    for title, about, settings in sections():
        lines = "".join(f"| `{name}` | {default} | {text} |\n" for name, default, text in settings)
        parts.append(f"## {title}\n\n{about}\n\n{headings}{lines}")
    return "\n".join(parts)
