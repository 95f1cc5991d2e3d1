"""The `rollcast` command. It imports nothing heavy until a command has been chosen."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from rollcast.errors import InputError, RollcastWarning, did_you_mean

COMMANDS = {
    "demo": "Simulate a book, then train, evaluate and score it",
    "simulate": "Write a simulated loan book and its economy",
    "inspect": "Look at a loan tape before training on it",
    "train": "Train the transition transformer and save a run",
    "evaluate": "Measure a run on held-out moves, beside its challengers",
    "score": "Forecast default, prepayment and loss for each loan of a book",
    "loan": "Show one loan's curve, matrix and N",
    "estimate": "Estimate and test plain transition matrices",
    "project": "Project a transition matrix: PD curves, N, B and roll rates",
    "generator": "Fit a continuous-time chain",
}


def usage() -> str:
    lines = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    return (
        "Usage: rollcast COMMAND [key=value ...]\n\n"
        f"{lines}\n\n"
        "`rollcast COMMAND --help` lists a command's settings. Start with `rollcast demo`."
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Bad input ends with one message and status 2."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console may lack the letters of a label
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _dispatch(command, rest)
    except InputError as error:
        _fail(str(error), status=2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}. No result was written.", status=2)
    except KeyboardInterrupt:
        hint = " Repeat the command to resume." if command == "train" else ""
        _fail(f"interrupted.{hint}", status=130)


def _dispatch(command: str, arguments: list[str]) -> None:
    if command in ("--help", "-h", "help"):
        print(usage())
    elif command == "--version":
        from importlib.metadata import version

        print(f"rollcast {version('rollcast')}")
    elif command in COMMANDS:
        from rollcast.commands.launch import launch

        launch(command, arguments)
    else:
        hint = did_you_mean(command, COMMANDS) or f"Use one of {', '.join(COMMANDS)}."
        raise InputError(f"There is no command {command!r}. {hint}")


def _fail(message: str, status: int) -> None:
    print(f"rollcast: error: {message}", file=sys.stderr)
    raise SystemExit(status)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if isinstance(message, RollcastWarning):
        print(f"rollcast: warning: {message} [{message.code}]", file=sys.stderr)
    else:
        print(f"rollcast: {category.__name__}: {message}", file=sys.stderr)
