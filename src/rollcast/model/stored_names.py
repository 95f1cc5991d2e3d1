"""Saved runs and checkpoints say `free` where the code says `unsigned`."""

from typing import Any


def stored_name(name: str) -> str:
    return name.replace("unsigned", "free")


def on_saving(_: object, weights: dict[str, Any], *__: Any) -> None:
    for name in list(weights):
        weights[stored_name(name)] = weights.pop(name)


def on_loading(_: object, weights: dict[str, Any], *__: Any) -> None:
    for name in list(weights):
        weights[name.replace("free", "unsigned")] = weights.pop(name)
