import json
import re

import pytest

import rollcast
from rollcast.run.saved import HEADLINE, best_validation

TINY = "experiment=quick", "simulated_loans=150", "trainer.max_epochs=1"


def nlls(folder):
    return {run: best_validation(rollcast.load(run).history)[HEADLINE] for run in folder.iterdir()}


def test_a_sweep_writes_a_run_for_each_value_and_ranks_them(cli, tmp_path):
    printed = cli("train", "-m", *TINY, "model.width=8,16", f"out={tmp_path}")
    widths = {run.name: rollcast.load(run).settings.model.width for run in tmp_path.iterdir()}
    assert widths == {"0_model.width=8": 8, "1_model.width=16": 16}
    found = nlls(tmp_path)
    listed = re.findall(r"(\d\.\d{5})  model.width=", printed.partition("best first")[2])
    assert listed == [f"{nll:.5f}" for nll in sorted(found.values())]
    assert f"The best is in {min(found, key=found.get)}." in printed


def test_runs_validated_on_other_moves_get_no_winner(cli, tmp_path):
    printed = cli("train", "-m", *TINY, "split.seed=1,2", f"out={tmp_path}")
    assert "cannot be compared" in printed
    assert "The best" not in printed


def test_optuna_finds_the_run_with_the_least_nll(cli, book_folder, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    loans = tmp_path / "prêts (2024).csv"
    loans.write_bytes((book_folder / "loans.csv").read_bytes())
    sweeper = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1"
    fixed = f"data.path={loans}", "data.ignore=[purpose,ltv]", "data.codes={Late (1):dpd30}"
    space = "trainer.learning_rate=tag(log,interval(0.001,0.1))", "model.width=choice(8,16)"
    places = f"hydra.sweep.dir={tmp_path}/hydra", f"out={tmp_path}/runs"
    cli("train", "-m", *TINY, *sweeper, *fixed, *space, *places)
    found = nlls(tmp_path / "runs")
    best = rollcast.load(min(found, key=found.get)).settings
    results = (tmp_path / "hydra/optimization_results.yaml").read_text()
    assert len(found) == 3
    assert f"best_value: {json.dumps(min(found.values()))}" in results
    assert f"trainer.learning_rate: {best.trainer.learning_rate}" in results
    assert (best.data.ignore, best.data.codes) == (["purpose", "ltv"], {"Late (1)": "dpd30"})
    assert all("ignore" not in run.name and "path" not in run.name for run in found)


def test_a_sweep_takes_one_process(refused, tmp_path):
    assert "one process" in refused(
        "train", "-m", "seed=0,1", "trainer.devices=2", f"out={tmp_path}"
    )
