"""Hydra's ways of giving a setting, its flags and its working directory."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import rollcast
from rollcast.commands.main import COMMANDS, main
from rollcast.errors import typed

TINY = "model.members=1 simulated_loans=100 trainer.max_epochs=0 challengers=[]"
MATRIX = Path(__file__).parents[2] / "data/matrices/ratings.csv"
ON_BOOK = "run={run} data.path={loans}"
CURED = "data.codes", {"dpd30": "performing"}
# Each command, a setting that changes its result, and the file that holds the result.
CASES = {
    "simulate": ("loans=20", "seed", 3, "loans.csv"),
    "inspect": ("data.path={loans}", "data.default_at", 60, "vintages.csv"),
    "train": (TINY, "model.width", 8, "weights.safetensors"),
    "evaluate": (f"{ON_BOOK} since=2008-01 evidence=false", *CURED, "moves.parquet"),
    "score": (f"{ON_BOOK} horizon=12 lgd=0.4", "data.scale", {"balance": 2}, "loans.parquet"),
    "loan": (
        f"{ON_BOOK} id={{loan}} as_of=2008-01 horizon=12 explain=false",
        "data.scale",
        {"rate": 1.5},
        "curve.csv",
    ),
    "estimate": ("data.path={loans}", *CURED, "counts.csv"),
    "project": (f"matrix={MATRIX}", "horizon", 3, "pd.csv"),
    "generator": (f"matrix={MATRIX}", "years", 2, "generator.csv"),
    "demo": ("loans=100 --cfg job", "trainer.max_epochs", 1, None),  # a whole one takes too long
}


def save(file, content, header=""):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(header + yaml.safe_dump(content))


def routes(key, value):
    section, _, name = key.rpartition(".")
    whole = {section: {name: value}} if section else {name: value}
    save("conf/mine.yaml", whole)
    save("conf/experiment/mine.yaml", whole, "# @package _global_\n")
    found = {
        "typed": [typed(key, value).strip("'")],
        "file": ["config=conf/mine.yaml"],
        "experiment": ["-cd", "conf", "experiment=mine"],
        "name": ["-cd", "conf", "-cn", "mine"],
        "path": ["--config-path=conf", "--config-name=mine"],
    }
    if section:
        save(f"conf/{section}/bank.yaml", {name: value})
        found["group"] = ["-cd", "conf", f"{section}=bank"]
    return found


@pytest.mark.parametrize("command", COMMANDS)
def test_a_setting_acts_alike_by_every_route(
    command, cli, run_folder, book_folder, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    loans = pd.read_csv(book_folder / "loans.csv").query("'2007-10' <= date <= '2008-03'")
    loans.to_csv("loans.csv", index=False)
    loan = loans.query("date == '2008-01' and state == 'performing'")["loan_id"].iloc[0]
    usual, key, value, file = CASES[command]
    usual = usual.format(run=run_folder, loans="loans.csv", loan=loan).split()

    def result(route, arguments):
        printed = cli(command, *arguments, *usual, f"out={route if file else 'x'}")
        if file and file.endswith(".parquet"):
            return pd.read_parquet(Path(route, file)).to_csv()
        return Path(route, file).read_bytes() if file else printed

    results = {route: result(route, arguments) for route, arguments in routes(key, value).items()}
    assert [route for route in results if results[route] != results["typed"]] == []
    assert result("without", []) != results["typed"]


def test_relative_paths_stay_those_of_the_launch(cli, refused, book_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("loans.csv").write_bytes((book_folder / "loans.csv").read_bytes())
    cli("train", *TINY.split(), "data.path=loans.csv", "hydra.job.chdir=true", "out=run")
    assert rollcast.load("run").settings.data.path == str(tmp_path / "loans.csv")
    assert Path.cwd() == tmp_path
    assert "deleted" in refused("simulate", "out=${hydra:runtime.output_dir}/book")
    cli("simulate", "loans=5", "hydra.run.dir=mine", "out=${hydra:runtime.output_dir}/book")
    assert Path("mine/book/loans.csv").is_file()


def test_a_primary_config_may_choose_groups(cli, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("mine.yaml", {"defaults": [{"model": "large"}, "_self_"], "model": {"heads": 1}})
    model = yaml.safe_load(cli("train", "-cn", "mine", "--cfg", "job"))["model"]
    large = yaml.safe_load(cli("train", "model=large", "--cfg", "job"))["model"]
    assert model == large | {"heads": 1} != large
    assert "absent.yaml" in refused("train", "-cn", "absent")
    assert "--config-name mine" in refused("train", "config=mine.yaml", "out=x")
    save("typo.yaml", {"model": {"widht": 3}})
    assert "model.width" in refused("train", "-cn", "typo", "out=x")


def test_a_group_that_rollcast_hides_is_not_ignored_in_silence(tmp_path, capsys):
    save(tmp_path / "model/small.yaml", {"width": 8})
    main(["train", "-cd", str(tmp_path), "model=small", *TINY.split(), f"out={tmp_path}/r"])
    assert "small.yaml has no effect" in capsys.readouterr().err


def test_a_default_is_not_taken_for_a_given_setting(book_folder, tmp_path, capsys):
    loans = f"data.path={book_folder}/loans.csv"
    main(["train", loans, *TINY.split(), f"out={tmp_path}/run"])
    main(["score", loans, f"run={tmp_path}/run", "horizon=12", f"out={tmp_path}/scores"])
    assert "no effect" not in capsys.readouterr().err


def test_info_is_shown(cli, caplog):
    caplog.set_level("WARNING")  # which pytest restores, after Hydra has lowered it
    assert "learning_rate" in cli("train", "--info")
    assert "model/large" in cli("train", "model=large", "--info", "defaults")


@pytest.mark.parametrize("command", ["score", "evaluate", "loan"])
def test_help_loads_no_torch(command):
    code = (
        "import atexit, sys; from rollcast.commands.main import main; "
        f"atexit.register(lambda: print(*sys.modules)); main(['{command}', '--help'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "hydra" in printed
    assert "torch" not in printed
