"""What became of the loans that were live at an origin, and how a forecast of it is scored."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from real_books import EXITS, month_number

TRANSIENT = ("performing", "dpd30", "dpd60", "dpd90")
STATES = (*TRANSIENT, *EXITS)
DEFAULT = STATES.index("default")
EVENTS = ("default", "payoff")  # the columns of every array of events or of hazards
HAZARD_LIMITS = 1e-6, 0.9  # so that one certain forecast cannot decide a log loss
LEAST_SURVIVAL = 1e-4  # below it, rounding swamps a hazard that is worked out from curves


class Cohort(NamedTuple):
    """An entry for each loan and period at risk after an origin."""

    rows: np.ndarray  # the panel's row at the start of the period
    ahead: np.ndarray  # periods from the origin to that row


class Histories:
    """A panel in order of loan and date, with the transition that each row starts."""

    def __init__(self, panel: pd.DataFrame) -> None:
        panel = panel.astype({"loan_id": str})
        self.panel = panel = panel.sort_values(["loan_id", "date"], ignore_index=True)
        self.loan_ids = panel["loan_id"].to_numpy()
        numbers = {date: month_number(date) for date in panel["date"].unique()}
        self.month = panel["date"].map(numbers).to_numpy(int)
        self.state = pd.Index(STATES).get_indexer(panel["state"])  # -1 where it is unknown
        self.next_state = np.append(self.state[1:], -1)

        gap = -pd.Series(self.month).groupby(self.loan_ids).diff(-1)
        self.step = int(gap.median())  # months in a period
        is_live = (self.state >= 0) & (self.state < len(TRANSIENT))
        self.is_at_risk = is_live & (gap == self.step).to_numpy() & (self.next_state >= 0)
        self.events = np.column_stack([self.next_state == DEFAULT, self.next_state > DEFAULT])

        # For how many periods before each row its loan was observed without a break.
        rows = np.arange(len(panel))
        continues = np.append(False, self.is_at_risk[:-1])
        self.periods_seen = rows - np.maximum.accumulate(np.where(continues, 0, rows))

    def observed_after(self, as_of: str, months: int) -> Cohort:
        """The loans that are at risk at `as_of`, in each period of `months` in which they are."""
        elapsed = self.month - month_number(as_of)
        at_origin = self.loan_ids[self.is_at_risk & (elapsed == 0)]
        is_member = self.panel["loan_id"].isin(at_origin).to_numpy()
        rows = np.flatnonzero(is_member & self.is_at_risk & (elapsed >= 0) & (elapsed < months))
        return Cohort(rows, elapsed[rows] // self.step)

    def cohort(self, as_of: str, months: int) -> Cohort:
        """The same, up to each loan's first gap. Hazards are scored on these periods."""
        rows, ahead = self.observed_after(as_of, months)
        is_unbroken = ahead <= self.periods_seen[rows]
        return Cohort(rows[is_unbroken], ahead[is_unbroken])

    def default_rate(self, as_of: str, months: int) -> float:
        """The Aalen-Johansen estimate of the share that defaulted, which allows for censoring."""
        rows, ahead = self.observed_after(as_of, months)
        counts = np.zeros((ahead.max() + 1, len(STATES), len(STATES)))
        np.add.at(counts, (ahead, self.state[rows], self.next_state[rows]), 1)
        shares = counts[0].sum(1) / counts[0].sum()
        for period in counts:
            at_risk = period.sum(1, keepdims=True)
            shares = shares @ np.divide(period, at_risk, out=np.eye(len(STATES)), where=at_risk > 0)
        return float(shares[DEFAULT])

    def hazards(self, cohort: Cohort, curves: pd.DataFrame) -> np.ndarray:
        """[cohort, EVENTS], from the cumulative curves of `rollcast.score`."""
        curves = curves.astype({"loan_id": str}).set_index(["loan_id", "month"]).sort_index()
        curves = curves[list(STATES)].astype(float)
        exited = curves[["default"]].assign(payoff=curves["prepaid"] + curves["matured"])
        exiting = exited - exited.groupby("loan_id").shift(fill_value=0)
        survival = curves[list(TRANSIENT)].sum(axis=1).groupby("loan_id").shift(fill_value=1)
        hazards = exiting.div(survival.where(survival > LEAST_SURVIVAL), axis=0)
        # A loan that outlives its forecast keeps its last hazards.
        periods = [self.loan_ids[cohort.rows], (cohort.ahead + 1) * self.step]
        hazards = hazards.reindex(pd.MultiIndex.from_arrays(periods))
        return hazards.groupby(level=0).ffill().to_numpy()

    def judge(self, cohort: Cohort, hazards: np.ndarray) -> dict[str, float]:
        """Each event's log loss per loan, and the level: forecast over actual defaults."""
        if not np.isfinite(hazards).all():
            raise ValueError("Some periods at risk have no forecast.")
        hazards, happened = hazards.clip(*HAZARD_LIMITS), self.events[cohort.rows]
        likelihoods = np.where(happened, hazards, 1 - hazards)
        losses = -np.log(likelihoods).sum(0) / np.count_nonzero(cohort.ahead == 0)
        level = hazards[:, 0].sum() / max(happened[:, 0].sum(), 1)
        return dict(zip(EVENTS, losses, strict=True)) | {"level": level}
