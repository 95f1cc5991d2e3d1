"""Turn what the user typed into Hydra overrides, and Hydra's complaints into one message."""

import difflib
import os
import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from rollcast.errors import InputError

GROUPS = ("data", "model", "trainer", "experiment")
TRAINING_KEYS = ("macro", "split", "model", "trainer", "challengers", "simulated_loans", "seed")
FLAGS_WITH_VALUE = ("--cfg", "-c", "--config-dir", "-cd", "--package", "-p")
# Hydra's grammar would trip over brackets, accents, commas or leading zeros in these.
TEXT_KEYS = (
    "out", "run", "path", "static", "cache", "matrix", "counts", "allowed", "scenarios", "id",
    "prior", "targets",
)  # fmt: skip


def hydra_arguments(arguments: list[str], schema: DictConfig) -> tuple[list[str], list[str]]:
    """Hydra's flags, and overrides in which those typed follow those of a `config=FILE`."""
    sweeping = "-m" in arguments or "--multirun" in arguments
    flags: list[str] = []
    from_file: list[str] = []
    typed: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        key, equals, value = argument.partition("=")
        if argument.startswith("-") or previous in FLAGS_WITH_VALUE:
            flags.append(argument)
        elif not equals:
            raise InputError(
                f"{argument!r} is not a setting. Write key=value, with no space in a list."
            )
        elif key == "config":
            from_file += _file_overrides(Path(value).expanduser(), schema)
        else:
            typed.append(_override(key, _quote_paths(key, value, sweeping), schema))
    return flags, from_file + typed


def _override(key: str, value: str, schema: DictConfig) -> str:
    """Only the entries of a mapping, such as macro.signs, may be new. Hydra wants those marked.

    A user's own plus sign is dropped, since it would let a mistyped setting pass unread.
    """
    key = key if key.lstrip("+").startswith("hydra") else key.lstrip("+")
    paths = accumulate(key.split("."), "{}.{}".format)
    nodes = (OmegaConf.select(schema, path, default=None) for path in paths)
    is_open = any(
        isinstance(node, DictConfig) and OmegaConf.get_type(node) is dict for node in nodes
    )
    return f"++{key}={value}" if is_open else f"{key}={value}"


def _quote_paths(key: str, value: str, sweeping: bool) -> str:
    if key.rpartition(".")[2] not in TEXT_KEYS or value == "null" or value[:1] in ("'", '"', "{"):
        return value
    if os.path.exists(value):  # noqa: PTH110 (Path's raises on an overlong name)
        return f"[{_quote(value)}]" if key == "scenarios" else _quote(value)
    if value.startswith("[") and value.endswith("]"):
        items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", value[1:-1])
        quoted = (item if item[0] in ("'", '"') else _quote(item.strip()) for item in items)
        return f"[{','.join(quoted)}]"
    if key == "scenarios":
        return _quote_paths(key, f"[{value}]", sweeping)
    return ",".join(map(_quote, value.split(","))) if sweeping and key != "out" else _quote(value)


def _quote(text: str) -> str:
    # Hydra treats backslashes as escapes only in front of a quote.
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + m[2].replace("'", r"\'"), text) + "'"


def _file_overrides(path: Path, schema: DictConfig) -> list[str]:
    try:
        # BaseLoader keeps labels such as NO and 01 as text; the schema converts the rest.
        content = yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value` lines.")
    if "split" not in schema:  # a training file serves the other commands too
        content = {k: v for k, v in content.items() if k in schema or k not in TRAINING_KEYS}
    return [_override(key, value, schema) for key, value in _flatten(content, schema, "")]


def _flatten(content: dict[str, Any], schema: DictConfig, prefix: str) -> Iterator[tuple[str, str]]:
    for name, value in content.items():
        key = prefix + name
        if key in GROUPS and isinstance(value, str):
            yield key, value
        elif isinstance(value, dict) and _is_section(schema, key):
            yield from _flatten(value, schema, key + ".")
        else:
            yield key, _literal(value)


def _is_section(schema: DictConfig, key: str) -> bool:
    node = OmegaConf.select(schema, key, default=None)
    return isinstance(node, DictConfig) and OmegaConf.get_type(node) is not dict


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        entries = (
            re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", name) + ":" + _literal(item)
            for name, item in value.items()
        )
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_literal, value)) + "]"
    return "null" if value in ("null", "~", "") else _quote(value)


def explain(error: Exception, command: str, schema: DictConfig) -> str:
    """One line for an error that Hydra or OmegaConf raised over the user's settings."""
    text = f"{error}\n{error.__cause__ or ''}"
    see_help = f"See `rollcast {command} --help`."
    if unknown := re.search(
        r"Could not override '([^']+)'|Key '.*' not in.*\s+full_key: (\S+)", text
    ):
        key = unknown[1] or unknown[2]
        known = _keys(OmegaConf.to_container(schema))
        close = [name for name in known if name.endswith("." + key)]
        close += difflib.get_close_matches(key, known, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else see_help
        return f"`rollcast {command}` has no setting {key!r}. {hint}"
    if group := re.search(r"Could not find '(\w+)/([^']+)'", text):
        options = ", ".join(re.findall(r"^\t([\w-]+)$", text, flags=re.MULTILINE))
        for_file = " For a file, use data.path." if group[1] == "data" else ""
        return f"{group[1]}={group[2]} is not a choice. Choose from {options}.{for_file}"
    if wrong := re.search(r"override (\S+)[\s\S]*could not be converted to (Integer|Float)", text):
        return f"{wrong[1]}: give a {'whole ' * (wrong[2] == 'Integer')}number, without a unit."
    if listed := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return f"{listed[1]}: a comma starts a sweep. Add -m, put a list in brackets, or drop it."
    lines = [
        str(problem).strip().partition("\n")[0] for problem in (error, error.__cause__) if problem
    ]
    return f"{': '.join(dict.fromkeys(lines)).rstrip('.')}. {see_help}"


def _keys(settings: Any, prefix: str = "") -> list[str]:
    keys: list[str] = []
    for name, value in settings.items():
        nested = isinstance(value, dict) and value
        keys += _keys(value, f"{prefix}{name}.") if nested else [prefix + name]
    return keys
