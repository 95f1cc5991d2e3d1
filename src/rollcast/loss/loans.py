"""What the loss needs to know of each loan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rollcast.contracts import Contract


class Loans(NamedTuple):
    """One entry per loan of a book. What is unknown is NaN, and what is not asked for is None."""

    rows: np.ndarray  # in the panel
    state: np.ndarray
    cured: np.ndarray  # live again after a default
    contract: Contract
    undrawn: np.ndarray | None = None  # what is drawn of the limit by the time of a default
    discount_rate: np.ndarray | None = None  # in percent a year
    severity: np.ndarray | None = None  # [loans, inputs] of the model of the LGD
    trigger: np.ndarray | None = None  # of a stage, as far as the PD has no say in it
    origination_pd: np.ndarray | None = None

    def pick(self, chosen: np.ndarray | slice) -> Loans:
        def part(values: np.ndarray | Contract | None) -> np.ndarray | Contract | None:
            if isinstance(values, Contract):
                return values.map(lambda own: own[chosen])
            return None if values is None else values[chosen]

        return Loans._make(map(part, self))
