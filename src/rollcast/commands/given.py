"""Settings on top of a saved run: those that the user gave, by any route, replace the run's."""

from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import MISSING, DictConfig, OmegaConf

from rollcast.commands.launch import store_schema
from rollcast.data.loans.settings import NO_LOANS, DataSettings
from rollcast.data.macro.settings import MacroSettings
from rollcast.diagnostics import DiagnosticSettings
from rollcast.errors import InputError


@dataclass
class RunInputs(DiagnosticSettings):
    run: str = MISSING  # the folder that train wrote
    data: DataSettings = field(default_factory=DataSettings)
    macro: MacroSettings = field(default_factory=MacroSettings)
    temperature: float | None = None  # replaces the run's


@dataclass
class ScenarioInputs(RunInputs):
    # Macro tables that continue the history, one for each scenario.
    scenarios: list[str] = field(default_factory=list)
    # Scenarios as changes to the baseline: {slump:{unemployment:3,hpi:-20}}.
    shocks: dict[str, Any] = field(default_factory=dict)
    redate: bool = False  # whether to move the scenario tables so that they start after as_of


def run_arguments(config: RunInputs, command: str) -> dict[str, Any]:
    """The settings as keywords. Those of data and macro that were not given stay the run's."""
    plain = {name: value for name, value in vars(config).items() if name not in ("data", "macro")}
    plain = {name: vars(value) if is_dataclass(value) else value for name, value in plain.items()}
    data, macro = given(config, command, "data", "macro")
    return plain | {"data": data, "macro_options": macro}


def required_loans(config: RunInputs) -> str:
    if config.data.path is None:
        raise InputError(NO_LOANS)
    return config.data.path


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
    return [_were_set(composed[section], asdict(getattr(config, section))) for section in sections]


def _clear(section: DictConfig) -> None:
    """Take the defaults out of a section of the schema."""
    for key in section:
        if not isinstance(section[key], DictConfig):
            section[key] = MISSING
        elif OmegaConf.get_type(section[key]) is dict:
            section[key] = {}
        else:
            _clear(section[key])


def _were_set(section: DictConfig, values: dict[str, Any]) -> dict[str, Any]:
    """Those of the `values` that the cleared section has been given again."""
    chosen = {}
    for key, value in values.items():
        if OmegaConf.is_missing(section, key):
            continue
        if OmegaConf.is_interpolation(section, key) or not isinstance(section[key], DictConfig):
            chosen[key] = value
        elif OmegaConf.get_type(section[key]) is not dict:
            chosen |= {key: inner} if (inner := _were_set(section[key], value)) else {}
        elif section[key]:
            chosen[key] = value
    return chosen
