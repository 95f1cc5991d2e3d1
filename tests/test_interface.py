"""What users' programs rely on. interface.json may grow, and nothing in it may change."""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pandas as pd
import pytest

import rollcast
from rollcast.commands.main import COMMANDS

ROOT = Path(__file__).parents[1]
PINNED = json.loads((ROOT / "tests/interface.json").read_text(encoding="utf-8"))
RUNS = {
    "simulate": "loans=50",
    "inspect": "data.path={book}/loans.csv",
    "evaluate": "run={run}",
    "score": "run={run} data.path={book}/loans.csv lgd=0.35 curves=true weights=[0.5,0.5] "
    "by=[purpose] previous={earlier} adjust.cure=0.9 intervals=true "
    "scenarios=[{book}/baseline.csv,{book}/recession.csv]",
    "loan": "run={run} data.path={book}/loans.csv id={loan} as_of={month}",
    "estimate": "data.path={book}/loans.csv weight=balance by=purpose stayers=true",
    "project": "matrix={matrices}/ratings.csv interest=0.05 payments=1 balances={{AAA:1}}",
    "generator": "matrix={matrices}/ratings.csv method=entropy targets={matrices}/ratings.csv",
}


def parameters(name):
    """As they are written, such as `horizon=None`, with a star before those taken by name only."""
    owner, _, member = name.partition(".")
    function = getattr(getattr(rollcast, owner), member) if member else getattr(rollcast, owner)
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def settings(command):
    def keys(section, prefix):
        for entry in dataclasses.fields(section):
            if dataclasses.is_dataclass(value := getattr(section, entry.name)):
                yield from keys(value, f"{prefix}{entry.name}.")
            else:
                yield prefix + entry.name

    return list(keys(importlib.import_module(f"rollcast.commands.{command}").Config(), ""))


def written(command, cli, out, **places):
    """The columns or keys of each file that the command writes."""
    first = pd.read_csv(places["book"] / "loans.csv", nrows=1).iloc[0]
    places |= {"matrices": ROOT / "data/matrices", "month": first["date"], "loan": first["loan_id"]}
    if command == "score":
        places["earlier"] = out
        rollcast.score(places["run"], places["book"] / "loans.csv", lgd=0.3, out=out)
    cli(command, *(part.format(**places) for part in RUNS[command].split()), f"out={out}")
    readers = {
        ".csv": pd.read_csv,
        ".parquet": pd.read_parquet,
        ".json": lambda path: json.loads(path.read_bytes()),
    }
    files = sorted(out.glob("[!.]*"))
    return {path.name: list(readers.get(path.suffix, lambda _: [])(path)) for path in files}


def test_the_public_names_are_pinned_and_documented():
    assert sorted(rollcast.__all__) == sorted(PINNED["names"])
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in rollcast.__all__:
        assert getattr(rollcast, name) is not None
        assert f"`{name}`" in manual or f"`rollcast.{name}`" in manual
    for name, members in PINNED["members"].items():
        kind = getattr(rollcast, name)
        assert set(members) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}


@pytest.mark.parametrize("name", PINNED["signatures"])
def test_calls_keep_working(name):
    found, pinned = parameters(name), PINNED["signatures"][name]
    positional = [parameter for parameter in pinned if not parameter.startswith("*")]
    assert found[: len(positional)] == positional
    assert set(pinned) <= set(found)
    assert all("=" in added for added in set(found) - set(pinned))


@pytest.mark.parametrize("command", {**PINNED["settings"], **COMMANDS})
def test_settings_stay(command):
    assert set(PINNED["settings"][command]) <= set(settings(command))


@pytest.mark.parametrize("command", PINNED["files"])
def test_files_keep_their_columns(command, cli, run_folder, book_folder, tmp_path, few_draws):
    found = written(command, cli, tmp_path, run=run_folder, book=book_folder)
    for file, columns in PINNED["files"][command].items():
        assert [column for column in found[file] if column in columns] == columns
