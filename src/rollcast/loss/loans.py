"""What the loss needs to know of each loan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Loans(NamedTuple):
    """One entry per loan of a book. What is unknown is NaN."""

    rows: np.ndarray  # in the panel
    state: np.ndarray
    cured: np.ndarray  # live again after a default
    balance: np.ndarray
    rate: np.ndarray
    remaining: np.ndarray
    lgd: np.ndarray
    origination_pd: np.ndarray

    def pick(self, chosen: np.ndarray | slice) -> Loans:
        return Loans(*(values[chosen] for values in self))
