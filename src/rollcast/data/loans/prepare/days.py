"""Noticing a column of days past due that counts something else."""

from collections import Counter

import numpy as np

from rollcast.data.audit import Audit
from rollcast.data.loans.prepare.rules import LoanRows
from rollcast.data.loans.settings import DataSettings
from rollcast.diagnostics import warn
from rollcast.errors import typed
from rollcast.state_names import DAYS_A_MONTH

FEWEST_LATE_ROWS = 3  # behind a finding
MOST_MONTHS = 24  # a column that never passes this may count instalments
SLACK = 70  # days by which arrears may outrun a period, as when payments are reversed
LEAPING_SHARE = 0.2  # of the defaults by arrears, above which leaps are no stray errors


class DaysCheck:
    """Is shown each block of rows, and warns at the end."""

    def __init__(self, settings: DataSettings, step: int) -> None:
        self.settings, self.step = settings, step
        self.late = self.negative = self.crossings = 0
        self.most = 0.0
        self.leaps: Counter[float] = Counter()

    def add(self, block: LoanRows) -> None:
        days, limit = block.days, self.settings.default_at
        self.late += int((days > 0).sum())
        self.negative += int((days < 0).sum())
        self.most = max(self.most, float(np.fmax.reduce(days, initial=0)))
        rows = np.flatnonzero((days[1:] >= limit) & (days[:-1] < limit)) + 1
        rows = rows[block.gaps()[rows] == self.step]
        self.crossings += len(rows)
        leapt = days[rows] - days[rows - 1] > self.step * (DAYS_A_MONTH + 1) + SLACK
        self.leaps.update(days[rows[leapt]].tolist())

    def warn(self, source: str, audit: Audit) -> None:
        is_scaled = self.settings.factor("days_past_due") is not None
        if self.negative >= FEWEST_LATE_ROWS and self.negative > self.late and not is_scaled:
            warn(
                "uncoded",
                f"{source}: days past due are negative in {self.negative:,} rows, which have no "
                "state. If arrears are written as negative, set data.scale.days_past_due=-1. If "
                "these loans are paid ahead, map the values to 0 with data.codes.",
            )
        elif self.late >= FEWEST_LATE_ROWS and self.most <= MOST_MONTHS and not is_scaled:
            warn(
                "uncoded",
                f"{source}: days past due never pass {self.most:g}, so no loan is ever 30 days "
                "late. If the column counts months, set data.scale.days_past_due=30; if days, "
                "confirm with data.scale.days_past_due=1.",
            )
        value, count = (self.leaps.most_common(1) or [(0, 0)])[0]
        if count >= FEWEST_LATE_ROWS and count > LEAPING_SHARE * self.crossings:
            written = f"{value / (self.settings.factor('days_past_due') or 1):g}"
            warn(
                "uncoded",
                f"{source}: days past due leap to {written} in {count:,} rows, faster than time "
                "passes, and were read as default. If that is a code, say what it means, as in "
                f"{typed('data.codes', {written: 'unknown'})}, or default to confirm.",
            )
