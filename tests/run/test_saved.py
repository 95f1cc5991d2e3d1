import json
import shutil
import warnings
from pathlib import Path

import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from tapes import quick_run, tape, warned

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
    assert new[0]["rollcast"] == rollcast.__version__
    assert new[0]["provenance"]["audit"]["rollcast"] == old[0]["rollcast"]  # which trained it
    epochs = [figures.get("epoch", 0) for figures in new[0]["history"]]
    assert epochs == list(range(len(old[0]["history"])))
    torch.testing.assert_close(old[1], new[1], rtol=0, atol=0)


def as_format_1(folder):
    """A run as the first release would have written it."""
    index = json.loads((folder / "run.json").read_bytes())
    for section, keys in (
        ("states", "days_late payoffs"),
        ("provenance", "settings_hash saw_default"),
    ):
        for key in keys.split():
            del index[section][key]
    del index["schema"]["rules"]
    edit_index(folder, **index | {"format": 1})
    return rollcast.load(folder)


@pytest.mark.parametrize("defaults", [0, 1, 40])
def test_a_format_1_run_knows_whether_it_saw_a_default(defaults, tmp_path):
    loans = tape()
    kept = loans.drop(loans.index[loans["state"] == "default"][defaults:])
    warned(quick_run, kept)[0].save(tmp_path)
    assert as_format_1(tmp_path).provenance.saw_default == (defaults > 0)


def test_a_format_1_run_keeps_its_reading_of_the_states_and_says_so(tmp_path):
    loans = tape().replace({"state": dict.fromkeys(["dpd30", "dpd60", "dpd90"], "non_performing")})
    quick_run(loans).save(tmp_path)
    run = as_format_1(tmp_path)
    assert run.states.days_late == {"performing": 0, "non_performing": 0}
    assert "data.days_late={non_performing:" in warned(rollcast.score, run, loans, lgd=0.4)[1]
    told = rollcast.score(run, loans, lgd=0.4, data={"days_late": {"non_performing": 90}})
    assert set(told.loans.query("state == 'non_performing'")["stage"]) == {3}


def test_a_format_1_run_reads_a_wide_file_as_it_was_trained_on(tmp_path):
    loans = tape()
    wide = loans.pivot(index="loan_id", columns="date", values="state").add_prefix("state_")
    wide.join(loans.groupby("loan_id")["balance"].first()).to_csv(tmp_path / "wide.csv")
    run = quick_run(tmp_path / "wide.csv", keep=["balance"])
    run.settings.data.keep = []  # which the first release did not need
    run.save(tmp_path / "run")
    run = as_format_1(tmp_path / "run")
    scores = rollcast.score(run, tmp_path / "wide.csv", as_of="2020-06", horizon=12)
    assert scores.loans["balance"].min() >= 1000


def test_an_unfinished_run_of_format_1_goes_on_to_the_same_validations(tmp_path):
    """The first release was stopped in its second epoch, and also let finish for history.json."""
    folder = FORMAT_1.with_name("format_1_unfinished")
    out = shutil.copytree(folder / "run", tmp_path / "run")
    options = json.loads((folder / "options.json").read_bytes())
    run = warned(rollcast.train, tape(), out=out, **options)[0]
    expected = json.loads((folder / "history.json").read_bytes())
    assert run.history[:2] == [expected[0], expected[1] | {"epoch": 1}]  # from the checkpoint
    for found, figures in zip(run.history, expected, strict=True):
        assert found["nll/all_origins"] == pytest.approx(figures["nll/all_origins"], rel=1e-4)
    assert run.settings.trainer.half_life == 0
