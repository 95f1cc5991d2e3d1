"""Exact state distributions of simulated loans, by recursion over state and memory."""

from typing import NamedTuple

import numpy as np

from rollcast.simulator import behaviour
from rollcast.simulator.behaviour import DEFAULT, LIVE, MATURED, PERFORMING, PREPAID, STATES
from rollcast.simulator.economy import SimulatedEconomy
from rollcast.simulator.histories import Histories
from rollcast.simulator.origination import DrawnLoans

CHUNK = 512  # loans whose recursion stays in the processor's cache


class TrueCurves(NamedTuple):
    """The loans live at an origin, and their true state distributions from month 0."""

    loan_ids: np.ndarray
    rows: np.ndarray  # each loan's panel row at the origin
    states: np.ndarray  # [loans, horizon + 1, 7]

    @property
    def default(self) -> np.ndarray:
        """Cumulative PD, [loans, horizon + 1]: column h is the PD within h months."""
        return self.states[..., DEFAULT]

    @property
    def prepaid(self) -> np.ndarray:
        """Cumulative prepayment, [loans, horizon + 1]."""
        return self.states[..., PREPAID]


def state_distributions(
    loans: DrawnLoans, origin: Histories, horizon: int, economy: SimulatedEconomy
) -> np.ndarray:
    """[loans, horizon + 1, 7] for loans that stand at `origin`, one row each."""
    result = np.zeros((len(origin.loan), horizon + 1, STATES))
    for first in range(0, len(result), CHUNK):
        chunk = slice(first, first + CHUNK)
        start = origin.take(chunk)
        _recurse(loans.take(start.loan), start, economy, result[chunk])
    return result


def _recurse(
    loans: DrawnLoans, origin: Histories, economy: SimulatedEconomy, result: np.ndarray
) -> None:
    each = np.arange(len(result))
    memories = np.arange(behaviour.MEMORY_LIMIT + 1)
    memory_odds = behaviour.MEMORY_ODDS.transpose(1, 2, 0).copy()  # [from, to, memory]
    shifts = np.eye(len(memories))[[behaviour.next_memory(memories, to) for to in range(LIVE)]]
    mass = np.zeros((LIVE, len(result), len(memories)))
    mass[origin.state, each, origin.memory] = 1
    result[each, 0, origin.state] = 1
    burnout = origin.burnout
    for ahead in range(result.shape[1] - 1):
        law = behaviour.LoanMonths(loans, origin.month + ahead, economy)
        odds = law.odds(np.arange(LIVE)[:, None], burnout)
        scaled = mass / (odds @ memory_odds)
        arrived = (odds * (scaled @ memory_odds.transpose(0, 2, 1))).sum(0)
        flows = np.einsum("iln,ilj,ijn->jln", scaled, odds[..., :LIVE], memory_odds[:, :LIVE])
        mass = flows @ shifts
        due = law.falls_due()
        arrived[due, MATURED] += arrived[due, PERFORMING]
        arrived[due, PERFORMING] = mass[PERFORMING, due] = 0
        arrived[:, LIVE:] += result[:, ahead, LIVE:]
        result[:, ahead + 1] = arrived
        burnout = law.next_burnout(burnout)
