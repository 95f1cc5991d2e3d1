"""What the loss needs to know of each loan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Loans(NamedTuple):
    """One entry per loan of a book. What is unknown is NaN, and what is not asked for is None."""

    rows: np.ndarray  # in the panel
    state: np.ndarray
    cured: np.ndarray  # live again after a default
    balance: np.ndarray
    rate: np.ndarray
    remaining: np.ndarray
    shape: np.ndarray | None = None  # [loans, 3] as a contract's Shape, with the spell from today
    undrawn: np.ndarray | None = None  # what is drawn of the limit by the time of a default
    discount_rate: np.ndarray | None = None  # in percent a year
    severity: np.ndarray | None = None  # [loans, inputs] of the model of the LGD
    trigger: np.ndarray | None = None  # of a stage, as far as the PD has no say in it
    origination_pd: np.ndarray | None = None

    def pick(self, chosen: np.ndarray | slice) -> Loans:
        return Loans._make(None if values is None else values[chosen] for values in self)
