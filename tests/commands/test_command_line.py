import json
import subprocess
import sys

import pandas as pd
import pytest

import rollcast
from rollcast.commands.main import COMMANDS
from rollcast.commands.primary import CONFIGS

TINY = "experiment=quick", "simulated_loans=150", "trainer.max_epochs=1"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help(command, cli, capsys):
    assert command in cli("--help")
    with pytest.raises(SystemExit) as stopped:
        cli(command, "--help")
    assert stopped.value.code == 0
    assert f"rollcast {command}" in capsys.readouterr().out


def test_the_top_level_help_imports_nothing_heavy():
    code = "import sys; from rollcast.commands.main import main; main([]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "rollcast.errors" in modules
    assert not {"torch", "numpy", "pandas", "hydra"} & set(modules)


@pytest.mark.parametrize("file", sorted(CONFIGS.glob("*/*.yaml")), ids=lambda file: file.stem)
def test_every_config_fits_the_schema(file, cli):
    assert "learning_rate" in cli("train", f"{file.parent.name}={file.stem}", "--cfg", "job")


def test_a_config_file_and_odd_paths(cli, book_folder, tmp_path):
    loans = pd.read_csv(book_folder / "loans.csv").rename(columns={"loan_id": "Konto Nr"})
    loans["state"] = loans["state"].replace({"performing": "NO", "dpd30": "01"})
    path, out = tmp_path / "prêts, [v=2] d'été.csv", tmp_path / "2024_01"
    loans.to_csv(path, index=False)
    config = tmp_path / "book.yaml"
    config.write_text(
        "data:\n  columns: {loan_id: Konto Nr}\n  codes: {NO: performing, 01: dpd30}\nseed: 3"
    )
    cli("train", *TINY, f"config={config}", f"data.path={path}", "seed=4", f"out={out}")
    assert rollcast.load(out).settings.seed == 4
    # The run remembers how its files are read.
    printed = cli("score", f"run={out}", f"data.path={path}", "horizon=12", f"out={tmp_path / 's'}")
    assert "simulated" in printed
    assert "performing" in set(pd.read_parquet(tmp_path / "s/loans.parquet")["state"])


def test_scoring_under_scenario_files(cli, run_folder, book_folder, tmp_path):
    scenarios = f"scenarios=[{book_folder}/baseline.csv,{book_folder}/recession.csv]"
    common = f"run={run_folder}", f"data.path={book_folder}/loans.csv", scenarios
    printed = cli(
        "score", *common, "weights=[0.7,0.3]", "lgd=0.35", "explain=false", f"out={tmp_path}"
    )
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["scenarios"]["recession"]["ecl"] > summary["scenarios"]["baseline"]["ecl"]
    assert f"{summary['weighted_ecl']:,.0f}" in printed
    loan = pd.read_parquet(tmp_path / "loans.parquet").iloc[0]
    assert f"{loan['pd_12m']:.2%}" in cli("loan", *common, f"id={loan['loan_id']}")


def test_a_list_of_files_may_be_longer_than_a_file_name(cli):
    names = ",".join(f"{number}_Supervisory_Severely_Adverse_Domestic.csv" for number in range(8))
    assert "7_Supervisory" in cli("score", f"scenarios=[{names}]", "--cfg", "job")


@pytest.mark.renders
def test_the_demo(cli, tmp_path):
    printed = cli("demo", "trainer.max_epochs=1", "loans=400", f"out={tmp_path}")
    for word in ("simulated", "cohort", "truth", "recession", "tensorboard --logdir"):
        assert word in printed
    reports = list(tmp_path.glob("*/report.html"))
    assert len(reports) == 2
    assert all(str(report) in printed for report in reports)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("loan_id,state\n1,performing\n", "date"),
        ("loan_id,date,state\n1,2020-01,performing\n1,2020-02,wobbly\n", "wobbly"),
        ("", "empty"),
        ("loan_id,date,state\n1,2020-01,performing\n", "too few"),
    ],
)
def test_a_bad_file_gets_one_message_and_leaves_nothing(refused, tmp_path, content, words):
    (tmp_path / "loans.csv").write_text(content)
    message = refused("train", f"data.path={tmp_path}/loans.csv", f"out={tmp_path}/run")
    assert words in message
    assert "loans.csv" in message
    assert not (tmp_path / "run").exists()


def test_a_macro_table_that_is_too_short_is_refused(refused, book_folder, tmp_path):
    pd.read_csv(book_folder / "macro.csv").query("date < '2010-01'").to_csv(
        tmp_path / "m.csv", index=False
    )
    files = f"data.path={book_folder}/loans.csv", f"macro.path={tmp_path}/m.csv"
    assert "2010-01 to 2019-11" in refused("train", *files, f"out={tmp_path}/run")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["trian"], "Did you mean 'train'"),
        (["train", "model.widht=8", "out=x"], "Did you mean 'model.width'"),
        (["train", "+model.depth=8", "out=x"], "depth"),
        (["train", "model=huge", "out=x"], "default, large, small"),
        (["train", "seed=abc", "out=x"], "abc"),
        (["train", "model.width=0", "out=x"], "1 or more"),
        (["train", "data=loans.csv", "out=x"], "data.path"),
        (["simulate", "loans=1,000", "out=x"], "comma"),
        (["score", "horizon=5y"], "horizon=5y: give a whole number"),
        (["score", "run=.", "data.path=x", "lgd=35%", "out=x"], "such as 0.35"),
        (["train", "loans.csv"], "key=value"),
        (["train"], "out="),
        (["train", "data.path=absent.csv", "out=x"], "absent.csv"),
        (["score", "run=.", "data.path=x.csv", "out=x"], "is not a run"),
        (["evaluate", "run=absent", "out=x"], "is not a run"),
    ],
)
def test_a_bad_option_gets_one_message(refused, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert words in refused(*arguments)
    assert not list(tmp_path.iterdir())


def test_monthly_counts_are_not_taken_for_yearly_ones(cli, refused, run_folder, tmp_path):
    cli("estimate", f"config={run_folder}/config.yaml", f"out={tmp_path}")
    assert "years=0.083333" in refused(
        "generator", f"counts={tmp_path}/counts.csv", f"out={tmp_path}/g"
    )


def test_nothing_is_overwritten(refused, run_folder, book_folder, tmp_path):
    assert "already holds a run" in refused("train", *TINY, f"out={run_folder}")
    (tmp_path / "portfolio.csv").write_text("mine")
    assert "not an empty folder" in refused("train", *TINY, f"out={tmp_path}")
    inputs = f"run={run_folder}", f"data.path={book_folder}/loans.csv", "horizon=12"
    assert "not an earlier result" in refused("score", *inputs, f"out={tmp_path}")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
