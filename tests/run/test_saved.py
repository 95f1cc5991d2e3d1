import json
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import rollcast

FORMAT_1 = Path(__file__).parents[1] / "training/format_1"


def test_a_run_of_format_1_still_opens_and_gives_the_same_figures():
    """Never remake these files. A new format gets a migration, and a fixture of its own."""
    folder = FORMAT_1
    run, expected = rollcast.load(folder / "run"), json.loads((folder / "nll.json").read_text())
    with warnings.catch_warnings(action="ignore", category=rollcast.RollcastWarning):
        scores = rollcast.score(run, folder / "loans.csv", as_of="2010-06", lgd=0.35).loans
        measured = rollcast.evaluate(run, folder / "loans.csv", evidence=False)
    saved = pd.read_csv(folder / "scores.csv")
    pd.testing.assert_frame_equal(scores[saved.columns], saved, check_dtype=False, rtol=1e-4)
    assert {"model": measured.nll, **measured.baselines} == pytest.approx(expected, rel=1e-5)


def edit_index(folder, **changes):
    index = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(index | changes))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda run: edit_index(run, format=99), "format 99.*Upgrade"),
        (lambda run: edit_index(run, features={}), "damaged"),
        (lambda run: edit_index(run, settings=[]), "damaged"),
        (lambda run: (run / "run.json").write_text("{"), "damaged"),
        (lambda run: (run / "macro.json").unlink(), "damaged.*macro.json"),
        (lambda run: (run / "weights.safetensors").write_bytes(b"0"), "weights.* has changed"),
    ],
)
def test_a_damaged_or_newer_run_gets_a_clear_message(run_folder, tmp_path, harm, message):
    harm(shutil.copytree(run_folder, tmp_path / "run"))
    with pytest.raises(rollcast.InputError, match=message):
        rollcast.load(tmp_path / "run")


def test_a_run_of_format_1_is_saved_again_under_the_same_names(tmp_path):
    rollcast.load(FORMAT_1 / "run").save(tmp_path)
    old, new = (
        (json.loads((run / "run.json").read_bytes()), load_file(run / "weights.safetensors"))
        for run in (FORMAT_1 / "run", tmp_path)
    )
    assert old[0]["widths"] == new[0]["widths"]
    torch.testing.assert_close(old[1], new[1], rtol=0, atol=0)
