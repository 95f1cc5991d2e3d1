"""docs/api.md, from the Google-style docstrings of the public names.

A class shows the members that tests/interface.json promises, so that the page names nothing else.
"""

import inspect
import json
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from docstring_parser import Docstring
from docstring_parser.google import GoogleParser, Section, SectionType

import rollcast
from rollcast.results import Showable

HEAD = """\
# API reference

The public functions and classes. [Python](python.md) has what they share, and what stays the same
from release to release. `scripts/build_docs.py` generates this page from the docstrings.

The examples write into the working folder, and assume a simulated `book` and a `run` trained on it:

```python
import numpy as np
import pandas as pd
import torch

import rollcast

book = rollcast.simulate(loans=500)
run = rollcast.train(
    book.loans, book.macro, split={"test_from": "2015-01"}, trainer={"max_epochs": 3}
)
print(run)
```"""
INTERFACE = Path(__file__).parents[1] / "tests/interface.json"
MEMBERS = json.loads(INTERFACE.read_bytes())["members"]
PUBLIC = {name: getattr(rollcast, name) for name in rollcast.__all__}
FUNCTIONS = {name: found for name, found in PUBLIC.items() if inspect.isfunction(found)}
CLASSES = {name: found for name, found in PUBLIC.items() if inspect.isclass(found)}
CONSTANTS = {name: found for name, found in PUBLIC.items() if name not in FUNCTIONS | CLASSES}

PARSER = GoogleParser()
# By default, what stands before a colon in `Returns:` would be taken for a type.
PARSER.add_section(Section("Returns", "returns", SectionType.SINGULAR))


def parsed(documented: Any) -> Docstring:
    return PARSER.parse(documented.__doc__)


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [own for own in inspect.signature(function).parameters.values() if own.name != "self"]


def methods(kind: type) -> dict[str, Callable[..., Any]]:
    """By a name such as `Run.save`. All results share `plot`, which is shown once."""
    found = {name: getattr(kind, name, None) for name in MEMBERS.get(kind.__name__, [])}
    return {
        f"{kind.__name__}.{name}": member
        for name, member in found.items()
        if (inspect.isfunction(member) or inspect.ismethod(member)) and member is not Showable.plot
    }


def attributes(kind: type) -> dict[str, str]:
    """Each one's meaning, from the class's `Attributes:`, or else from its property's docstring."""
    listed = {entry.arg_name: entry.description for entry in parsed(kind).params}
    names = MEMBERS.get(kind.__name__, [])
    found = {name: text for name, text in listed.items() if name in names}
    for name in names:
        if name not in found and name != "plot" and f"{kind.__name__}.{name}" not in methods(kind):
            getter = _getter(kind, name)
            found[name] = (getter and getter.__doc__) or ""
    return found


def _getter(kind: type, name: str) -> Callable[..., Any] | None:
    """The function behind a property or a cached property."""
    member = getattr(kind, name, None)
    return getattr(member, "fget", None) or getattr(member, "func", None)


def _attribute_type(kind: type, name: str) -> str:
    if getter := _getter(kind, name):
        return _type(inspect.signature(getter).return_annotation)
    return _type(kind.__dataclass_fields__[name].type)


def api_page() -> str:
    blocks = [HEAD, _index(), "## Functions"]
    for name, function in FUNCTIONS.items():
        blocks += [f"### `{name}`", *_function(f"rollcast.{name}", function)]
    blocks.append("## Classes")
    for kind in CLASSES.values():
        blocks += _class(kind)
    blocks += ["## Every result", "### `plot`", *_function("result.plot", Showable.plot)]
    blocks.append("## Constants")
    for name, value in CONSTANTS.items():
        blocks += [f"### `{name}`", _fenced("text", _wrapped(repr(value)))]
    return "\n\n".join(blocks) + "\n"


def _index() -> str:
    rows = ["| Name | Summary |", "|---|---|"]
    for name, found in (FUNCTIONS | CLASSES).items():
        first_sentence = re.split(r"(?<=\.) ", parsed(found).short_description)[0]
        rows.append(f"| {_link(name)} | {_prose(first_sentence)} |")
    rows += [
        f"| {_link(name)} | A `{type(value).__name__}`. |" for name, value in CONSTANTS.items()
    ]
    return "\n".join(rows)


def _function(name: str, function: Callable[..., Any]) -> Iterator[str]:
    doc = parsed(function)
    yield _signature(name, function)
    yield from _description(doc)
    meanings = {entry.arg_name: entry.description for entry in doc.params}
    if found := parameters(function):
        yield "**Parameters**"
        yield "\n".join(
            f"- `{own.name}` (`{_type(own.annotation)}`): {_prose(meanings.get(own.name, ''))}"
            for own in found
        )
    if doc.returns:
        kind = _type(inspect.signature(function).return_annotation)
        shown = _link(kind) if kind in CLASSES else f"`{kind}`"
        yield f"**Returns** {shown}: {_prose(doc.returns.description)}"
    for error in doc.raises:
        yield f"**Raises** `{error.type_name}`: {_prose(error.description)}"
    yield from _examples(doc)


def _class(kind: type) -> Iterator[str]:
    doc = parsed(kind)
    yield f"### class `{kind.__name__}`"
    if issubclass(kind, Exception):
        yield f"A subclass of `{kind.__base__.__name__}`."
    elif not issubclass(kind, Showable):  # results are returned, and never built by hand
        yield _signature(f"rollcast.{kind.__name__}", kind)
    yield from _description(doc)
    if found := attributes(kind):
        yield "**Attributes**"
        yield "\n".join(
            f"- `{name}` (`{_attribute_type(kind, name)}`): {_prose(text)}"
            for name, text in found.items()
        )
    if issubclass(kind, Showable):
        yield "[`plot`](#plot) draws it."
    yield from _examples(doc)
    for name, method in methods(kind).items():
        yield f"#### `{name}`"
        yield from _function(name, method)


def _signature(name: str, function: Callable[..., Any]) -> str:
    untyped = [own.replace(annotation=own.empty) for own in parameters(function)]
    return _fenced("text", _wrapped(f"{name}{inspect.Signature(untyped)}"))


def _description(doc: Docstring) -> list[str]:
    return [_prose(paragraph) for paragraph in (doc.description or "").strip().split("\n\n")]


def _examples(doc: Docstring) -> list[str]:
    return [_fenced("pycon", example.description) for example in doc.examples]


def _type(annotation: Any) -> str:
    """Without the names of modules: `DataFrame`, and not `pandas.DataFrame`."""
    text = annotation if isinstance(annotation, str) else inspect.formatannotation(annotation)
    return re.sub(r"\b(\w+\.)+", "", text)


def _prose(text: str) -> str:
    """On one line, with the manual's pages as links."""
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", " ".join(text.split()))


def _link(name: str) -> str:
    """A class's heading has a prefix, as `estimate` and `Estimate` would share an anchor."""
    prefix = "class-" if name in CLASSES else ""
    return f"[`{name}`](#{prefix}{name.lower()})"


def _wrapped(code: str) -> str:
    return textwrap.fill(code, 96, subsequent_indent="    ", break_long_words=False)


def _fenced(language: str, code: str) -> str:
    return f"```{language}\n{code}\n```"
