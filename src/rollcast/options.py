"""Checking what a caller gave against the annotations of a function or of a settings class.

NumPy and pandas values become plain ones here, so that settings can always be saved.
"""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from types import UnionType
from typing import Any, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from rollcast.errors import InputError, did_you_mean

Options: TypeAlias = Mapping[str, Any] | None
Settings = TypeVar("Settings")

WORDS = {
    bool: "True or False", int: "a whole number", float: "a number", str: "text", Path: "a path",
    list: "a list", Sequence: "a list", dict: "a mapping", Mapping: "a mapping",
}  # fmt: skip


def with_options(settings: Settings, options: Options, section: str = "") -> Settings:
    """A copy of a settings dataclass with some values changed. `section` names it in messages."""
    assert is_dataclass(settings) and not isinstance(settings, type)
    known, changes = [entry.name for entry in fields(settings)], dict(options or {})
    for name, value in changes.items():
        key = f"{section}.{name}".lstrip(".")
        if name not in known:
            hint = did_you_mean(name, known) or f"It has {', '.join(known)}."
            refusal = settings.refusal(key) if hasattr(settings, "refusal") else None
            raise InputError(refusal or f"There is no setting {key}. {hint}")
        current = getattr(settings, name)
        if is_dataclass(current):
            changes[name] = with_options(current, conformed(value, Options, key), key)
        else:
            value = conformed(value, get_type_hints(type(settings))[name], key)
            changes[name] = current | value if isinstance(current, dict) else value
    return replace(settings, **changes)


def conformed(value: Any, hint: Any, name: str) -> Any:
    """`value` in plain types that fit the annotation, or an error that names the argument."""
    kinds = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    plain = _plain(value)
    for candidate in (plain, *_other_readings(plain, kinds)):
        for kind in kinds:
            if _fits(candidate, kind):
                return _with_items_conformed(candidate, kind, name)
    bases = [get_origin(kind) or kind for kind in kinds if kind is not type(None)]
    wanted = " or ".join(dict.fromkeys(WORDS.get(base, f"a {base.__name__}") for base in bases))
    shown = repr(value) if isinstance(value, str | int | float) else f"a {type(value).__name__}"
    raise InputError(f"{name} takes {wanted}, not {shown}.")


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, pd.Period):
        return str(value)
    if isinstance(value, np.generic):
        return float(str(value)) if isinstance(value, np.floating) else value.item()
    if isinstance(value, pd.Series):
        return list(value) if isinstance(value.index, pd.RangeIndex) else value.to_dict()
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    return list(value) if is_vector or isinstance(value, tuple | range | pd.Index) else value


def _other_readings(value: Any, kinds: tuple[Any, ...]) -> list[Any]:
    """12.0 for 12, 7 for a label, a path for text, and one name for a list of names."""
    if isinstance(value, float) and value.is_integer():
        return [int(value)]
    if isinstance(value, Path) or (type(value) is int and Path not in kinds):
        return [str(value)]
    return [[value]] if isinstance(value, str) else []


def _fits(value: Any, kind: Any) -> bool:
    if kind is Any:
        return True
    if kind in (int, float):
        return isinstance(value, int | kind) and not isinstance(value, bool)
    base = get_origin(kind) or kind
    return isinstance(value, {Sequence: list, dict: Mapping}.get(base, base))


def _with_items_conformed(value: Any, kind: Any, name: str) -> Any:
    *keys, items = get_args(kind) or (Any,)
    if isinstance(value, Mapping):
        return {
            conformed(key, (*keys, Any)[0], name): conformed(item, items, f"{name}.{key}")
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [conformed(item, items, f"An entry of {name}") for item in value]
    return value
