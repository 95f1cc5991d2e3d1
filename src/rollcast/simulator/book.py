"""A simulated book, and the truth behind it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import Panel
from rollcast.data.macro.read import read_series
from rollcast.data.macro.series import Macro
from rollcast.data.read import read_panel
from rollcast.errors import InputError
from rollcast.results import Showable
from rollcast.simulator import behaviour
from rollcast.simulator.curves import TrueCurves, state_distributions
from rollcast.simulator.economy import (
    FIRST_MONTH,
    LAST_MONTH,
    SCENARIO_MONTHS,
    SERIES,
    SimulatedEconomy,
    World,
    simulate_economy,
)
from rollcast.simulator.histories import Histories, draw_histories, loan_ids, panel_table
from rollcast.simulator.origination import DrawnLoans, originate

DEFAULT_LOANS = 20_000  # about a million loan-months
BATCH = 20_000  # loans drawn from one random stream


class SimulatedBook(Showable):
    """Simulated loans, their economy and the true probabilities behind them.

    Attributes:
        loans: A row per loan and month, in the panel format. Row r is row r of `panel()`.
        macro: The realised economy, a row per month.
    """

    def __init__(
        self, batches: list[tuple[DrawnLoans, Histories]], economy: SimulatedEconomy
    ) -> None:
        contracts, histories = zip(*batches, strict=True)
        numbered = [part._replace(loan=part.loan + BATCH * n) for n, part in enumerate(histories)]
        self._contracts = DrawnLoans(*map(np.concatenate, zip(*contracts, strict=True)))
        self._histories = Histories(*map(np.concatenate, zip(*numbered, strict=True)))
        self._economy = economy

    @cached_property
    def loans(self) -> pd.DataFrame:
        """A row per loan and month, in the panel format."""
        return panel_table(self._contracts, self._histories)

    @cached_property
    def macro(self) -> pd.DataFrame:
        """The realised economy, a row per month."""
        return self._economy.table()

    def panel(self) -> Panel:
        """`loans`, read as any user's table would be."""
        return self._panel

    @cached_property
    def _panel(self) -> Panel:
        return replace(read_panel(self.loans), source="the simulated book")

    def economy(self) -> Macro:
        """`macro`, read as any user's table would be."""
        return replace(read_series(self.macro), source="the simulated economy")

    def baseline(self, as_of: int | str, months: int = SCENARIO_MONTHS) -> pd.DataFrame:
        """A calm scenario, in which each series drifts back to its usual level.

        Args:
            as_of: The last observed month, as YYYY-MM.
            months: The length of the scenario.

        Returns:
            A row per month after `as_of`, with the columns of `macro`.

        Example:
            >>> book.baseline("2019-12", months=2)["date"].tolist()
            ['2020-01', '2020-02']
        """
        return self._economy.scenario(_observed_month(as_of), recession=False, months=months)

    def recession(self, as_of: int | str, months: int = SCENARIO_MONTHS) -> pd.DataFrame:
        """The baseline with a recession like those of the history, starting at once.

        Args:
            as_of: The last observed month, as YYYY-MM.
            months: The length of the scenario.

        Returns:
            A row per month after `as_of`, with the columns of `macro`.

        Example:
            >>> calm, bust = book.baseline("2019-12"), book.recession("2019-12")
            >>> bool(bust["unemployment"].max() > calm["unemployment"].max())
            True
        """
        return self._economy.scenario(_observed_month(as_of), recession=True, months=months)

    def true_probabilities(self, rows: np.ndarray) -> np.ndarray:
        """The true probabilities of a loan's next state.

        Args:
            rows: Positions in `loans` of rows in a live state.

        Returns:
            [rows, 7], in the order of `LOAN_STATES`.

        Example:
            >>> book.true_probabilities(np.array([0])).shape
            (1, 7)
        """
        now = self._histories.take(rows)
        law = behaviour.LoanMonths(self._contracts.take(now.loan), now.month, self._economy)
        return law.next_state(now.state, now.memory, now.burnout)

    def true_curves(
        self,
        as_of: int | str,
        horizon: int,
        macro: Macro | pd.DataFrame | None = None,
        surprises: np.ndarray | None = None,
    ) -> TrueCurves:
        """The exact curves of the loans that are live at `as_of`, with no sampling noise.

        Args:
            as_of: The observation date, as YYYY-MM.
            horizon: The number of months ahead.
            macro: A scenario for the months after `as_of`. Without it, the realised economy.
            surprises: Standard normal draws that drive the common shock in those months.
                Without them, the realised shock.

        Returns:
            The `loan_ids`, their `rows` in `loans`, and their `states` as [loans, horizon + 1, 7],
            of which `default` and `prepaid` are the cumulative curves.

        Example:
            >>> book.true_curves("2015-12", horizon=12).default.shape[1]
            13
        """
        month = _observed_month(as_of)
        if horizon < 1:
            raise InputError(f"horizon={horizon} must be at least 1 month.")
        future = _future(self.macro if macro is None else macro, month, horizon)
        histories = self._histories
        rows = np.flatnonzero((histories.month == month) & (histories.state < behaviour.LIVE))
        origin = histories.take(rows)
        economy = self._economy.continued(month, future)
        economy = economy if surprises is None else economy.redrawn(month, surprises)
        states = state_distributions(self._contracts, origin, horizon, economy)
        return TrueCurves(np.array(loan_ids(origin.loan)), rows, states)

    def _glance(self) -> tuple[str, pd.DataFrame]:
        size = f"{self.loans['loan_id'].nunique():,} loans in {len(self.loans):,} rows"
        return f"SimulatedBook of {size}", self.loans.head()


def simulate(
    loans: int = DEFAULT_LOANS,
    seed: int = 0,
    *,
    common_shock: float = World.common_shock,
    sensitivity: float = World.sensitivity,
    recessions: bool = World.recessions,
) -> SimulatedBook:
    """Simulate a book of loans, made evenly over 2000-2019 and followed to 2019-12.

    docs/simulator.md gives the equations.

    Args:
        loans: How many loans are made.
        seed: Picks the loans, and the timing and depth of the recessions.
        common_shock: The standard deviation of a hidden factor in all loans' log odds of arrears.
        sensitivity: How strongly the loans respond to the economy. At 0 they do not.
        recessions: Whether the economy has any.

    Returns:
        The loans and their economy, with the true probabilities.

    Example:
        >>> rollcast.simulate(loans=100, seed=1).loans["loan_id"].nunique()
        100
    """
    economy = simulate_economy(seed, World(common_shock, sensitivity, recessions))
    return SimulatedBook(list(_batches(loans, seed, economy)), economy)


def loan_batches(
    loans: int = DEFAULT_LOANS, seed: int = 0, world: World | None = None
) -> Iterator[pd.DataFrame]:
    """`simulate(loans, seed).loans` in pieces, for books that would not fit in memory."""
    for number, batch in enumerate(_batches(loans, seed, simulate_economy(seed, world))):
        yield panel_table(*batch, first_number=number * BATCH)


def _batches(
    loans: int, seed: int, economy: SimulatedEconomy
) -> Iterator[tuple[DrawnLoans, Histories]]:
    for count, random in random_streams(loans, seed):
        contracts = originate(random.integers(FIRST_MONTH, LAST_MONTH, count), economy, random)
        yield contracts, draw_histories(contracts, contracts.origination, economy, random)


def random_streams(loans: int, seed: int) -> Iterator[tuple[int, np.random.Generator]]:
    if loans < 1:
        raise InputError(f"loans={loans} makes no book. Ask for at least 1 loan.")
    for first in range(0, loans, BATCH):
        yield min(BATCH, loans - first), np.random.default_rng([seed, 1, first])


def _observed_month(as_of: int | str) -> int:
    """A month in which loans are observed, given as a number or as YYYY-MM."""
    calendar = Calendar()
    month = calendar.parse(as_of, "as_of") if isinstance(as_of, str) else int(as_of)
    if not FIRST_MONTH <= month <= LAST_MONTH:
        raise InputError(
            f"as_of={as_of} is outside the simulated book. Choose a month from "
            f"{calendar.label(FIRST_MONTH)} to {calendar.label(LAST_MONTH)}."
        )
    return month


def _future(macro: Macro | pd.DataFrame, as_of: int, horizon: int) -> np.ndarray:
    """The months after `as_of` that `horizon` moves depend on, as [4, horizon - 1]."""
    calendar = Calendar()
    if isinstance(macro, Macro):
        table = pd.DataFrame(macro.values[0], range(macro.start, macro.end + 1), macro.names)
    else:
        table = macro.set_axis([calendar.parse(date, "date") for date in macro["date"]])
    future = table.reindex(range(as_of + 1, as_of + horizon), columns=SERIES).to_numpy(float)
    if len(gaps := np.argwhere(np.isnan(future))):
        ahead, series = gaps[0].tolist()
        raise InputError(
            f"The macro path has no {SERIES[series]} for {calendar.label(as_of + 1 + ahead)}. "
            "Give a monthly scenario that covers the horizon, or shorten the horizon."
        )
    return future.T
