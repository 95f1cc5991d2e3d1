"""Ending the loans whose rows do not say how, or when, they ended."""

import numpy as np

from rollcast.data.audit import Audit
from rollcast.data.loans.panel import UNKNOWN, is_owed, last_where
from rollcast.data.loans.prepare.rules import LoanRows, so_far
from rollcast.data.loans.prepare.status import CENSORED, read_outcomes
from rollcast.data.loans.settings import DataSettings
from rollcast.states import StateSpace, lossless_exits


class ExitRules:
    """Each rule finds the last live row of some loans, and ends them one period later."""

    def __init__(
        self, settings: DataSettings, space: StateSpace, exit_at: str, step: int, last: int
    ) -> None:
        self.space, self.exit_at, self.step, self.last = space, exit_at, step, last
        self.close_gaps = settings.close_gaps
        self.outcomes = {name: read_outcomes(name, settings, space) for name in settings.outcomes}

    def apply(self, block: LoanRows, audit: Audit) -> LoanRows:
        if not (self.close_gaps or self.exit_at == "after_last_row" or any(self.outcomes.values())):
            return block
        state, starts = block.state, np.flatnonzero(block.gaps() < 0)
        leaves = (state >= len(self.space.transient)) | (state == CENSORED)
        live = (state != UNKNOWN) & ~so_far(leaves, block.gaps() < 0)
        stop = last_where(live, starts)
        starts, ends = starts[stop >= 0], np.append(starts[1:], len(state))[stop >= 0] - 1
        stop = stop[stop >= 0]
        if not len(stop):
            return block
        # The first row that is neither live nor unknown holds the loan's own exit, if it has one.
        exit_row = np.append(np.flatnonzero(leaves), len(state))
        exit_row = exit_row[np.searchsorted(exit_row, stop)]
        own = np.where(exit_row <= ends, state[exit_row.clip(max=len(state) - 1)], UNKNOWN)
        repaid = [self.space.index(name) for name in lossless_exits(self.space)]
        outcome = np.full(len(stop), UNKNOWN, np.int8)

        def settle(reason: str, chosen: np.ndarray, rows: np.ndarray, ending: np.ndarray) -> None:
            chosen = chosen & (outcome == UNKNOWN) & (ending != UNKNOWN)
            chosen &= block.month[rows] < self.last
            stop[chosen], outcome[chosen] = rows[chosen], ending[chosen]
            audit.recoded[f"loan ended by data.{reason}"] += int(chosen.sum())

        def settle_by_state(setting: str, chosen: np.ndarray, rows: np.ndarray) -> None:
            table = np.full(len(self.space), UNKNOWN, np.int8)
            for start, end in self.outcomes[setting].items():
                # An outcome that only confirms the reading changes no row.
                is_as_read = end == CENSORED and setting in ("vanished", "censored")
                is_as_read |= end in repaid and setting == "repaid"
                table[start] = UNKNOWN if is_as_read else end
            settle(setting, chosen, rows, table[state[rows]])

        is_after = (own == UNKNOWN) & (self.exit_at == "after_last_row")
        stated = np.where(is_after, block.exit[ends], own)
        settle_by_state("repaid", np.isin(stated, repaid), stop)
        if self.close_gaps:
            waited = block.month[exit_row.clip(max=len(state) - 1)] - block.month[stop]
            settle("close_gaps", (own >= 0) & (waited > self.step), stop, own)
        is_on_book = np.zeros(len(stop), bool)  # though its last rows have no status
        if "balance" in block.features:
            owes = is_owed(block.features["balance"], np.flatnonzero(block.gaps() < 0))
            is_on_book = owes[ends] & (block.month[ends] == self.last)
            owed = last_where(live & owes, starts)
            settle_by_state("zero_balance", (stated < 0) & (owed >= 0) & (owed < stop), owed)
        settle_by_state("censored", stated == CENSORED, stop)
        settle("exit_at", is_after, stop, stated)
        settle_by_state("vanished", (stated == UNKNOWN) & ~is_on_book, stop)
        return self._ended(block, stop[outcome != UNKNOWN], outcome[outcome != UNKNOWN])

    def _ended(self, block: LoanRows, stops: np.ndarray, outcomes: np.ndarray) -> LoanRows:
        by_loan = np.full(block.loan[-1] - block.loan[0] + 1, UNKNOWN, np.int8)
        by_loan[block.loan[stops] - block.loan[0]] = outcomes
        is_stop = np.zeros(len(block.loan), bool)
        is_stop[stops] = True
        lacks_row = is_stop & (np.append(block.gaps()[1:], -1) != self.step)
        block, new = block.with_rows_after(lacks_row, self.step)
        follows = np.roll(np.repeat(is_stop, 1 + lacks_row) & ~new, 1)
        block.is_ruled = so_far(follows, block.gaps() < 0)
        block.state[block.is_ruled] = by_loan[block.loan - block.loan[0]][block.is_ruled]
        if "balance" in block.features:
            block.features["balance"][new] = 0  # the loan has left the book
        return block
