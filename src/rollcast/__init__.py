"""Loan default and prepayment forecasts from monthly transition matrices."""

from importlib import import_module
from typing import Any

from rollcast.errors import InputError, RollcastWarning

_HOMES = {
    "train": "api.training",
    "load": "api.inputs",
    "score": "api.scoring",
    "look_up": "api.scoring",
    "evaluate": "api.evaluation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rollcast' has no attribute {name!r}")
    return getattr(import_module(f"rollcast.{_HOMES[name]}"), name)
