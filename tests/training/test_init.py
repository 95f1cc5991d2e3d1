"""Starting from another run."""

import warnings

import pandas as pd
import pytest
import torch

import rollcast

QUIET = {"trainer": {"max_epochs": 1, "progress": False}, "challengers": []}


@pytest.fixture(scope="module")
def other():
    return rollcast.simulate(120, seed=5)


@pytest.fixture(scope="module")
def child(run_folder, other, tmp_path_factory):
    out = tmp_path_factory.mktemp("child")
    split = {"test_from": "2012-01"}
    rollcast.train(other.loans, other.macro, init=run_folder, split=split, out=out, **QUIET)
    return rollcast.load(out)


def test_weights_scaling_and_vocabularies_are_the_parents(run_folder, other):
    parent = rollcast.load(run_folder)
    before = {name: values.clone() for name, values in parent.model.state_dict().items()}
    run = rollcast.train(other.loans, other.macro, init=parent, trainer={"max_epochs": 0})
    after = run.model.state_dict()
    assert {name for name in before if not torch.equal(before[name], after[name])} == {
        "head.base",
        "head.temperature",
    }  # which calibration sets
    assert run.model.features.columns == parent.model.features.columns
    rollcast.train(other.loans, other.macro, init=parent, **QUIET)
    torch.testing.assert_close(parent.model.state_dict(), before, rtol=0, atol=0)


def test_the_record_names_the_parent(child, run_folder, other, tmp_path):
    assert child.provenance.parent["folder"] == str(run_folder)
    assert child.provenance.parent["weights"] == rollcast.load(run_folder).fingerprints()["weights"]
    rollcast.score(child, other.loans, horizon=12, out=tmp_path)
    assert str(run_folder) in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_evaluation_warns_when_the_parent_saw_the_test_months(child, other):
    with pytest.warns(rollcast.RollcastWarning, match="started from") as caught:
        rollcast.evaluate(child, other.loans, other.macro, since="2012-01", evidence=False)
    assert "init_saw_test_months" in [warning.message.code for warning in caught]
    with warnings.catch_warnings(action="error", category=rollcast.RollcastWarning):
        rollcast.evaluate(child, other.loans, other.macro, since="2015-01", evidence=False)


def test_a_grandchild_remembers_the_latest_month_seen(child, other):
    run = rollcast.train(other.loans, init=child, split={"test_from": "2010-01"}, **QUIET)
    assert run.provenance.last_month_seen == child.provenance.last_month_seen
    assert run.provenance.last_month_seen > child.provenance.last_month


def test_the_command_reads_new_files_as_the_parent_did(cli, book_folder, tmp_path):
    loans = pd.read_csv(book_folder / "loans.csv").rename(columns={"loan_id": "Konto"})
    loans.query("date < '2012-01'").to_csv(tmp_path / "old.csv", index=False)
    loans.to_csv(tmp_path / "new.csv", index=False)
    old = "experiment=quick", f"data.path={tmp_path}/old.csv", "data.columns.loan_id=Konto"
    cli("train", *old, "trainer.max_epochs=1", f"out={tmp_path}/old")
    new = f"init={tmp_path}/old", f"data.path={tmp_path}/new.csv", "challengers=[]"
    assert f"{tmp_path}/old" in cli("train", *new, f"out={tmp_path}/new")
    first, second = (rollcast.load(tmp_path / name) for name in ("old", "new"))
    assert second.settings.model == first.settings.model
    assert second.provenance.last_month > first.provenance.last_month


def test_what_the_parent_cannot_take_is_named(run_folder, other):
    with pytest.raises(rollcast.InputError, match=r"model\.width=7"):
        rollcast.train(other.loans, other.macro, init=run_folder, model={"width": 7})
    with pytest.warns(rollcast.RollcastWarning, match="not trained on them: income"):
        extra = other.loans.assign(income=other.loans["ltv"] ** 2)
        rollcast.train(extra, other.macro, init=run_folder, **QUIET)


def test_a_parent_does_not_excuse_a_book_without_defaults(run_folder, other):
    loans = other.loans[other.loans["state"] != "default"]
    with pytest.warns(rollcast.RollcastWarning):
        run = rollcast.train(loans, other.macro, init=run_folder, **QUIET)
    assert "must not be used" in run.no_default_warning
    with pytest.warns(rollcast.RollcastWarning, match="init learnt from a doubtful history"):
        rollcast.train(other.loans, other.macro, init=run, **QUIET)
