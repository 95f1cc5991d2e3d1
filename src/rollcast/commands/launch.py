"""Compose a command's config with Hydra and call it.

A command module has a `Config` dataclass, which holds the types and defaults, a function
`run(config)`, and a docstring that serves as its help. `configs/<command>.yaml` picks its groups.
"""

import importlib
import os
import re
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rollcast.commands.overrides import explain, hydra_arguments
from rollcast.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package; a checkout keeps them at its top.
CONFIGS = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"
)


class _Failure(BaseException):
    """Carries an error past Hydra, which would print a line of its own for any Exception."""


def launch(command: str, arguments: list[str]) -> None:
    module = importlib.import_module(f"rollcast.commands.{command}")
    store = ConfigStore.instance()
    store.store(name=f"{command}_schema", node=module.Config)
    schema = OmegaConf.structured(module.Config)
    flags, overrides = hydra_arguments(arguments, schema)

    @hydra.main(config_path=str(CONFIGS), config_name=command, version_base="1.3")
    def task(composed: DictConfig) -> None:
        try:
            _run(module, composed, typed=[command, *arguments])
        except (InputError, OSError, OmegaConfBaseException) as error:
            raise _Failure(error) from None

    with tempfile.TemporaryDirectory() as scratch:
        # Hydra's own folders and logs go nowhere: a command writes only to `out`.
        housekeeping = {
            "run": {"dir": scratch},
            "sweep": {"dir": scratch},
            "output_subdir": None,
            "help": {"template": f"{module.__doc__}\nSettings and their defaults:\n\n$CONFIG"},
        }
        store.store(name="housekeeping", node={"hydra": housekeeping}, package="_global_")
        try:
            with (
                patch.object(sys, "argv", [f"rollcast {command}", *flags, *overrides]),
                patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
            ):
                try:
                    task()
                except _Failure as failure:
                    raise failure.args[0] from None
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(explain(error, command, schema)) from None


def _run(module: ModuleType, composed: DictConfig, typed: list[str]) -> None:
    if missing := sorted(OmegaConf.missing_keys(composed)):
        needed = " and ".join(f"{key}=…" for key in missing)
        raise InputError(f"`rollcast {typed[0]}` needs {needed}. See its --help.")
    config: Any = OmegaConf.to_object(composed)
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN and not OmegaConf.is_interpolation(composed, "out"):
        config.out = str(Path(config.out) / _job_name(state))
    # Lightning starts further processes by running sys.argv again.
    with patch.object(sys, "argv", [sys.argv[0], *typed]):
        module.run(config)


def _job_name(state: Any) -> str:
    """The job's number and its swept values, fit to name a folder."""
    swept = [item for item in state.overrides.task if item not in sys.argv and "out=" not in item]
    return re.sub(r"[^\w.=-]+", "_", "_".join([str(state.job.num), *swept]))[:120]


def given_keys() -> set[str]:
    """The settings that the user gave, as opposed to defaults."""
    return {item.partition("=")[0].lstrip("+") for item in HydraConfig.get().overrides.task}
