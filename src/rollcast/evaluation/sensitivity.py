"""How the 12-month PD responds to one feature or macro variable, all else being as it is."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rollcast.data.loans.panel import Panel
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
SHOCK_SIZES = np.array([-2, -1, 0, 1, 2, 3])  # standard deviations, in the adverse direction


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
    last = as_of + 12 + lookahead(model.settings.whole_path)
    path = macro and extend(macro, last, run.macro_means)
    copies = Copies(panel, sample, rows_read(model.settings.history))

    def mean_pds(loans: Panel, paths: Sequence[Macro | None]) -> np.ndarray:
        forecaster = Forecaster(model, loans, paths, as_of, year)
        return cumulative_pds(forecaster, copies.origins, year).mean(1)

    used = model.features.columns.names
    found = []
    for name in [name for name in ranked if name in used][:FEATURES]:
        kind = "label" if name in panel.categorical else "number"
        for label, values in _usual_values(copies, name, rows):
            found.append((name, kind, label, mean_pds(copies.with_column(name, values), [path])[0]))
    if path:
        for name, changes in _shocks(run).items():
            shocks = (Shock(name, {name: change}) for change in changes)
            pds = mean_pds(copies.panel, [apply_shock(path, s, {name: as_of}, 1) for s in shocks])
            unit = "change in %" if name in path.indices else "change in points"
            found += [(name, unit, shown(c, ""), p) for c, p in zip(changes, pds, strict=True)]
    table = pd.DataFrame(found, columns=["input", "kind", "value", "pd_12m"])
    return table.assign(origin=panel.calendar.label(as_of), loans=len(sample)) if found else None


def _usual_values(copies: Copies, name: str, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """For each usual value among `rows`: its label, and the copies' column if they all had it."""
    panel = copies.source
    if name in panel.categorical:
        codes, labels = panel.categorical[name]
        commonest = pd.Series(codes[rows]).loc[lambda c: c >= 0].value_counts().index[:LABELS]
        for code in sorted(commonest):
            yield labels[code], np.full(copies.panel.rows, code, codes.dtype)
        return
    values, own = panel.numeric[name][rows], copies.panel.numeric[name]
    today = np.repeat(own[copies.origins], copies.lengths)
    known = values[np.isfinite(values)]
    for value in np.unique(np.quantile(known, QUANTILES, method="lower")) if len(known) else ():
        # A history keeps its shape: it is scaled to end at the value if it can be, or else shifted.
        can_scale = (today > 0) & (value > 0)
        scaled, shifted = own * value / np.where(can_scale, today, 1), own - today + value
        moved = np.where(can_scale, scaled, shifted)
        yield shown(value, ""), np.where((own == today) | np.isnan(today), value, moved)


def _shocks(run: Run) -> dict[str, list[float]]:
    """Round changes of each variable, sized by its spread in training."""
    found: dict[str, list[float]] = {}
    for driver in run.model.features.drivers:
        is_index = run.macro is not None and driver.variable in run.macro.indices
        size = min(100 * driver.spread, 20) if is_index else driver.spread
        changes = np.sort(SHOCK_SIZES * float(f"{size:.1g}") * (driver.sign or 1)).round(9)
        found.setdefault(driver.variable, (changes + 0).tolist())  # adding 0 turns -0 into 0
    return found
