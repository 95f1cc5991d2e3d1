"""The codes of warnings, and `accept` and `strict` on every command that reads data."""

import ast
import json
from pathlib import Path

import pandas as pd
import pytest

import rollcast
from rollcast.commands.main import COMMANDS, main
from rollcast.diagnostics import collecting, deferred, note, reported, warn
from rollcast.diagnostics.codes import CODES

SOURCE = Path(rollcast.__file__).parent
CODE = "encoding_guessed"


def test_every_code_is_in_use():
    texts = {
        node.value
        for path in SOURCE.rglob("*.py")
        if path.name != "codes.py"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant)
    }
    assert set(CODES) - texts == set()


def test_every_warning_names_a_listed_code_and_a_remedy():
    """Some are too rare for any test to raise them, and would crash with an unlisted code."""
    calls = [
        node
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("warn", "note", "tell", "Diagnostic")
        and node.args
        and isinstance(node.args[0], ast.Constant)
    ]
    assert len(calls) > len(CODES)
    assert {call.args[0].value for call in calls} - set(CODES) == set()
    warnings = [call.args for call in calls if call.func.id == "warn"]
    no_remedy = [code.value for code, _, remedy in warnings if ast.unparse(remedy) == "''"]
    assert no_remedy == ["added_by_user"]  # whose words are the user's own


def test_a_diagnostic_is_recorded_and_shown_once():
    with pytest.warns(rollcast.RollcastWarning) as shown, collecting():
        for _ in range(2):
            warn(CODE, "Found.", "Mend it.")
            note("reading", "Assumed.")
        found = reported()
    assert [(entry.level, entry.text) for entry in found] == [
        ("warning", "Found. Mend it."),
        ("note", "Assumed."),
    ]
    assert [(entry.message.code, entry.filename) for entry in shown] == [(CODE, __file__)]


def test_what_is_deferred_reaches_neither_the_user_nor_strict(recwarn):
    with collecting(strict=True):
        with deferred() as held:
            warn(CODE, "Found.", "Mend it.")
        assert reported() == []
    assert [entry.code for entry in held] == [CODE]
    assert not recwarn


def test_a_mistyped_code_is_refused(book_folder):
    with pytest.raises(rollcast.InputError, match=f"Did you mean '{CODE}'"):
        rollcast.read_loans(book_folder / "loans.csv", accept=["encoding_guesed"])


@pytest.fixture(scope="module")
def commands(book_folder, run_folder, tmp_path_factory):
    """Each reads a file that is not UTF-8."""
    folder, loans = tmp_path_factory.mktemp("cp1252"), pd.read_csv(book_folder / "loans.csv")
    loans["purpose"] = loans["purpose"].replace("cash_out", "prêt")
    loans.to_csv(folder / "loans.csv", index=False, encoding="cp1252")
    matrix = "from,à jour,default\nà jour,0.9,0.1\ndefault,0,1\n"
    (folder / "matrix.csv").write_text(matrix, encoding="cp1252")
    tape, run = f"data.path={folder / 'loans.csv'}", f"run={run_folder}"
    last = loans[loans["date"] == loans["date"].max()]
    loan = last[last["state"] == "performing"]["loan_id"].iloc[0]
    return {
        "inspect": [tape],
        "train": [
            tape,
            "experiment=quick",
            "trainer.max_epochs=1",
            "challengers=[]",
            "logger=none",
        ],
        "evaluate": [run, tape, "evidence=false"],
        "score": [run, tape, "horizon=12"],
        "loan": [run, tape, f"id={loan}", "horizon=12", "explain=false"],
        "estimate": [tape],
        "project": [f"matrix={folder / 'matrix.csv'}"],
        "generator": [f"matrix={folder / 'matrix.csv'}"],
    }


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"demo", "simulate"}))
def test_strict_writes_nothing_until_each_warning_is_accepted(
    command, commands, tmp_path, capsys, refused
):
    def call(out, *settings):
        main([command, *commands[command], *settings, f"out={tmp_path / out}"])
        found = json.loads((tmp_path / out / "audit.json").read_bytes())["diagnostics"]
        lines = capsys.readouterr().err.splitlines()
        return found, [line for line in lines if line.startswith("rollcast: warning:")]

    found, printed = call("plain")
    assert printed == [
        f"rollcast: warning: {entry['message']} {entry['remedy']} [{entry['code']}]"
        for entry in found
    ]
    assert all(entry["level"] == "warning" and entry["remedy"] for entry in found)
    codes = {entry["code"] for entry in found}
    assert CODE in codes

    others = f"accept=[{','.join(codes - {CODE})}]"
    message = refused(command, *commands[command], "strict=true", others, f"out={tmp_path / 'no'}")
    assert f"Mend {CODE}," in message
    assert not (tmp_path / "no").exists()

    accepted, printed = call("accepted", "strict=true", f"accept=[{','.join(codes)}]")
    assert accepted == [entry | {"level": "note", "accepted": True} for entry in found]
    assert printed == []


def test_one_code_needs_no_brackets(commands, cli, tmp_path):
    cli("project", *commands["project"], "strict=true", f"accept={CODE}", f"out={tmp_path}")
    assert (tmp_path / "audit.json").exists()


def test_a_sweep_names_the_job_that_failed(commands, refused, tmp_path):
    given = "project", "-m", *commands["project"], "strict=false,true", f"out={tmp_path}"
    assert "Job 1 of the sweep: strict=true" in refused(*given)


def test_a_result_keeps_what_a_program_adds_to_its_notes(run, book_folder):
    scores = rollcast.score(run, book_folder / "loans.csv", horizon=12)
    scores.notes.append("Signed off.")
    scores.facts["owner"] = "Risk"
    assert (scores.summary["notes"][-1], scores.summary["owner"]) == ("Signed off.", "Risk")
