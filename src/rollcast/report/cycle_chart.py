"""The plot of a run's period effects against its fitted economy."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MultipleLocator

from rollcast.data.macro.exceptional import is_exceptional
from rollcast.report.plots import COLOURS, GREY, grid, key, styled
from rollcast.run.saved import Run

ECONOMY, WITH_EFFECTS = COLOURS[:2]
MOST_ERROR = 0.5  # in log odds. A period with fewer events is not drawn


@styled()
def cycle_charts(run: Run) -> dict[str, Figure]:
    """Empty for a run without macro data."""
    if not (run.response.economy and run.residuals):
        return {}
    cycle, economy = run.model.features.cycle, np.array(run.response.economy)
    months, calendar = np.array(cycle.months), run.schema.calendar
    keys = [
        key("observed", GREY, "."),
        key("fitted economy", ECONOMY),
        key("with the period effects", WITH_EFFECTS),
    ]
    kind = " (simulated data)" if run.provenance.simulated else ""
    figure, (axes,) = grid([f"Odds of falling behind{kind}"], 1, keys, height=2.2)
    # A residual is one Newton step from the fit, which is the observed rate over it, less 1.
    observed = np.exp(economy) * (1 + np.array(run.residuals.shifts[0]))
    is_left_out = is_exceptional(months, cycle.exceptional)
    is_shown = is_left_out | (run.residuals.variances(0) < MOST_ERROR**2)
    axes.plot(months[is_shown], observed[is_shown], ".", color=GREY, markersize=4)
    for log_odds, shade in (economy + cycle.periods[0].effects, WITH_EFFECTS), (economy, ECONOMY):
        axes.plot(months, np.where(is_left_out, np.nan, np.exp(log_odds)), color=shade)
    for first, last in cycle.exceptional:
        axes.axvspan(first - 0.5, last + 0.5, color=GREY, alpha=0.15, linewidth=0)
    axes.set(xlim=(months[0] - 1, months[-1] + 1), ylim=(0, None))
    between_ticks = (
        12 * (1 + np.ptp(months) // 120) if np.ptp(months) > 24 else max(3, calendar.step)
    )
    axes.xaxis.set_major_locator(MultipleLocator(between_ticks))
    axes.xaxis.set_major_formatter(lambda month, _: calendar.label(int(month)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"× {value:g}"))
    return {"cycle": figure}
