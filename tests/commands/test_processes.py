"""Two CPU processes on loopback."""

import os
import socket
import subprocess
import sys

import pandas as pd
import pytest

import rollcast

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")


def launch(launcher, setting, *arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    command = ["-m", "rollcast", *arguments]
    if launcher == "torchrun":
        options = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
        command = ["-m", "torch.distributed.run", *options, *command]
    else:
        command.append(f"{setting}=2")
    environment = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "OMP_NUM_THREADS": "1"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    done = subprocess.run(
        [sys.executable, *command],
        env=os.environ | environment,
        timeout=300,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("launcher", ["rollcast", "torchrun"])
def test_two_processes_train_as_one_does(launcher, book_folder, tmp_path):
    settings = {
        "model": {"dropout": 0, "members": 1},
        "trainer": {"max_epochs": 1, "batch_size": 999},
    }
    typed = [
        f"{group}.{key}={value}" for group in settings for key, value in settings[group].items()
    ]
    loans = book_folder / "loans.csv"
    arguments = "train", f"data.path={loans}", *typed, "challengers=[]", f"out={tmp_path}/run"
    assert launch(launcher, "trainer.devices", *arguments).count("Trained on") == 1
    two, one = rollcast.load(tmp_path / "run"), rollcast.train(loans, challengers=[], **settings)
    # Untrained, the figures are equal only if validation neither loses nor doubles a move.
    assert two.history[0] == pytest.approx(one.history[0], rel=1e-6)
    assert two.history[1]["nll/all_origins"] == pytest.approx(
        one.history[1]["nll/all_origins"], rel=1e-3
    )


@pytest.mark.parametrize(("launcher", "size"), [("rollcast", 31), ("torchrun", 1)])
def test_two_processes_score_as_one_does(launcher, size, run_folder, book_folder, tmp_path):
    loans = pd.read_csv(book_folder / "loans.csv").query(
        "date == '2012-01' and state == 'performing'"
    )
    loans.head(size).to_csv(tmp_path / "book.csv", index=False)
    inputs = f"run={run_folder}", f"data.path={tmp_path}/book.csv", "lgd=0.4", "curves=true"
    earlier = rollcast.score(run_folder, tmp_path / "book.csv", lgd=0.3, out=tmp_path / "then")
    inputs += "by=[purpose]", f"previous={tmp_path}/then"
    assert launch(launcher, "devices", "score", *inputs, f"out={tmp_path}/two").count("Scored") == 1
    one = rollcast.score(
        run_folder, tmp_path / "book.csv", lgd=0.4, curves=True, by=["purpose"], previous=earlier
    )
    assert len(one.loans) == size
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "two/loans.parquet"), one.loans, rtol=1e-4
    )
    for name in "portfolio", "segments", "movement":
        found = pd.read_csv(tmp_path / f"two/{name}.csv")
        pd.testing.assert_frame_equal(found, getattr(one, name), check_dtype=False, rtol=1e-4)
    assert len(pd.read_parquet(tmp_path / "two/curves.parquet")) == len(one.curves)
