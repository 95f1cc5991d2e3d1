"""The config that Hydra starts from: the command's own, or the user's on top of it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from rollcast.errors import InputError

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package; a checkout keeps them at its top.
CONFIGS = (
    _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"
)
OWN = "own_config"


def choose_primary(command: str, flags: Namespace) -> None:
    """Settle --config-name and --config-path, whose folders are taken from the launch directory.

    The user's file need not name the command's schema or groups: those it lacks are added.
    """
    folders = [Path(f).expanduser().absolute() for f in (flags.config_path, flags.config_dir) if f]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder of configs.")
    name = (flags.config_name or command).removesuffix(".yaml")
    files = [folder / f"{name}.yaml" for folder in folders or [Path.cwd()]]
    file = next(filter(Path.is_file, files), None)
    if not file and name != command:
        raise InputError(f"There is no {files[0]}. Name its folder with --config-dir.")
    if not (flags.config_path or (flags.config_name and file)):
        flags.config_name = command
        return
    own = _load(file) if file else {}
    own["defaults"] = _defaults(own.get("defaults", []), command)
    if flags.config_path:
        flags.config_path = str(folders[0])
        own.setdefault("hydra", {}).setdefault("searchpath", []).append(f"file://{CONFIGS}")
    elif file and not folders:
        flags.config_dir = str(Path.cwd())
    ConfigStore.instance().store(name=OWN, node=own)
    flags.config_name = OWN


def _load(file: Path) -> dict[Any, Any]:
    try:
        content = OmegaConf.load(file)
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, DictConfig):
        raise InputError(f"{file} holds no settings. Write them as `key: value` lines.")
    return dict(OmegaConf.to_container(content))  # type: ignore[arg-type]


def _defaults(own: list[Any], command: str) -> list[Any]:
    """The command's defaults list, with the user's where its `_self_` stands."""

    def name(entry: Any) -> str:
        return next(iter(entry)) if isinstance(entry, dict) else entry

    def group(entry: Any) -> str:
        return name(entry).removeprefix("optional ").lstrip("/")

    overrides = [entry for entry in own if name(entry).startswith("override ")]
    own = [entry for entry in own if entry not in overrides and group(entry) != command]
    own += [] if "_self_" in own else ["_self_"]
    merged: list[Any] = []
    for entry in [f"{command}_schema", "housekeeping", *_load(CONFIGS / "groups.yaml")["defaults"]]:
        if entry == "_self_":
            merged += own
        elif group(entry) not in map(group, own):
            merged.append(entry)
    return merged + overrides
