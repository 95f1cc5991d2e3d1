"""Which settings the user gave, by any route, so that the others can stay a saved run's."""

from dataclasses import asdict
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import MISSING, DictConfig, OmegaConf

from rollcast.commands.launch import store_schema


def given(config: Any, command: str, *sections: str) -> list[dict[str, Any]]:
    """The config is composed again without its defaults. What then has a value was given."""
    schema, blank = (OmegaConf.structured(type(config)) for _ in range(2))
    for section in sections:
        _clear(blank[section])
    state = HydraConfig.get()
    store_schema(command, blank)
    try:
        overrides = [*state.overrides.hydra, *state.overrides.task]
        composed = hydra.compose(state.job.config_name, overrides)
    finally:
        store_schema(command, schema)
    return [_set(composed[section], asdict(getattr(config, section))) for section in sections]


def _clear(section: DictConfig) -> None:
    for key in section:
        if not isinstance(section[key], DictConfig):
            section[key] = MISSING
        elif OmegaConf.get_type(section[key]) is dict:
            section[key] = {}
        else:
            _clear(section[key])


def _set(section: DictConfig, values: dict[str, Any]) -> dict[str, Any]:
    chosen = {}
    for key, value in values.items():
        if OmegaConf.is_missing(section, key):
            continue
        if OmegaConf.is_interpolation(section, key) or not isinstance(section[key], DictConfig):
            chosen[key] = value
        elif OmegaConf.get_type(section[key]) is not dict:
            chosen |= {key: inner} if (inner := _set(section[key], value)) else {}
        elif section[key]:
            chosen[key] = value
    return chosen
