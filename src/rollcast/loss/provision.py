"""Expected credit loss."""

import numpy as np
from torch import Tensor

from rollcast.loss.loans import Loans
from rollcast.states import StateSpace


def expected_loss(marginal_pd: Tensor, lgd: Tensor, exposure: Tensor, discount: Tensor) -> Tensor:
    """Of each period: marginal PD × LGD × exposure × discount."""
    return marginal_pd * (exposure * discount * lgd)


def provision(
    loans: Loans, space: StateSpace, stage: np.ndarray | None, year: np.ndarray, life: np.ndarray
) -> np.ndarray:
    """Each loan's ECL from its 12-month and lifetime losses. Without stages (CECL), lifetime."""
    at_once = loans.lgd * loans.balance.clip(min=0)
    if stage is None:
        return np.where(loans.state >= len(space.transient), at_once, life)
    return np.select([stage == 3, stage == 2], [at_once, life], year)
