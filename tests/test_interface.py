"""What users' programs rely on. interface.json may grow, and nothing in it may change."""

import dataclasses
import importlib
import inspect
import json
import warnings
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import rollcast
from rollcast.commands.main import COMMANDS

ROOT = Path(__file__).parents[1]
PINNED = json.loads((ROOT / "tests/interface.json").read_text(encoding="utf-8"))
FORMAT_2 = ROOT / "tests/training/format_2"
# The first word of a key is the command. Further words name a use that writes other files.
RUNS = {
    "demo": "loans=150 trainer.max_epochs=1",
    "train": "experiment=quick data.path={book}/loans.csv trainer.max_epochs=1 logger=csv",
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
    "simulate as parquet": "loans=50 format=parquet",
    "evaluate a fitted LGD": "run={stored}/run data.path={stored}/loans.parquet since=2017-01 "
    "origins=[2017-12] segments=[purpose]",
    "score with limits": "run={stored}/run data.path={stored}/book.csv severity=collateral "
    "limit=balance ccf=0.5 staging=usual horizon=12",
    "project a stack of horizons": "matrix={inputs}/horizons.csv stack=horizons",
    "generator from counts": "counts={inputs}/counts.csv years=1 method=bayes sampler.draws=50 "
    "sampler.burn_in=10",
    "generator from events": "data.path={inputs}/events.csv macro.path={book}/macro.csv "
    "covariates=[unemployment] ranges={{unemployment:[0,20]}} scenarios=[{book}/baseline.csv] "
    "horizon=1",
}
INPUTS = {
    "counts.csv": "from,A,B,D\nA,900,90,10\nB,50,400,50\nD,0,0,0\n",
    "horizons.csv": "horizon,from,A,B,D\n1,A,0.9,0.09,0.01\n1,B,0.1,0.8,0.1\n1,D,0,0,1\n"
    "2,A,0.82,0.15,0.03\n2,B,0.17,0.65,0.18\n2,D,0,0,1\n",
    "events.csv": "loan_id,date,state\n"
    + "".join(
        f"{loan},{2000 + loan % 12 + year}-06-30,{state}\n"
        for loan, states in enumerate(["AAAAB", "ABBAA", "BBBD", "BAAAA", "AAAD"] * 12)
        for year, state in enumerate(states)
    ),
}
# A run's index is private, and a migration may rearrange it. Its saved copies are tested instead.
PRIVATE_JSON = ("run.json", "macro.json", "challenger.json")


def parameters(name):
    """As they are written, such as `horizon=None`, with a star before those taken by name only."""
    owner, _, member = name.partition(".")
    function = getattr(getattr(rollcast, owner), member) if member else getattr(rollcast, owner)
    found = []
    for parameter in inspect.signature(function).parameters.values():
        star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        found.append(star + parameter.name + default)
    return found


def settings(command):
    def keys(section, prefix):
        for entry in dataclasses.fields(section):
            if dataclasses.is_dataclass(value := getattr(section, entry.name)):
                yield from keys(value, f"{prefix}{entry.name}.")
            else:
                yield prefix + entry.name

    return list(keys(importlib.import_module(f"rollcast.commands.{command}").Config(), ""))


def write(use, cli, folder, **places):
    """Run one of RUNS, and return the folder of its results."""
    command, out = use.split()[0], folder / "out"
    for name, text in INPUTS.items():
        (folder / name).write_text(text, encoding="utf-8")
    first = pd.read_csv(places["book"] / "loans.csv", nrows=1).iloc[0]
    places |= {"matrices": ROOT / "data/matrices", "month": first["date"], "loan": first["loan_id"]}
    places |= {"stored": FORMAT_2, "inputs": folder, "earlier": out}
    if use == "score":
        rollcast.score(places["run"], places["book"] / "loans.csv", lgd=0.3, out=out)
    cli(command, *(part.format(**places) for part in RUNS[use].split()), f"out={out}")
    return out


def headings(path):
    """A table's columns, a JSON file's outer keys, or a workbook's sheets."""
    assert path.exists(), f"{path.name} is no longer written"
    if path.suffix == ".csv":
        return list(pd.read_csv(path))
    if path.suffix == ".parquet":
        return list(pd.read_parquet(path))
    if path.suffix == ".json" and path.name not in PRIVATE_JSON:
        return list(json.loads(path.read_bytes()))
    if path.suffix == ".xlsx":
        return openpyxl.load_workbook(path).sheetnames
    return []


def key_paths(content, prefix=""):
    """The keys at every depth, such as `stages.1.ecl`. The items of a list share its path."""
    if isinstance(content, list):
        for item in content:
            yield from key_paths(item, prefix)
    elif isinstance(content, dict):
        for key, value in content.items():
            yield f"{prefix}{key}"
            yield from key_paths(value, f"{prefix}{key}.")


def make_results():
    """One of each result that holds mappings or further results, by the name of its class."""
    run, book = rollcast.load(FORMAT_2 / "run"), FORMAT_2 / "book.csv"
    matrix = ROOT / "data/matrices/ratings.csv"
    with warnings.catch_warnings(action="ignore", category=rollcast.RollcastWarning):
        return {
            "Scores": rollcast.score(run, book, lgd=0.35, horizon=12),
            "Evaluation": rollcast.evaluate(run, book, evidence=False),
            "Inspection": rollcast.inspect(book),
            "Estimate": rollcast.estimate(book, by="purpose", stayers=True),
            "Projection": rollcast.project(matrix),
        }


@pytest.fixture(scope="module")
def results():
    return make_results()


def test_the_public_names_are_pinned_and_documented():
    assert sorted(rollcast.__all__) == sorted(PINNED["names"])
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for name in rollcast.__all__:
        assert getattr(rollcast, name) is not None
        assert f"`{name}`" in manual or f"`rollcast.{name}`" in manual
    assert issubclass(rollcast.InputError, ValueError)
    assert issubclass(rollcast.RollcastWarning, UserWarning)


@pytest.mark.parametrize("section", ["members", "undocumented_members"])
def test_classes_keep_their_members(section):
    for name, members in PINNED[section].items():
        kind = getattr(rollcast, name)
        assert set(members) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}, name


@pytest.mark.parametrize("name", PINNED["parts"])
def test_the_parts_of_a_result_keep_their_keys_columns_or_fields(name, results):
    owner, _, member = name.partition(".")
    part = getattr(results[owner], member)
    found = part if isinstance(part, dict | pd.DataFrame) else dir(part)
    assert set(PINNED["parts"][name]) <= set(found)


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


def test_config_groups_keep_their_choices():
    for group, choices in PINNED["groups"].items():
        assert set(choices) <= {path.stem for path in (ROOT / "configs" / group).glob("*.yaml")}


@pytest.mark.parametrize("use", PINNED["files"])
def test_files_keep_their_columns(use, cli, run_folder, book_folder, tmp_path, few_draws):
    out = write(use, cli, tmp_path, run=run_folder, book=book_folder)
    for file, columns in PINNED["files"][use].items():
        assert [column for column in headings(out / file) if column in columns] == columns, file
    for file, keys in PINNED["inner_keys"].get(use, {}).items():
        assert set(keys) <= set(key_paths(json.loads((out / file).read_bytes()))), file
