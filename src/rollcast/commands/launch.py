"""Compose a command's config with Hydra and call it.

A command module has a `Config` dataclass, which holds the types and defaults, a function
`run(config)`, and a docstring that serves as its help. `configs/<command>.yaml` picks its groups.
"""

import gc
import importlib
import os
import re
import sys
import tempfile
from dataclasses import asdict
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
    module = _import_command(command)
    store = ConfigStore.instance()
    store.store(name=f"{command}_schema", node=module.Config)
    schema = OmegaConf.structured(module.Config)
    flags, overrides = hydra_arguments(arguments, schema)
    typed = [sys.argv[0], command, *arguments]

    @hydra.main(config_path=str(CONFIGS), config_name=command, version_base="1.3")
    def task(composed: DictConfig) -> None:
        try:
            _run(module, composed, typed)
        except (InputError, OSError, OmegaConfBaseException) as error:
            raise _Failure(error) from None

    with tempfile.TemporaryDirectory() as scratch:
        # Hydra's own folders and logs go nowhere: a command writes only to `out`.
        housekeeping = {
            "run": {"dir": scratch},
            "sweep": {"dir": scratch},
            "output_subdir": None,
            "help": {"template": _help(module, schema)},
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


def _help(module: ModuleType, schema: DictConfig) -> str:
    """A command that starts from a run takes its data and macro settings from there."""
    own = [str(key) for key in schema if key not in ("data", "macro")]
    shown = OmegaConf.to_yaml(OmegaConf.masked_copy(schema, own)) if "run" in own else "$CONFIG"
    return f"{module.__doc__}\nSettings and their defaults:\n\n{shown}"


def _import_command(command: str) -> ModuleType:
    """The collector would spend a second on PyTorch's permanent objects, now and at exit."""
    gc.disable()
    try:
        return importlib.import_module(f"rollcast.commands.{command}")
    finally:
        gc.freeze()
        gc.enable()


def _run(module: ModuleType, composed: DictConfig, typed: list[str]) -> None:
    if missing := sorted(OmegaConf.missing_keys(composed)):
        needed = " and ".join(f"{key}=…" for key in missing)
        raise InputError(f"`rollcast {typed[1]}` needs {needed}. See its --help.")
    config: Any = OmegaConf.to_object(composed)
    state = HydraConfig.get()
    if state.mode == RunMode.MULTIRUN:
        if any(
            OmegaConf.select(composed, key, default=1) > 1 for key in ("devices", "trainer.devices")
        ):
            raise InputError("A sweep runs each job in one process. Drop -m, or use one device.")
        if not OmegaConf.is_interpolation(composed, "out"):
            config.out = str(Path(config.out) / _job_name(state))
    # Lightning starts further processes by running sys.argv again.
    with patch.object(sys, "argv", typed):
        module.run(config)


def _job_name(state: Any) -> str:
    """The job's number and its swept values, fit to name a folder."""
    swept = [item for item in state.overrides.task if item not in sys.argv and "out=" not in item]
    swept = [item.replace("'", "") for item in swept]
    return re.sub(r"[^\w.=-]+", "_", "_".join([str(state.job.num), *swept]))[:120]


def given(config: Any, section: str) -> dict[str, Any]:
    """The settings of a section that the user gave, which then override those of a run."""
    keys = [item.partition("=")[0].lstrip("+") for item in HydraConfig.get().overrides.task]
    chosen: dict[str, Any] = {}
    values = asdict(getattr(config, section))
    for head, *rest in (key.split(".") for key in keys):
        if head != section:
            continue
        name = rest[0] if rest else "format"  # data=fannie picks the format
        chosen[name] = values[name]
        if isinstance(values[name], dict):
            chosen[name] = {key: value for key, value in values[name].items() if value is not None}
    return chosen
