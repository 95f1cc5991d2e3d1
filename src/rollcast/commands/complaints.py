"""Hydra's and OmegaConf's complaints as one message."""

import re
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rollcast.errors import did_you_mean
from rollcast.run.settings import TrainerSettings


def explain(error: Exception, command: str, schema: DictConfig) -> str:
    """One line for an error that Hydra or OmegaConf raised over the user's settings."""
    text = f"{error}\n{error.__cause__ or ''}"
    see_help = f"See `rollcast {command} --help`."
    if unknown := re.search(
        r"Could not override '([^']+)'|Key '.*' not in.*\s+full_key: (\S+)", text
    ):
        return no_such_setting(unknown[1] or unknown[2], command, schema)
    if group := re.search(r"Could not find '(\w+)/([^']+)'", text):
        options = ", ".join(re.findall(r"^\t([\w-]+)$", text, flags=re.MULTILINE))
        for_file = " For a file, use data.path." if group[1] == "data" else ""
        return f"{group[1]}={group[2]} is not a choice. Choose from {options}.{for_file}"
    if wrong := re.search(r"override (\S+)[\s\S]*could not be converted to (Integer|Float)", text):
        number = "whole number" if wrong[2] == "Integer" else "number"
        return f"{wrong[1]}: give a {number}, without a unit."
    if listed := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return f"{listed[1]}: a comma starts a sweep. Add -m, put a list in brackets, or drop it."
    lines = [
        str(problem).strip().partition("\n")[0] for problem in (error, error.__cause__) if problem
    ]
    return f"{': '.join(dict.fromkeys(lines)).rstrip('.')}. {see_help}"


def no_such_setting(key: str, command: str, schema: DictConfig) -> str:
    if "trainer" in schema and (refusal := TrainerSettings.refusal(key)):
        return refusal
    known = _keys(OmegaConf.to_container(schema))
    in_a_section = [name for name in known if name.endswith("." + key)]
    hint = (
        did_you_mean(in_a_section[0] if in_a_section else key, known)
        or f"See `rollcast {command} --help`."
    )
    return f"`rollcast {command}` has no setting {key!r}. {hint}"


def _keys(settings: Any, prefix: str = "") -> list[str]:
    keys: list[str] = []
    for name, value in settings.items():
        nested = isinstance(value, dict) and value
        keys += _keys(value, f"{prefix}{name}.") if nested else [prefix + name]
    return keys
