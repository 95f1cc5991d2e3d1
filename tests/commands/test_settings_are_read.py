"""A setting that nothing reads is accepted and ignored.

mypy says whose attribute each `x.name` is, so that a tensor's `device` cannot stand in for a
setting of that name.
"""

import dataclasses
import importlib
import inspect
import os
import re
from pathlib import Path

from mypy import build, find_sources, nodes, options, types

import rollcast
from rollcast.commands.main import COMMANDS
from rollcast.data.loans.settings import ColumnNames
from rollcast.run.settings import TrainerSettings

SOURCE = Path(rollcast.__file__).parent
# These commands hand all their settings to a function, as keywords.
KEYWORDS_OF = {"evaluate": rollcast.evaluate, "score": rollcast.score, "loan": rollcast.look_up}
REQUEST = "rollcast.scoring.request.ScoreRequest"


def attributes_read():
    """Each as (the class that declares it, its name)."""
    settings = options.Options()
    settings.preserve_asts = settings.export_types = settings.no_site_packages = True
    settings.python_executable, settings.cache_dir, settings.incremental = None, os.devnull, False
    found = build.build(find_sources.create_source_list([str(SOURCE)], settings), settings).types
    read = set()
    for node in filter(lambda node: isinstance(node, nodes.MemberExpr), found):
        owner = types.get_proper_type(found.get(node.expr))
        for kind in owner.items if isinstance(owner, types.UnionType) else [owner]:
            if isinstance(kind, types.Instance):
                read |= {(base.fullname, node.name) for base in kind.type.mro}
    return read


def unread(section, read, prefix):
    owners = [f"{kind.__module__}.{kind.__name__}" for kind in type(section).__mro__[:-1]]
    for name, value in vars(section).items():
        if isinstance(value, ColumnNames):  # read as a mapping, each role by its name
            quoted = "".join(path.read_text("utf-8") for path in SOURCE.glob("data/**/*.py"))
            yield from (f"{prefix}{name}.{r}" for r in vars(value) if f'"{r}"' not in quoted)
        elif dataclasses.is_dataclass(value):
            yield from unread(value, read, f"{prefix}{name}.")
        elif isinstance(section, TrainerSettings) and name in section.for_lightning():
            continue  # Lightning's Trainer would refuse one that it does not know
        elif not any((owner, name) in read for owner in owners):
            yield prefix + name


def is_used_by(function, name, read):
    """As a parameter, and once more in the body or through the request that the body makes."""
    body = inspect.getsource(function).rpartition('"""')[2]
    in_request = "ScoreRequest.of" in body and (REQUEST, name) in read
    is_parameter = name in inspect.signature(function).parameters
    return is_parameter and (in_request or re.search(rf"\b{name}\b", body))


def test_every_setting_is_read_by_the_code():
    read, dead = attributes_read(), []
    for command in COMMANDS:
        config = importlib.import_module(f"rollcast.commands.{command}").Config()
        function = KEYWORDS_OF.get(command)
        dead += [
            f"{command} {key}"
            for key in unread(config, read, "")
            if not (function and is_used_by(function, {"id": "loan_id"}.get(key, key), read))
        ]
    assert dead == []
