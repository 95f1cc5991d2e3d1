"""What a page says of the run behind it."""

from dataclasses import asdict
from typing import Any

from rollcast.features.economy import ENOUGH_EVIDENCE
from rollcast.run.saved import Run


def run_record(run: Run) -> dict[str, Any]:
    calendar, origin = run.schema.calendar, run.provenance
    months = origin.first_month, origin.last_month + calendar.step
    return {
        "run": run,
        "parent": describe_parent(run),
        "macro_evidence": describe_evidence(run),
        "trained": [calendar.label(month) for month in months],
        "config": {name: _written(value) for name, value in asdict(run.settings).items()},
    }


def describe_parent(run: Run) -> str | None:
    if not (parent := run.provenance.parent):
        return None
    calendar, kind = run.schema.calendar, "simulated " * parent["simulated"]
    return (
        f"{parent['folder'] or 'a run in memory'} (weights {parent['weights']}), which learnt "
        f"from {kind}loans up to {calendar.label(parent['last_month'] + calendar.step)}"
    )


def _written(setting: Any) -> str:
    """On one line, without what is unset."""
    if not isinstance(setting, dict):
        return str(setting)
    parts = {name: _written(v) for name, v in setting.items() if v not in (None, [])}
    listed = ", ".join(f"{name}: {text}" for name, text in parts.items() if text)
    return listed and f"{{{listed}}}"


def describe_evidence(run: Run) -> str | None:
    drivers = run.model.features.drivers
    shares = ", ".join(
        f"{d.variable} {d.evidence / ENOUGH_EVIDENCE:.1f}"
        for d in drivers
        if d.evidence is not None
    )
    if not shares:
        return None
    text = f"Macro evidence in the history, where 1 is enough for a full response: {shares}."
    if thin := [driver.variable for driver in drivers if driver.has_little_evidence]:
        text += f" Forecasts will respond little or not at all to {', '.join(thin)}."
    return text
