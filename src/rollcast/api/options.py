"""Settings given as plain mappings, as the public functions take them."""

import difflib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeAlias, TypeVar, get_type_hints

from rollcast.api.arguments import conformed
from rollcast.errors import InputError
from rollcast.run.trainer_settings import refused_trainer_setting

Options: TypeAlias = Mapping[str, Any] | None
Settings = TypeVar("Settings")


def with_options(settings: Settings, options: Options, section: str = "") -> Settings:
    """A copy of a settings dataclass with some values changed. `section` names it in messages."""
    assert is_dataclass(settings) and not isinstance(settings, type)
    known, changes = [entry.name for entry in fields(settings)], dict(options or {})
    for name, value in changes.items():
        key = f"{section}.{name}".lstrip(".")
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has {', '.join(known)}."
            raise InputError(refused_trainer_setting(key) or f"There is no setting {key}. {hint}")
        current = getattr(settings, name)
        if is_dataclass(current):
            changes[name] = with_options(current, conformed(value, Options, key), key)
        else:
            value = conformed(value, get_type_hints(type(settings))[name], key)
            changes[name] = current | value if isinstance(current, dict) else value
    return replace(settings, **changes)
