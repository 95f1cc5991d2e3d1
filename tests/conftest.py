from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

import rollcast
from rollcast.commands.main import main
from rollcast.forecast import factors

# The test models are tiny, and threads would only wait for each other.
torch.set_num_threads(1)


@pytest.fixture
def cli(capsys):
    """Run a command in this process and return what it printed."""

    def run(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return run


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with status 2, and return its one message."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        assert stopped.value.code == 2
        printed = capsys.readouterr().err
        assert printed.count("rollcast: error:") == 1
        assert "Traceback" not in printed
        return printed.partition("rollcast: error:")[2]

    return run


@pytest.fixture(scope="session")
def book_folder(tmp_path_factory):
    """What `rollcast simulate` writes, for a small book."""
    folder = tmp_path_factory.mktemp("book")
    main(["simulate", "loans=500", f"out={folder}"])
    return folder


@pytest.fixture(scope="session")
def run_folder(book_folder, tmp_path_factory):
    """A run trained briefly on that book."""
    folder = tmp_path_factory.mktemp("runs") / "run"
    files = f"data.path={book_folder / 'loans.csv'}", f"macro.path={book_folder / 'macro.csv'}"
    main(["train", "experiment=quick", *files, "split.test_from=2015-01", f"out={folder}"])
    return folder


@pytest.fixture(scope="module")
def run(run_folder):
    return rollcast.load(run_folder)


@pytest.fixture(autouse=True)
def pictures(request, monkeypatch):
    """Rendering is slow, so only tests marked `renders` do it.

    The others still build every figure, and write a placeholder for its picture.
    """

    def placeholder(figure, target, **_):
        if isinstance(target, Path):
            target.touch()

    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(Figure, "savefig", placeholder)
        monkeypatch.setattr(SummaryWriter, "add_figure", lambda *_: None)


@pytest.fixture
def few_draws(monkeypatch):
    """For a test that asks for ranges, and does not judge their width."""
    monkeypatch.setattr(factors, "DRAWS", 8)
