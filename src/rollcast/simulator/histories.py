"""Drawing simulated loans' histories, and laying them out as a panel table."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rollcast.data.calendar import Calendar
from rollcast.simulator.behaviour import DEFAULT, LIVE, PERFORMING, LoanMonths, next_memory
from rollcast.simulator.economy import FIRST_MONTH, LAST_MONTH, SimulatedEconomy
from rollcast.simulator.origination import CATEGORIES, DrawnLoans
from rollcast.states import LOAN_STATES


class Histories(NamedTuple):
    """One entry per loan and month, sorted by both."""

    loan: np.ndarray
    month: np.ndarray
    state: np.ndarray
    balance: np.ndarray
    memory: np.ndarray
    burnout: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Histories":
        return Histories(*(values[index] for values in self))


def draw_histories(
    loans: DrawnLoans,
    first_seen: np.ndarray,
    economy: SimulatedEconomy,
    random: np.random.Generator,
    exits: bool = True,
) -> Histories:
    """Follow each loan from a clean start in `first_seen` to its end or to LAST_MONTH."""
    count = len(first_seen)
    now = Histories(
        loan=np.arange(count, dtype=np.int32),
        month=first_seen.astype(np.int32),
        state=np.zeros(count, np.int8),
        balance=_scheduled_balance(loans, first_seen),
        memory=np.zeros(count, np.int8),
        burnout=np.zeros(count),
    )
    steps = [now]
    while (going := (now.state < LIVE) & (now.month < LAST_MONTH)).any():
        now = now.take(going)
        now = _next_month(now, LoanMonths(loans.take(now.loan), now.month, economy), random, exits)
        steps.append(now)
    columns = [np.concatenate(values) for values in zip(*steps, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Histories(*(values[order] for values in columns))


def _next_month(
    now: Histories, law: LoanMonths, random: np.random.Generator, exits: bool
) -> Histories:
    probabilities = law.next_state(now.state, now.memory, now.burnout)
    cumulative = (probabilities if exits else probabilities[:, :LIVE]).cumsum(1)
    draw = random.random((len(cumulative), 1)) * cumulative[:, -1:]
    state = (cumulative <= draw).sum(1).astype(np.int8)
    # A late loan's balance stands still, and a cure makes up the missed payments.
    owed = np.where(state == PERFORMING, _scheduled_balance(law.loans, now.month + 1), now.balance)
    return Histories(
        loan=now.loan,
        month=now.month + 1,
        state=state,
        balance=np.where(state > DEFAULT, 0, owed),
        memory=next_memory(now.memory, np.minimum(state, LIVE - 1)).astype(np.int8),
        burnout=law.next_burnout(now.burnout),
    )


def _scheduled_balance(loans: DrawnLoans, month: np.ndarray) -> np.ndarray:
    return (loans.principal * loans.scheduled_share(month - loans.origination)).round(2)


def loan_ids(numbers: np.ndarray) -> list[str]:
    """Of one width, so that they sort in the order of their numbers."""
    return [f"SIM{number:08d}" for number in numbers.tolist()]


def panel_table(loans: DrawnLoans, histories: Histories, first_number: int = 0) -> pd.DataFrame:
    """The histories in the panel format, with loans numbered from `first_number`."""
    loan = histories.loan
    age = (histories.month - loans.origination[loan]).astype(np.int16)
    dates = [Calendar().label(month) for month in range(FIRST_MONTH, LAST_MONTH + 1)]

    def text(labels: list, codes: np.ndarray) -> pd.Series:
        return pa.array(labels, pa.large_string()).take(codes).to_pandas()

    columns = {
        "loan_id": text(loan_ids(first_number + np.arange(len(loans.term))), loan),
        "date": text(dates, histories.month - FIRST_MONTH),
        "state": text(list(LOAN_STATES.names), histories.state),
        "balance": histories.balance,
        "rate": loans.rate[loan],
        "age": age,
        "remaining_term": np.maximum(loans.term[loan] - age, 0).astype(np.int16),
        **{name: getattr(loans, name)[loan] for name in ("ltv", "credit_score", "dti", "noise")},
        **{n: text(list(labels), getattr(loans, n)[loan]) for n, labels in CATEGORIES.items()},
        "simulated": np.ones(len(loan), bool),
    }
    return pd.DataFrame(columns, copy=False)
