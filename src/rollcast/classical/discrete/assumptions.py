"""Whether a panel behaves like one first-order chain, with one call for each question."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from rollcast.classical.discrete.counting import count_panel, count_triples, period_groups
from rollcast.data.loans.panel import Panel
from rollcast.markov.discrete import assumptions
from rollcast.states import StateSpace


@dataclass(frozen=True)
class AssumptionTest:
    """A χ² test over all transient states, with its parts in `by_state`.

    Where the counts are `sparse`, trust `p_monte_carlo`, which is never below 0.001.
    With df = 0 there was nothing to compare, and both p-values are NaN.
    """

    statistic: float
    df: int
    p_value: float
    sparse: bool
    p_monte_carlo: float
    by_state: pd.DataFrame

    @classmethod
    def label(cls, result: assumptions.ChiSquare, space: StateSpace) -> "AssumptionTest":
        fields = {name: values.tolist() for name, values in result._asdict().items()}
        by_state = pd.DataFrame(fields)[:-1].set_axis(pd.Index(space.names, name="state"))
        totals = {name: values[-1] for name, values in fields.items()}
        return cls(**totals, by_state=by_state.loc[list(space.transient)])

    def rejects(self, level: float = 0.05) -> bool:
        return (self.p_monte_carlo if self.sparse else self.p_value) <= level

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"by_state": self.by_state.to_dict("index")}

    def __str__(self) -> str:
        if not self.df:
            return "cannot be tested on these moves"
        p = f"p = {self.p_value:.3g}" if self.p_value >= 1e-9 else "p < 1e-9"
        if self.sparse:
            p = f"Monte Carlo p = {self.p_monte_carlo:.3f} as counts are sparse"
        verdict = "rejected" if self.rejects() else "not rejected"
        return f"{verdict} at 5% (statistic {self.statistic:,.1f}, df = {self.df:,}, {p})"


def order_test(panel: Panel) -> AssumptionTest:
    """Pearson's test that the next state does not depend on the previous one, given this one."""
    return AssumptionTest.label(assumptions.pearson_order_test(count_triples(panel)), panel.space)


def stationarity_test(panel: Panel, cohort: str | None = None) -> AssumptionTest:
    """The likelihood-ratio test that all periods, or all quarters or years, share one matrix."""
    counts = count_panel(panel, period_groups(panel, cohort))
    return AssumptionTest.label(assumptions.likelihood_ratio_test(counts), panel.space)
