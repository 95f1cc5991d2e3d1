"""The settings shared by the commands that start from a saved run."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import MISSING

from rollcast.commands.launch import given
from rollcast.data.loans.settings import DataSettings
from rollcast.data.macro.settings import MacroSettings
from rollcast.errors import InputError


@dataclass
class RunInputs:
    run: str = MISSING
    data: DataSettings = field(default_factory=DataSettings)
    macro: MacroSettings = field(default_factory=MacroSettings)
    temperature: float | None = None


def run_arguments(config: RunInputs) -> dict[str, Any]:
    """Only the data and macro settings that were given, so that the others stay the run's."""
    return {
        "run": config.run,
        "data": given(config, "data"),
        "macro_options": given(config, "macro"),
        "temperature": config.temperature,
    }


def required_loans(config: RunInputs) -> str:
    if config.data.path is None:
        raise InputError("No loans were given. Name a file, folder or glob with data.path.")
    return config.data.path
