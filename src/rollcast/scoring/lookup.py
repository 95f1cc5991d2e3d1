"""One loan in full: its curve, its matrices and its fundamental matrix."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rollcast.forecast.draws import Range, split_draws
from rollcast.forecast.factors import OddsPosterior
from rollcast.forecast.trajectory import mean_matrix, solve_lives
from rollcast.portfolio.intervals import drawn_figures
from rollcast.results import Showable
from rollcast.scoring.scorer import Scorer, is_cut_off
from rollcast.states import LOAN_STATES, StateSpace


@dataclass(frozen=True, repr=False)
class LoanView(Showable):
    """Each table's first index level is the scenario.

    `matrix` is the occupancy-weighted mean of the loan's monthly matrices. `fundamental` is its
    N in months, and is None for a loan that the horizon cuts off. Only the row of the loan's
    current state is a forecast; states that the loan never visits have no row. `intervals`
    holds 90% ranges of its PDs, if the run kept its residuals. `pds` sets its 12-month
    PD beside the book's, and `explanation` splits the gap among its inputs.
    """

    loan_id: str
    as_of: str
    state: str
    curve: pd.DataFrame
    matrix: pd.DataFrame
    fundamental: pd.DataFrame | None
    intervals: pd.DataFrame | None = None
    pds: pd.DataFrame | None = None
    explanation: pd.DataFrame | None = None
    space: StateSpace = field(default=LOAN_STATES, kw_only=True)

    def _glance(self) -> tuple[str, pd.DataFrame]:
        months = self.curve.index.get_level_values("month")
        line = f"Loan {self.loan_id}, {self.state} at {self.as_of}: its chance of each state"
        return line, self.curve[months.isin([12, months.max()])]


def view_loan(scorer: Scorer, uncertainty: OddsPosterior | None) -> LoanView:
    """For a scorer whose book is one loan."""
    book, space, step = scorer.book, scorer.space, scorer.clock.step
    forecaster = scorer.own.forecaster
    (whole,) = forecaster.map(forecaster.trajectory, scorer.plan(book.loans))
    live = pd.Index(space.transient, name="from")
    curves, matrices, fundamentals = {}, {}, {}
    for path, scenario in enumerate(scorer.scenarios):
        flows = whole.flows[:, :, path]
        values = whole.curves[:, : scorer.clock.reported + 1, path, 0].T.cpu().numpy()
        months = pd.Index(step * np.arange(len(values)), name="month")
        curves[scenario.name] = pd.DataFrame(values, months, space.names)
        visited = flows[..., 0].sum(1).cpu().numpy() > 0
        mean, visits = mean_matrix(flows)[..., 0], step * solve_lives(flows).fundamental[0]
        matrices[scenario.name] = pd.DataFrame(mean.cpu().numpy(), live, space.names)[visited]
        fundamentals[scenario.name] = pd.DataFrame(visits.cpu().numpy(), live, space.transient)[
            visited
        ]
    return LoanView(
        book.ids(book.loans.rows)[0].as_py(),
        book.panel.calendar.label(book.as_of),
        space.names[book.loans.state[0]],
        pd.concat(curves, names=["scenario"]),
        pd.concat(matrices, names=["scenario"]),
        None
        if is_cut_off(book.loans, space, scorer.settings.horizon)[0]
        else pd.concat(fundamentals, names=["scenario"]),
        _intervals(scorer, uncertainty) if uncertainty and book.is_live[0] else None,
        space=space,
    )


def _intervals(scorer: Scorer, uncertainty: OddsPosterior) -> pd.DataFrame:
    figures, _ = drawn_figures(scorer, uncertainty, scorer.book.loans, np.ones(1))
    names = [scenario.name for scenario in scorer.scenarios], ["pd_12m", "pd_horizon"]
    drawn = np.stack([figures[name][..., 0] for name in names[1]], axis=1)
    drawn = drawn.reshape(-1, drawn.shape[-1])
    ranges = Range.of(drawn[:, 0], *split_draws(drawn))._asdict()
    index = pd.MultiIndex.from_product(names, names=["scenario", "figure"])
    return pd.DataFrame(ranges, index)[["estimate", "low", "high"]]
