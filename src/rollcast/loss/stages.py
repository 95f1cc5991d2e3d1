"""Days past due, and the IFRS 9 stages."""

import numpy as np

from rollcast.loss.loans import Loans
from rollcast.state_names import DAYS_A_MONTH
from rollcast.states import StateSpace

STAGE_2_DAYS, STAGE_3_DAYS = 30, 90


def days_late(space: StateSpace) -> np.ndarray:
    """Days past due in each state, and 0 in those that absorb."""
    return np.array([space.days_late.get(name, 0) for name in space.names])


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
