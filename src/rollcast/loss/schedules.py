"""Balances by the contract, and whether those on file agree with it."""

import numpy as np
import torch

from rollcast.data.loans.named import name_loans
from rollcast.data.loans.panel import Panel
from rollcast.data.loans.repayment import KINDS, Repayment
from rollcast.states import paying_states

MOST_CHECKED = 20_000  # loans
LEAST_MONTHS, MOST_MONTHS = 6, 12  # over which a balance is followed
CLEAR_GAP = 0.002  # of the balance: below this, rounding could tell two schedules apart
MATERIAL = 0.2  # of the fall; over a short term, level and straight-line payments differ by less
WORTH_A_WARNING = 0.05  # of the balances checked


def share_of_principal(
    panel: Panel, rows: np.ndarray, repayment: Repayment, missed: np.ndarray | float = 0.0
) -> np.ndarray:
    """What the loans at `rows` still owe of the amount lent, if they `missed` some instalments."""
    contract = repayment.contracts(panel, rows).map(torch.from_numpy)
    paid = (contract.months_on_book - torch.as_tensor(missed)).clamp(min=0)
    return contract.at_origination().schedule().share_while_live(paid).numpy()


def share_left(
    panel: Panel, rows: np.ndarray, repayment: Repayment, paid: np.ndarray
) -> np.ndarray:
    """What is left of the balances at `rows` after `paid` more instalments."""
    schedule = repayment.contracts(panel, rows).map(torch.from_numpy).schedule()
    return schedule.share(torch.from_numpy(paid)).numpy()


def contradiction(panel: Panel, rows: np.ndarray, repayment: Repayment) -> str | None:
    """A warning if the balances of loans that paid on time, up to `rows`, follow another schedule.

    Borrowers may always pay ahead, so a faster fall counts only where another schedule fits it.
    """
    if not {"balance", "remaining_term"} <= set(panel.numeric):
        return None
    rows, step = rows[:: 1 + len(rows) // MOST_CHECKED], panel.calendar.step
    earlier = np.maximum(rows - MOST_MONTHS // step, panel.offsets[panel.loan_of(rows)])
    between = np.maximum(rows[:, None] - np.arange(MOST_MONTHS // step + 1), earlier[:, None])
    months = (panel.month[rows] - panel.month[earlier]).astype(float)
    before, now = panel.numbers("balance", earlier), panel.numbers("balance", rows)
    is_checked = np.isin(panel.state[between], paying_states(panel.space)).all(1)
    is_checked &= (months >= LEAST_MONTHS) & (before > 0) & (now > 0)
    is_checked &= panel.numbers("remaining_term", earlier) > months
    rows, earlier, months, before, now = (
        v[is_checked] for v in (rows, earlier, months, before, now)
    )
    fall, assumed = 1 - now / before, 1 - share_left(panel, earlier, repayment, months)
    # Without a rate, level payments are a guess at a straight line, and may be far slower.
    slowest = np.where(np.isnan(panel.numbers("rate", earlier)), 0.02, 0.5)
    is_slower = (fall < slowest * assumed) & (assumed - fall > CLEAR_GAP)
    fitting = {}
    for kind in KINDS:
        other = 1 - share_left(panel, earlier, Repayment(kind), months)
        gap = np.abs(other - assumed)
        fitting[kind] = (gap > np.maximum(CLEAR_GAP, MATERIAL * other)) & (
            np.abs(fall - other) < gap / 20
        )
    is_odd = is_slower | np.any([*fitting.values()], axis=0)
    if now[is_odd].sum() <= WORTH_A_WARNING * now.sum():
        return None
    best = max(KINDS, key=lambda kind: now @ fitting[kind])
    fits = now @ fitting[best] > now[is_odd].sum() / 2
    return (
        f"The balances of {name_loans(panel, rows[is_odd])} ({now[is_odd].sum() / now.sum():.0%} "
        f"of the amount checked) contradict {repayment.describe()}: they fell by "
        f"{np.average(fall[is_odd], weights=now[is_odd]):.1%} where "
        f"{np.average(assumed[is_odd], weights=now[is_odd]):.1%} was due. "
        + f"Most fit {best}. "
        * bool(fits)
        + "Check repayment, which is a kind or a column. amortisation_term and "
        "interest_only_term name columns of months."
    )
