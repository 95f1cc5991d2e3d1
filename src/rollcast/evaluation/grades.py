"""The Jeffreys test of the PD in each grade of a master scale."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betainc

from rollcast.data.loans.panel import Panel
from rollcast.evaluation.backtest import Cohort
from rollcast.evaluation.incidence import aalen_johansen, exact_interval, follow

GRADE_LIMITS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.64)
LEVEL = 0.05


def jeffreys(pd: ArrayLike, defaults: ArrayLike, loans: ArrayLike) -> np.ndarray:
    """p = BetaCDF(PD; D + ½, N - D + ½). A small p says that the PD is too low."""
    return betainc(np.add(defaults, 0.5), np.subtract(loans, defaults) + 0.5, pd)


def grade_table(panel: Panel, cohorts: list[Cohort]) -> pd.DataFrame | None:
    """Grades by the PD over a year, or the longest backtest short of that, pooled over origins.

    Dropping censored loans would overstate the default rate, so D / N is the grade's cumulative
    incidence and N its effective size. Without censoring they are the plain counts.
    """
    space, step = panel.space, panel.calendar.step
    if space.default is None or not cohorts:
        return None
    cohorts = [cohort for cohort in cohorts if not cohort.in_training] or cohorts
    periods = min(12 // step, max(cohort.periods for cohort in cohorts))
    cohorts = _non_overlapping([c for c in cohorts if c.periods >= periods], periods * step)
    pds = np.concatenate([cohort.curves[:, periods, 0] for cohort in cohorts]).clip(0, 1)
    grades = np.searchsorted(GRADE_LIMITS, pds)
    origins = np.concatenate([cohort.rows for cohort in cohorts])
    counts = follow(panel, cohorts[0].is_move, origins, periods, grades)
    limits, rows = (0, *GRADE_LIMITS, 1), []
    for grade in np.unique(grades):
        seen = aalen_johansen(counts[grade], len(space.transient))
        share, size = (values[-1, space.index(space.default)] for values in seen)
        if size > 0:
            rows.append(
                {
                    "grade": grade + 1,
                    "pd_from": limits[grade],
                    "pd_to": limits[grade + 1],
                    "loans": int((grades == grade).sum()),
                    "followed": size,
                    "defaults": share * size,
                    "predicted": pds[grades == grade].mean(),
                    "observed": share,
                }
            )
    if not rows:
        return None
    table = pd.DataFrame(rows)
    table["low"], table["high"] = exact_interval(table["observed"], table["followed"], LEVEL)
    table["p_value"] = jeffreys(table["predicted"], table["defaults"], table["followed"])
    # The prior's half default would otherwise condemn a small grade that had none.
    table["too_low"] = (table["p_value"] < LEVEL) & (table["observed"] > table["predicted"])
    return table.assign(months=periods * step, in_training=cohorts[0].in_training)


def _non_overlapping(cohorts: list[Cohort], months: int) -> list[Cohort]:
    """Windows that overlap would count a default twice."""
    kept = cohorts[:1]
    for cohort in cohorts[1:]:
        if cohort.origin >= kept[-1].origin + months:
            kept.append(cohort)
    return kept
