"""The settings shared by the commands that start from a saved run."""

from dataclasses import dataclass, field, is_dataclass
from typing import Any

from omegaconf import MISSING

from rollcast.commands.given import given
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


def run_arguments(config: RunInputs, command: str) -> dict[str, Any]:
    """The settings as keywords. Those of data and macro that were not given stay the run's."""
    own = {name: value for name, value in vars(config).items() if name not in ("data", "macro")}
    own = {name: vars(value) if is_dataclass(value) else value for name, value in own.items()}
    data, macro = given(config, command, "data", "macro")
    return own | {"data": data, "macro_options": macro}


def required_loans(config: RunInputs) -> str:
    if config.data.path is None:
        raise InputError(NO_LOANS)
    return config.data.path
