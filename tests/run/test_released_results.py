"""Today's code must give what release 368b1e8 gave for its own saved run, in every column.

Never remake `results_368b1e8`: that release wrote it, by the lines of its commands.txt, from
simulated loans. A result may gain files, columns and keys, and its sentences may be reworded.
"""

import json
from pathlib import Path

import pandas as pd
import pytest

RELEASED = Path(__file__).parent / "results_368b1e8"
RUN = "../../training/format_1/run"
COMMANDS = (RELEASED / "commands.txt").read_text(encoding="utf-8").splitlines()
SENTENCES = ("notes", "warnings", "findings", "verdict")
FLOAT32 = 1e-4  # the network's last digits differ between processors


def table(path):
    if path.suffix == ".csv":
        return pd.read_csv(path)
    frame = pd.read_parquet(path)
    return frame.sort_values(list(frame.columns[:2]), kind="stable", ignore_index=True)


def assert_same_table(found, released, name):
    assert [column for column in found if column in released] == list(released)
    for column, values in released.items():
        size = values.abs().max() if values.dtype.kind == "f" and values.notna().any() else 0
        pd.testing.assert_series_equal(
            found[column], values, rtol=FLOAT32, atol=size * FLOAT32 / 10, obj=f"{name}: {column}"
        )


def leaves(content, path=""):
    if isinstance(content, list):
        content = dict(enumerate(content))
    if not isinstance(content, dict):
        return {path: content}
    kept = {key: value for key, value in content.items() if key not in SENTENCES}
    return {k: v for key, value in kept.items() for k, v in leaves(value, f"{path}/{key}").items()}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda line: line.rpartition("=")[2])
def test_the_first_release_s_results_are_given_again(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(RELEASED)
    arguments, _, folder = command.rpartition(" out=")
    cli(*arguments.split(), f"run={RUN}", f"out={tmp_path}")
    files = sorted((RELEASED / folder).iterdir())
    assert len(files) >= 3
    for file in files:
        if file.suffix == ".json":
            found, released = (
                leaves(json.loads(path.read_bytes())) for path in (tmp_path / file.name, file)
            )
            for key, value in released.items():
                near = pytest.approx(value, FLOAT32, 1e-6) if isinstance(value, float) else value
                assert found[key] == near, f"{file.name}: {key}"
        else:
            assert_same_table(table(tmp_path / file.name), table(file), file.name)
