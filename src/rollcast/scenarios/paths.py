"""Complete macro paths to score a book under."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rollcast.data.macro.extension import extend
from rollcast.data.macro.guesses import by_variable
from rollcast.data.macro.read import read_scenario
from rollcast.data.macro.series import Macro, name_months, require, select, until
from rollcast.data.macro.settings import MacroSettings
from rollcast.data.tables import Source
from rollcast.diagnostics import warn
from rollcast.errors import InputError
from rollcast.scenarios.continuation import Continuation, continue_history
from rollcast.scenarios.shocks import apply_shock, parse_shocks

BASELINE = "baseline"
WEIGHT_TOLERANCE = 0.0011  # lets 0.333 stand for a third
PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")

Weights: TypeAlias = Sequence[float] | Mapping[str, float]
Sources: TypeAlias = Source | Sequence[Source] | Mapping[str, Source]


@dataclass(frozen=True)
class Scenario:
    """`macro` holds the history and the path, and is None for a run without macro data."""

    name: str
    weight: float
    macro: Macro | None

    @property
    def notes(self) -> tuple[str, ...]:
        return self.macro.notes if self.macro else ()


def fingerprint(scenarios: Sequence[Scenario]) -> str:
    """A hash of their names, weights and values, history included."""
    digest = hashlib.sha256()
    for scenario in scenarios:
        digest.update(f"{scenario.name} {scenario.weight:.12g}".encode())
        if (macro := scenario.macro) is not None:
            digest.update(repr((macro.start, macro.names, macro.regions)).encode())
            digest.update(np.nan_to_num(macro.values + 0, nan=np.inf).tobytes())
    return digest.hexdigest()[:16]


def build_scenarios(
    history: Macro | None,
    as_of: int,
    last: int,
    means: Mapping[str, float],
    *,
    scenarios: Sources | None = None,
    shocks: Mapping[str, Any] | None = None,
    weights: Weights | None = None,
    redate: bool = False,
    settings: MacroSettings | None = None,
) -> list[Scenario]:
    """Paths that end in month `last`: the tables, or else the baseline, and then the shocks.

    The baseline follows `history` as far as that goes. Every path then reverts to `means`.
    `settings` are those the history was read with, so that tables get the same names and lags.
    """
    tables = _named(scenarios)
    if history is None:
        if tables or shocks:
            raise InputError(
                "This run was trained without macro data, so no scenario can change its "
                "forecast. Train with macro.path, or score without scenarios and shocks."
            )
        return [Scenario(BASELINE, _weights(weights, [BASELINE])[0], None)]
    settings, last = by_variable(settings or MacroSettings(), history.headings), max(last, as_of)
    changes = parse_shocks(shocks or {}, history)
    names = [name for name, _ in tables] or [BASELINE]
    names += [shock.name for shock in changes]
    shares = _weights(weights, names)
    history = replace(history, notes=())
    # Under a publication lag, what happened by as_of arrives for some months after it.
    known = {name: as_of + settings.lag_of(name) for name in history.names}

    def completed(macro: Macro) -> Macro:
        return until(extend(macro, last, means, settings.revert_months), last)

    paths = []
    for name, source in tables:
        given, periods = read_scenario(source, name, settings, history)
        plan = Continuation(given, periods, _published_by(history, as_of, known), redate)
        supplies_as_of = not (redate or np.isnan(given.between(as_of, as_of)).any())
        past = history if supplies_as_of else _carried_to(history, as_of)
        paths.append(completed(continue_history(past, plan)))
    if changes or not tables:
        baseline = completed(_baseline(history, as_of, last, known))
        paths = paths or [baseline]
        paths += [apply_shock(baseline, shock, known, settings.revert_months) for shock in changes]
    return [Scenario(*parts) for parts in zip(names, shares, paths, strict=True)]


def _named(scenarios: Sources | None) -> list[tuple[str, Source]]:
    if scenarios is None:
        return []
    if isinstance(scenarios, Mapping):
        return [(str(name), source) for name, source in scenarios.items()]
    listed = [scenarios] if isinstance(scenarios, str | Path | pd.DataFrame) else list(scenarios)
    if any(isinstance(source, pd.DataFrame) for source in listed):
        raise InputError("A DataFrame needs a name to be a scenario. Pass {'severe': frame}.")
    return [(_stem(Path(source)), source) for source in listed]


def _stem(path: Path) -> str:
    if path.is_dir():
        return path.resolve().name
    return Path(path.stem).stem if path.suffix.lower() in PACKED else path.stem


def _weights(weights: Weights | None, names: list[str]) -> list[float]:
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Two scenarios are called {name!r}. A table is named after its file: "
                "rename one of the files or shocks."
            )
    if isinstance(weights, Mapping):
        if set(weights) != set(names):
            raise InputError(
                f"weights names {', '.join(weights)}, but the scenarios are {', '.join(names)}."
            )
        weights = [weights[name] for name in names]
    if weights is None or not len(weights):
        if len(names) > 1:
            message = f"No weights were given, so {', '.join(names)} count equally."
            warn("equal_weights", message, "Give weights if they should not.")
        return [1 / len(names)] * len(names)
    written = f"weights=[{','.join(map(str, weights))}]"
    if len(weights) != len(names):
        raise InputError(f"{written} must hold one weight for each of {', '.join(names)}.")
    if not all(math.isfinite(weight) and weight >= 0 for weight in weights):
        raise InputError(f"{written}: a weight is a probability. Give numbers from 0 to 1.")
    total = math.fsum(weights)
    if abs(total - 1) > WEIGHT_TOLERANCE:
        raise InputError(f"{written} add up to {total:g}. Make them add up to 1.")
    return [weight / total for weight in weights]


def _published_by(history: Macro, as_of: int, known: Mapping[str, int]) -> dict[str, int]:
    """`known`, less the months after as_of that the history lacks as not yet published."""
    reached = {}
    for name, month in known.items():
        awaited = select(history, [name]).between(as_of + 1, month)
        reached[name] = as_of + int((~np.isnan(awaited)).all(axis=(0, 2)).sum())
    return reached


def _carried_to(history: Macro, as_of: int) -> Macro:
    """The history, with a series that stops one month short of as_of carried forward."""
    before, at = np.moveaxis(history.between(as_of - 1, as_of), 1, 0)
    short = np.isnan(at) & ~np.isnan(before)
    if not short.any():
        return history
    values = history.between(history.start, max(history.end, as_of))
    values[:, as_of - history.start] = np.where(short, before, at)
    names = [name for name, late in zip(history.names, short.any(axis=0), strict=True) if late]
    return replace(history, values=values).noting(
        f"Carried forward to {name_months([as_of], history.calendar)}: {', '.join(names)}."
    )


def _baseline(history: Macro, as_of: int, last: int, known: Mapping[str, int]) -> Macro:
    history = _carried_to(history, as_of)
    stale = np.argwhere(np.isnan(history.between(as_of, as_of)))
    if history.start <= as_of and len(stale):
        region, _, variable = stale[0]
        recorded = np.flatnonzero(~np.isnan(history.values[region, :, variable])) + history.start
        require(history, min(int(recorded.max(initial=history.start)) + 1, as_of), as_of)
    require(history, as_of, as_of)
    realised = as_of
    for name, month in known.items():
        later = select(history, [name]).between(month, last)
        # A quarterly value that is only carried forward past as_of reveals nothing.
        if (np.abs(later - later[:, :1]) > 0).any():
            months = np.flatnonzero(~np.isnan(later).all(axis=(0, 2)))
            realised = max(realised, month + int(months[-1]))
    if realised == as_of:
        return history
    step = history.calendar.step
    periods = range(as_of + step, max(realised, as_of + step) + 1, step)
    months_used = name_months(periods, history.calendar)
    return history.noting(
        f"Realised macro values after as_of were used, for {months_used}. "
        "They were not known at the time."
    )


def range_warnings(
    scenario: Scenario, history: Macro, names: Iterable[str], first: int, last: int, as_of: int
) -> list[str]:
    """Where the path after as_of leaves what `history` spans in the training months first to last.

    An index is judged by its growth over twelve months.
    """
    path, found = scenario.macro, []
    if path is None:
        return []
    for name in names:
        seen = _rate_or_growth(history, name, first, last)
        ahead = _rate_or_growth(path, name, as_of + 1, path.end)
        if np.isnan(seen).all() or np.isnan(ahead).all():
            continue
        low, high = np.nanmin(seen), np.nanmax(seen)
        excess = np.nan_to_num(np.maximum(low - ahead, ahead - high), nan=-np.inf)
        if excess.max() > 0.01 * (high - low) + 1e-9:
            region, month = np.unravel_index(excess.argmax(), excess.shape)
            what = f"yearly {name} growth (%)" if name in path.indices else name
            place = f" in {path.regions[region]}" if path.region_column else ""
            found.append(
                f"{what}{place} reaches {ahead[region, month]:.3g} in "
                f"{name_months([as_of + 1 + int(month)], path.calendar)}, outside the {low:.3g} to "
                f"{high:.3g} seen in training. The model's response there is extrapolated."
            )
    return found


def _rate_or_growth(macro: Macro, name: str, first: int, last: int) -> np.ndarray:
    values = select(macro, [name]).between(first - 12, last)[:, :, 0]
    return 100 * (values[:, 12:] / values[:, :-12] - 1) if name in macro.indices else values[:, 12:]


def hybrid(baseline: Macro, scenario: Macro, names: Iterable[str]) -> Macro:
    """The baseline with the variables `names` taken from the scenario."""
    values = baseline.values.copy()
    taken = select(scenario, names)
    columns = [baseline.names.index(name) for name in taken.names]
    values[:, :, columns] = taken.between(baseline.start, baseline.end)
    return replace(baseline, values=values, notes=())
