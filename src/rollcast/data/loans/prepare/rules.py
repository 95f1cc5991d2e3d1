"""The rules that turn statuses into states, applied to a block of whole, sorted loans."""

from dataclasses import dataclass

import numpy as np

from rollcast.data.audit import AS_SET, Audit
from rollcast.data.loans.panel import UNKNOWN
from rollcast.data.loans.prepare.status import CENSORED
from rollcast.data.loans.settings import CONTRACT, PACE, DataSettings
from rollcast.states import StateSpace, payoff_states


@dataclass
class LoanRows:
    loan: np.ndarray
    month: np.ndarray
    state: np.ndarray
    days: np.ndarray  # past due, or NaN where the status does not state them
    exit: np.ndarray  # from the exit column, or UNKNOWN
    row: np.ndarray  # in the spool, or -1 for a row that the file does not have
    is_ruled: np.ndarray  # whether a setting ended the loan by this row
    features: dict[str, np.ndarray]

    def take(self, rows: np.ndarray) -> "LoanRows":
        arrays = {name: values[rows] for name, values in vars(self).items() if name != "features"}
        return LoanRows(**arrays, features={n: v[rows] for n, v in self.features.items()})

    def gaps(self) -> np.ndarray:
        """Months since the loan's previous row, and -1 for its first."""
        return np.append(-1, np.where(np.diff(self.loan) == 0, np.diff(self.month), -1))

    def with_rows_after(self, chosen: np.ndarray, step: int) -> tuple["LoanRows", np.ndarray]:
        """With a row added one period after each chosen one, and which rows are those."""
        rows = np.repeat(np.arange(len(chosen)), 1 + chosen)
        block, new = self.take(rows), np.append(False, np.diff(rows) == 0)
        block.month[new] += step
        block.row[new] = -1
        for name, values in block.features.items():
            if name in CONTRACT:
                values[new] += step * PACE.get(name, 0)
            elif values.dtype.kind == "f":
                values[new] = np.nan
        return block, new


def apply_exits(block: LoanRows, exit_at: str) -> None:
    """The exit column overrides the status. An exit for after the last row is left for later."""
    applies = (block.exit != UNKNOWN) & (exit_at != "after_last_row")
    if exit_at == "last_row":
        applies &= np.append(np.diff(block.loan) != 0, True)
    block.state[applies], block.days[applies] = block.exit[applies], np.nan


def default_arrears(
    block: LoanRows, settings: DataSettings, space: StateSpace, audit: Audit
) -> None:
    late = block.days >= settings.default_at
    if "forbearance" in block.features and not settings.default_in_forbearance:
        spared = late & (block.features["forbearance"] == 1)
        audit.recoded["arrears in forbearance kept out of default"] += int(spared.sum())
        late = late & ~spared
    if space.default is not None:
        block.state[late] = space.index(space.default)
        audit.recoded[f"{settings.default_at}+ days past due read as default"] += int(late.sum())


def delay_outcomes(
    block: LoanRows, step: int, last: int, space: StateSpace, audit: Audit
) -> LoanRows:
    """Move each status one period on, adding a row for it where the loan has none.

    A row with no status before it is in the best state. Statuses of the `last` month are all
    dropped: keeping only the exits would bias that period, and keeping all would end the panel
    on rows without features.
    """
    ahead = np.append(block.gaps()[1:], -1)
    leaves = (block.state >= len(space.transient)) | (block.state == CENSORED)
    # A row put into a gap of one period would make a move out of it, which nobody observed.
    added = (ahead != step) & (block.month < last) & (leaves | (ahead != 2 * step))
    block, new = block.with_rows_after(added, step)
    block.state = np.where(block.gaps() == step, np.roll(block.state, 1), 0).astype(np.int8)
    audit.recoded["status moved to a row added one period later"] += int(added.sum())
    audit.recoded["status after the last period not used"] += int((block.month[~new] == last).sum())
    return block


def label_payoffs(block: LoanRows, window: int, space: StateSpace, audit: Audit) -> None:
    """Matured if at most `window` months of the term were left the month before, else prepaid."""
    payoffs = [space.index(name) for name in payoff_states(space)]
    if not (payoffs and "matured" in space.absorbing and "remaining_term" in block.features):
        return
    prepaid, matured = payoffs[0], space.index("matured")
    paid, gaps = np.isin(block.state, [*payoffs, matured]), block.gaps()
    rows = np.flatnonzero(paid & (gaps > 0) & ~np.roll(paid, 1))
    left = block.features["remaining_term"][rows - 1] - (gaps[rows] - 1)
    early = (left > window) & (block.state[rows] == matured)
    for state, due in ((matured, left <= window), (prepaid, early)):
        changed = rows[due & (block.state[rows] != state)]
        block.state[changed] = state
        audit.recoded[f"payoff read as {space.names[state]} from the term"] += len(changed)


def end_loans(block: LoanRows, space: StateSpace, audit: Audit) -> np.ndarray:
    """Which rows come after the loan's end. A censored loan has no state or balance from then."""
    first = block.gaps() < 0
    gone = so_far(block.state == CENSORED, first)
    absorbed = np.roll(so_far(block.state >= len(space.transient), first), 1) & ~first
    after = absorbed | (np.roll(gone, 1) & ~first)
    for reason, rows in (
        ("after the loan's end", after & ~block.is_ruled),
        ("censored", gone & ~after & ~block.is_ruled),
        (AS_SET, (after | gone) & block.is_ruled),
        ("unknown state", (block.state == UNKNOWN) & ~after),
    ):
        audit.set_aside[reason] += int(np.count_nonzero(rows & (block.row >= 0)))
    block.state[gone] = UNKNOWN
    if "balance" in block.features:
        block.features["balance"][gone] = 0
    return after | gone


def so_far(happens: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Whether it has happened in this or an earlier row of the same loan."""
    if not happens.any():
        return happens.copy()
    rows = np.arange(len(first), dtype=np.int32)
    latest = np.maximum.accumulate(np.where(happens | first, rows, 0))
    return happens[latest]
