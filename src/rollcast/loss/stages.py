"""Days past due, and the IFRS 9 stages."""

import re

import numpy as np

from rollcast.data.calendar import DAYS_A_MONTH
from rollcast.loss.loans import Loans
from rollcast.states import StateSpace, paying_states

STAGE_2_DAYS, STAGE_3_DAYS = 30, 90


def days_late(space: StateSpace) -> np.ndarray:
    """Days past due in each state: the number in an arrears bucket's name, and at least 30."""
    days = np.zeros(len(space), dtype=int)
    for state in range(len(paying_states(space)), len(space.transient)):
        number = re.search(r"\d{2,3}", space.names[state])
        days[state] = max(int(number[0]) if number else 0, STAGE_2_DAYS, days[state - 1])
    return days


def days_at_default(space: StateSpace, default_at: int) -> int:
    """`default_at`, or a month past the last bucket where a user's own buckets end sooner."""
    days = days_late(space).max()
    return default_at if days >= STAGE_3_DAYS else min(default_at, int(days) + DAYS_A_MONTH)


def stages(loans: Loans, space: StateSpace, pd_12m: np.ndarray, pd_rise: float) -> np.ndarray:
    """Stage 3 from 90 days or in default; 2 from 30 days, after a default, or by a rise in PD."""
    days = days_late(space)[loans.state]
    impaired = (days >= STAGE_3_DAYS) | (loans.state >= len(space.transient))
    worsened = (days >= STAGE_2_DAYS) | loans.cured | (pd_12m >= pd_rise * loans.origination_pd)
    return np.select([impaired, worsened], [3, 2], 1).astype(np.int8)
