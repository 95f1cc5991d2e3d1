"""The true law of a simulated loan's next move. docs/simulator.md gives the equations.

The odds of a move are a product: one factor from the loan and the economy, and one from the
loan's memory of arrears. The memory is a small whole number, so curves can be exact.
"""

from dataclasses import dataclass

import numpy as np

from rollcast.simulator.economy import SimulatedEconomy
from rollcast.simulator.origination import DrawnLoans

PERFORMING, DEFAULT, PREPAID, MATURED = 0, 4, 5, 6
LIVE, STATES = 4, 7
MATURITY_WINDOW = 3  # a payoff this close to the term is `matured`, as the reader has it

# Rows are the live states. Columns are those, default and payoff.
BASE_ODDS = np.array(
    [
        [1.0, 0.0052, 0.00028, 0.00006, 0.00003, 0.0068],
        [1.9, 1.0, 0.50, 0.035, 0.006, 0.025],
        [0.70, 0.50, 1.0, 1.15, 0.03, 0.02],
        [0.13, 0.025, 0.05, 1.0, 0.13, 0.010],
    ]
)
STRESS_LOADING = np.array(
    [
        [0.0, 1.0, 1.0, 1.0, 0.8, 0.0],
        [-0.22, 0.0, 0.15, 0.15, 0.15, 0.0],
        [-0.22, -0.1, 0.0, 0.12, 0.12, 0.0],
        [-0.22, -0.1, -0.05, 0.0, 0.03, 0.0],
    ]
)
UNDERWATER_LOADING = np.array(
    [
        [0.0, 0.0, 0.1, 0.2, 0.4, 0.0],
        [-0.1, 0.0, 0.1, 0.1, 0.3, 0.0],
        [-0.1, 0.0, 0.0, 0.1, 0.3, 0.0],
        [-0.1, 0.0, 0.0, 0.0, 0.15, 0.0],
    ]
)
MEMORY_LOADING = np.array(
    [
        [0.0, 2.5, 2.3, 2.0, 1.0, -0.9],
        [-0.9, 0.0, 0.1, 0.1, 0.1, -0.6],
        [-0.6, -0.2, 0.0, 0.1, 0.1, -0.5],
        [-0.4, -0.2, 0.0, 0.0, 0.2, -0.3],
    ]
)
MEMORY_STEP = np.array([-1, 10, 12, 14])  # added on arriving in each live state
MEMORY_LIMIT = 40
# [memory, from, to]; `matured` is a payoff too.
MEMORY_ODDS = np.exp(
    (-np.expm1(-np.arange(MEMORY_LIMIT + 1) / 14))[:, None, None]
    * MEMORY_LOADING[:, [0, 1, 2, 3, 4, 5, 5]]
)

PURPOSE_RISK = np.array([0.0, -0.1, 0.3])
EMPLOYMENT_RISK = np.array([0.0, 0.25, -0.15, 0.15])
JOB_EXPOSURE = np.array([1.0, 1.5, 0.3, 1.0])


def next_memory(memory: np.ndarray, state: np.ndarray | int) -> np.ndarray:
    """The memory of arrears after arriving in a live state."""
    return np.clip(memory + MEMORY_STEP[state], 0, MEMORY_LIMIT)


@dataclass(frozen=True)
class LoanMonths:
    """Loans, each in one month of the economy."""

    loans: DrawnLoans
    month: np.ndarray | int
    economy: SimulatedEconomy

    def next_burnout(self, burnout: np.ndarray) -> np.ndarray:
        """Burnout after the month: the incentive to refinance not acted on, in point-years."""
        return burnout + np.maximum(self._incentive() - 0.5, 0) / 12

    def next_state(self, state: np.ndarray, memory: np.ndarray, burnout: np.ndarray) -> np.ndarray:
        """[loans, 7]: the probabilities of where each loan goes after the month."""
        odds = self.odds(state, burnout) * MEMORY_ODDS[memory, state]
        probabilities = odds / odds.sum(-1, keepdims=True)
        due = self.falls_due()
        probabilities[due, MATURED] += probabilities[due, PERFORMING]
        probabilities[due, PERFORMING] = 0
        return probabilities

    def falls_due(self) -> np.ndarray:
        """Whether being up to date next month means that the loan has matured."""
        return self.loans.origination + self.loans.term - self.month <= 1

    def odds(self, state: np.ndarray, burnout: np.ndarray) -> np.ndarray:
        """Without the memory: [loans, 7] for a `state` per loan, [n, loans, 7] for [n, 1]."""
        loans, felt = self.loans, self.economy.felt
        age = self.month - loans.origination
        share = loans.scheduled_share(age)
        house_prices = felt("hpi", self.month) / felt("hpi", loans.origination)
        marked_ltv = loans.ltv * share / house_prices
        underwater = 3 * np.tanh(np.logaddexp(0, (marked_ltv - 90) / 6) / 9)
        stress = STRESS_LOADING[state] * self._stress(age, marked_ltv, underwater)[:, None]
        odds = BASE_ODDS[state] * np.exp(stress + UNDERWATER_LOADING[state] * underwater[:, None])
        payoff = odds[..., PREPAID] * self._payoff(age, share, underwater, burnout)
        closing = loans.term - age <= MATURITY_WINDOW
        odds[..., PREPAID] = payoff * ~closing
        return np.concatenate([odds, (payoff * closing)[..., None]], axis=-1)

    def _stress(self, age: np.ndarray, ltv: np.ndarray, underwater: np.ndarray) -> np.ndarray:
        """The log of how much likelier a loan is to fall behind than a plain one in calm times."""
        loans, month, economy = self.loans, self.month, self.economy
        borrower = (
            0.55 * _weakness(loans)
            + np.nan_to_num(0.035 * np.maximum(loans.dti - 36, 0), nan=0.25)
            + PURPOSE_RISK[loans.purpose]
            + EMPLOYMENT_RISK[loans.employment]
        )
        seasoning = -1.0 * np.exp(-age / 9) - 0.003 * np.minimum(age, 120)
        slack = economy.felt("unemployment", month - 3) - 5
        layoffs = economy.felt("unemployment", month - 1) - economy.felt("unemployment", month - 13)
        growth = sum(economy.felt("gdp_growth", month - lag) for lag in range(6)) / 6
        jobs = 0.07 * slack + 0.35 * np.tanh(np.maximum(layoffs, 0) / 2.5)
        equity = 0.006 * (np.clip(ltv, 30, 130) - 70) + 0.25 * underwater
        double_trigger = 0.15 * underwater * np.tanh(np.maximum(slack, 0) / 3)
        cycle = JOB_EXPOSURE[loans.employment] * jobs - 0.025 * (growth - 2.6)
        shock = economy.shock_at(month)
        return borrower + seasoning + cycle + equity + double_trigger - 0.25 + shock

    def _payoff(
        self, age: np.ndarray, share: np.ndarray, underwater: np.ndarray, burnout: np.ndarray
    ) -> np.ndarray:
        """Moving house plus refinancing, as a multiple of the base odds of a payoff."""
        s_curve = (1 + np.tanh((self._incentive() - 1.0) / 0.6)) / 2
        size = np.clip(self.loans.principal * share / 150_000, 0.1, 3) ** 0.4
        credit = np.exp(-0.25 * _weakness(self.loans))
        propensity = (0.25 + 0.75 * np.exp(-burnout / 1.2)) * size * credit
        seasoning = 1 - 0.85 * np.exp(-age / 10)
        return seasoning * (1 + 9 * s_curve * propensity) * np.exp(-0.6 * underwater)

    def _incentive(self) -> np.ndarray:
        return self.loans.rate - self.economy.felt("mortgage_rate", self.month - 2)


def _weakness(loans: DrawnLoans) -> np.ndarray:
    return np.nan_to_num((720 - loans.credit_score) / 55, nan=0.6)
