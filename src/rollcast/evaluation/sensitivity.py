"""How the 12-month PD responds to one feature or macro variable, all else being as it is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Category, Panel
from rollcast.data.loans.segments import shown
from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import Macro
from rollcast.features.copies import Copies, rows_read
from rollcast.features.economy import lookahead
from rollcast.forecast.forecaster import Forecaster, cumulative_pds
from rollcast.run.saved import Run
from rollcast.scenarios.shocks import Shock, apply_shock
from rollcast.states import paying_states

LOANS, FEATURES, LABELS = 400, 6, 8
QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)
SPREADS = np.array([-2, -1, 0, 1, 2, 3])  # of a macro variable, towards the worse


def sensitivity_table(
    run: Run, panel: Panel, macro: Macro | None, rows: np.ndarray, ranked: Sequence[str]
) -> pd.DataFrame | None:
    """The mean PD of the performing loans among `rows`, which are of one month.

    `ranked` lists the inputs by importance.
    """
    rows = rows[np.isin(panel.state[rows], paying_states(panel.space))]
    if panel.space.default is None or not len(rows):
        return None
    sample = np.sort(np.random.default_rng(0).permutation(rows)[:LOANS])
    as_of, year, model = int(panel.month[rows[0]]), 12 // panel.calendar.step, run.model
    path = macro and extend(
        macro, as_of + 12 + lookahead(model.settings.whole_path), run.macro_means
    )
    copies = Copies(panel, sample, rows_read(model.settings.history))

    def mean_pds(loans: Panel, paths: Sequence[Macro | None]) -> np.ndarray:
        forecaster = Forecaster(model, loans, paths, as_of, year)
        return cumulative_pds(forecaster, copies.origins, year).mean(1)

    used = model.features.columns.names
    found = [
        (
            name,
            "label" if name in panel.categorical else "number",
            value,
            mean_pds(loans, [path])[0],
        )
        for name in [name for name in ranked if name in used][:FEATURES]
        for value, loans in _settings(copies, name, panel, rows)
    ]
    for name, changes in _shocks(run).items() if path else ():
        assert path is not None
        shocks = (Shock(name, {name: change}) for change in changes)
        pds = mean_pds(copies.panel, [apply_shock(path, own, {name: as_of}, 1) for own in shocks])
        unit = "change in %" if name in path.indices else "change in points"
        found += [(name, unit, shown(c, ""), mean) for c, mean in zip(changes, pds, strict=True)]
    table = pd.DataFrame(found, columns=["input", "kind", "value", "pd_12m"])
    return table.assign(origin=panel.calendar.label(as_of), loans=len(sample)) if found else None


def _settings(
    copies: Copies, name: str, panel: Panel, rows: np.ndarray
) -> Iterator[tuple[str, Panel]]:
    """The copies with the column at each of its usual values. A history keeps its shape."""
    loans = copies.panel
    if name in panel.categorical:
        codes, labels = panel.categorical[name]
        for code in sorted(
            pd.Series(codes[rows]).loc[lambda c: c >= 0].value_counts().index[:LABELS]
        ):
            same = Category(np.full(loans.rows, code, codes.dtype), labels)
            yield labels[code], replace(loans, categorical=loans.categorical | {name: same})
        return
    values, own = panel.numeric[name][rows], loans.numeric[name]
    today = np.repeat(own[copies.origins], copies.lengths)
    known = values[np.isfinite(values)]
    for value in np.unique(np.quantile(known, QUANTILES, method="lower")) if len(known) else ():
        is_scaled = (today > 0) & (value > 0)
        moved = np.where(
            is_scaled, own * value / np.where(is_scaled, today, 1), own - today + value
        )
        moved = np.where((own == today) | np.isnan(today), value, moved)
        yield shown(value, ""), replace(loans, numeric=loans.numeric | {name: moved})


def _shocks(run: Run) -> dict[str, list[float]]:
    """Round changes of each variable, sized by its spread in training."""
    found: dict[str, list[float]] = {}
    for driver in run.model.features.drivers:
        is_index = run.macro is not None and driver.variable in run.macro.indices
        size = min(100 * driver.spread, 20) if is_index else driver.spread
        changes = np.sort(SPREADS * float(f"{size:.1g}") * (driver.sign or 1)).round(9) + 0
        found.setdefault(driver.variable, changes.tolist())
    return found
