"""All that a validator asks for beyond the NLL, gathered for one run and one set of moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rollcast.challengers.challenger import Challenger
from rollcast.classical.discrete.assumptions import AssumptionTest, order_test, stationarity_test
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.splits import split_moves
from rollcast.data.macro.extension import extend
from rollcast.data.macro.series import Macro
from rollcast.errors import InputError
from rollcast.evaluation import backtest
from rollcast.evaluation.discrimination import discrimination_table
from rollcast.evaluation.grades import grade_table
from rollcast.evaluation.importance import importance_table
from rollcast.evaluation.measure import PredictedMoves
from rollcast.evaluation.outcomes import with_outcomes
from rollcast.evaluation.roll_rates import RollTally, groupings, segment_names
from rollcast.evaluation.segment_backtests import segment_backtests
from rollcast.evaluation.sensitivity import sensitivity_table
from rollcast.evaluation.stability import stability_table
from rollcast.evaluation.tallies import StateTally
from rollcast.forecast.forecaster import MovePredictor, state_curves
from rollcast.run.saved import Run

POOL_YEARS_BEYOND = 36  # months; longer panels are tested for stationarity year by year
VALIDATION_NOTE = (
    "Backtests inside the training period follow the validation loans, which were not trained on "
    "but chose when training stopped."
)
OTHER_FILE_NOTE = (
    "Some backtests start inside the training period. They flatter the model if this data holds "
    "loans that it was trained on."
)


@dataclass(kw_only=True, repr=False)
class Evidence:
    """A table is None where it was not asked for, or where the data cannot give it."""

    by_state: pd.DataFrame | None = None
    matrix: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    roll_rates: pd.DataFrame | None = None
    backtests: pd.DataFrame | None = None
    grades: pd.DataFrame | None = None
    stability: pd.DataFrame | None = None
    importance: pd.DataFrame | None = None
    severity: pd.DataFrame | None = None
    discrimination: pd.DataFrame | None = None
    segment_backtests: pd.DataFrame | None = None
    sensitivity: pd.DataFrame | None = None
    assumptions: dict[str, AssumptionTest] | None = None


class Examiner:
    """Checks what was asked for at once, is shown each block of moves, and then does the rest."""

    def __init__(
        self,
        run: Run,
        panel: Panel,
        moves: np.ndarray,
        since: str | None,
        origins: Sequence[str] | None,
        segments: Sequence[str] | None,
    ) -> None:
        self.run, self.panel, self.moves = run, panel, moves
        self.notes: list[str] = []
        self.states = StateTally(panel.space)
        self.segments = segment_names(panel, segments)
        self.rolls = RollTally(panel, groupings(panel, moves, self.segments))
        self.is_own = panel.fingerprint == run.provenance.fingerprint
        self.unseen = self._unseen_moves(since)
        self.origins = self._origins(origins)

    def add(self, block: PredictedMoves) -> None:
        self.states.add(block)
        self.rolls.add(block)

    def conclude(self, macro: Macro | None, challengers: Mapping[str, Challenger]) -> Evidence:
        run, panel, moves = self.run, self.panel, self.moves

        def predict(part: Panel, rows: np.ndarray) -> np.ndarray:
            return MovePredictor(run.model, part, macro)(rows)

        importance = importance_table(predict, panel, moves, macro is not None)
        months = panel.month[moves]
        latest = max((month for month in self.origins if month in months), default=months.max())
        ranked = importance["input"].tolist()
        is_long = np.ptp(panel.month) > POOL_YEARS_BEYOND
        return Evidence(
            by_state=self.states.by_state(),
            matrix=self.states.matrix(),
            calibration=_filled(self.states.calibration()),
            roll_rates=_filled(self.rolls.table()),
            sensitivity=sensitivity_table(run, panel, macro, moves[months == latest], ranked),
            stability=_filled(stability_table(run.provenance.profile, panel, moves)),
            importance=importance,
            assumptions={
                "order": order_test(panel),
                "stationarity": stationarity_test(panel, "year" if is_long else None),
            },
            **self._from_origins(macro, challengers),
        )

    def _unseen_moves(self, since: str | None) -> np.ndarray:
        """In the run's own data, only moves that were not trained on are backtested."""
        panel, settings = self.panel, self.run.settings.split
        if not self.is_own:
            return self.moves
        split = split_moves(panel, settings)
        moves = split.test if settings.test_share else np.union1d(split.test, split.validation)
        if since is None:
            return moves
        return moves[panel.month[moves + 1] >= panel.calendar.parse(since, "since")]

    def _origins(self, asked: Sequence[str] | None) -> list[int]:
        calendar, months = self.panel.calendar, self.panel.month[self.unseen]
        if asked is None:
            return backtest.choose_origins(
                months, calendar.step, self.run.provenance.last_month_seen
            )
        origins = sorted({calendar.parse(origin, "origins") for origin in asked})
        for origin in origins:
            if origin not in months:
                ends = (months.min(), months.max()) if len(months) else ()
                span = " to ".join(calendar.label(int(month)) for month in ends)
                raise InputError(
                    f"origins: no held-out loan moves on from {calendar.label(origin)}. "
                    + (f"Choose from {span}." if span else "Leave origins out.")
                )
        return origins

    def _from_origins(
        self, macro: Macro | None, challengers: Mapping[str, Challenger]
    ) -> dict[str, Any]:
        """The tables that set past forecasts against what followed."""
        run, panel = self.run, self.panel
        if not backtest.exits(panel.space):
            self.notes.append("There are no backtests, as no state is a default or an early exit.")
            return {}
        # A forecast asks for the month that it ends in, though no move is made from there.
        last = int(panel.month[self.moves].max()) + panel.calendar.step
        path = macro and extend(macro, last, run.macro_means)
        cohorts = backtest.form_cohorts(
            panel,
            self.unseen,
            self.origins,
            run.provenance.last_month_seen,
            lambda rows, periods: state_curves(run.model, panel, rows, path, periods),
        )
        if uncertainty := run.uncertainty:
            cohorts = [with_outcomes(c, run.model, uncertainty, panel, path) for c in cohorts]
        else:
            self.notes.append(f"The backtests have no outcome ranges. {run.why_no_intervals}")
        is_move = np.zeros(panel.rows, bool)
        is_move[self.unseen] = True
        rivals = {n: f for c in challengers.values() for n, f in c.forecasts(panel, path).items()}
        table = backtest.backtest_table(panel, is_move, cohorts, rivals)
        if table.empty:
            self.notes.append(
                f"There are no backtests, as no origin has {backtest.LEAST_FOLLOWED} held-out "
                "loans that can be followed to a horizon."
            )
            return {}
        if table["in_training"].any() and not (self.is_own and run.settings.split.test_share):
            self.notes.append(VALIDATION_NOTE if self.is_own else OTHER_FILE_NOTE)
        events = table["event"].unique().tolist()
        if (ranking := discrimination_table(panel, is_move, cohorts, rivals)) is None:
            self.notes.append("There is no Gini, as no backtested loan reached default.")
        return {
            "backtests": table,
            "grades": grade_table(panel, is_move, cohorts),
            "discrimination": ranking,
            "segment_backtests": segment_backtests(panel, is_move, cohorts, self.segments, events),
        }


def _filled(table: pd.DataFrame) -> pd.DataFrame | None:
    return None if table.empty else table
