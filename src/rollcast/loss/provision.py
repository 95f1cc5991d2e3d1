"""Expected credit loss."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from rollcast.loss.loans import Loans
from rollcast.states import StateSpace

SPANS = ("now", "12m", "lifetime")  # of the defaults that a loss covers


def expected_loss(marginal_pd: Tensor, lgd: Tensor, exposure: Tensor, discount: Tensor) -> Tensor:
    """Of each period: marginal PD × LGD × exposure × discount."""
    return marginal_pd * (exposure * discount * lgd)


def provision(
    loans: Loans,
    space: StateSpace,
    stage: np.ndarray | None,
    figures: Mapping[str, np.ndarray],
    of: str = "loss",
) -> np.ndarray:
    """Each loan's figure for the span that its stage calls for. Without stages (CECL), lifetime."""
    now, year, life = (figures[f"{of}_{span}"] for span in SPANS)
    if stage is None:
        return np.where(loans.state >= len(space.transient), now, life)
    return np.select([stage == 3, stage == 2], [now, life], year)
