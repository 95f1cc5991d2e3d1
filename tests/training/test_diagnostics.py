"""How `accept` and `strict` reach training and evaluation, and what their results record."""

import json

import pytest

import rollcast

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

QUICK = {"model": {"members": 1, "encoder_width": 8}, "challengers": []}
TEST_SET = {"test_share": 0.3}


def train(loans, split=TEST_SET, trainer=None, **options):
    trainer = {"max_epochs": 1, "progress": False} | (trainer or {})
    return rollcast.train(loans, split=split, trainer=trainer, **QUICK, **options)


def levels(audit):
    return {found["code"]: found["level"] for found in audit["diagnostics"]}


@pytest.fixture(scope="module")
def loans():
    return rollcast.simulate(120).loans


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"split": {"test_from": "2090-01"}}, "no_test_set"),
        ({"trainer": {"strategy": "ddp"}}, "unused_setting"),
    ],
)
def test_strict_fails_before_the_folder_is_claimed(loans, tmp_path, options, code):
    with pytest.raises(rollcast.InputError, match=f"strict.*{code}"):
        train(loans, out=tmp_path / "run", strict=True, **options)
    assert not list(tmp_path.iterdir())
    train(loans, out=tmp_path / "run", strict=True, accept=[code], **options)
    assert levels(json.loads((tmp_path / "run/audit.json").read_bytes())) == {code: "note"}


def test_strict_writes_no_run_after_a_warning_in_training(loans, tmp_path):
    options = {"trainer": {"max_time": {"seconds": 0.001}}, "out": tmp_path, "strict": True}
    with pytest.raises(rollcast.InputError, match=r"strict.*training_timed_out"):
        train(loans, **options)
    assert not {"run.json", "weights.safetensors"} & {path.name for path in tmp_path.iterdir()}
    train(loans, accept=["training_timed_out"], **options)
    assert levels(rollcast.load(tmp_path).provenance.audit) == {"training_timed_out": "note"}


@pytest.mark.parametrize(
    ("first_default", "code"), [("2090-01", "no_defaults"), ("2009-01", "no_default_in_training")]
)
def test_training_without_defaults_is_warned_of_once(loans, first_default, code):
    is_kept = (loans["state"] != "default") | (loans["date"].astype(str) >= first_default)
    run = train(loans[is_kept], split={"test_from": "2009-01"})
    assert levels(run.provenance.audit).keys() & {"no_defaults", "no_default_in_training"} == {code}


def test_a_book_in_memory_brings_its_warnings_to_the_evaluation(loans, tmp_path):
    loans[loans["state"] != "default"].to_csv(tmp_path / "loans.csv", index=False)
    run = train(tmp_path / "loans.csv", out=tmp_path / "run")
    in_memory, read_again = (rollcast.evaluate(r, evidence=False) for r in (run, run.folder))
    assert levels(in_memory.audit)["no_defaults"] == "warning"
    assert in_memory.audit == read_again.audit
    with pytest.raises(rollcast.InputError, match=r"strict.*no_defaults"):
        rollcast.evaluate(run, evidence=False, strict=True, out=tmp_path / "evaluation")
    assert not (tmp_path / "evaluation").exists()


def test_runs_and_evaluations_record_the_version(loans, tmp_path):
    run = train(loans, out=tmp_path / "run")
    rollcast.evaluate(run, evidence=False, out=tmp_path / "evaluation")
    for name in ("run/run.json", "run/audit.json", "evaluation/audit.json"):
        assert json.loads((tmp_path / name).read_bytes())["rollcast"] == rollcast.__version__
