"""What is fixed when a simulated loan is made."""

from typing import NamedTuple

import numpy as np

from rollcast.simulator.economy import SimulatedEconomy

TERMS = {60: 0.10, 120: 0.12, 180: 0.20, 360: 0.58}
# The share of loans with each label. None is a blank.
CATEGORIES: dict[str, dict[str | None, float]] = {
    "purpose": {"purchase": 0.5, "refinance": 0.3, "cash_out": 0.2},
    "employment": {"salaried": 0.7, "self_employed": 0.17, "retired": 0.08, None: 0.05},
}


class DrawnLoans(NamedTuple):
    """One entry per loan. The categories index the labels of CATEGORIES."""

    origination: np.ndarray
    term: np.ndarray
    principal: np.ndarray
    rate: np.ndarray
    ltv: np.ndarray
    credit_score: np.ndarray
    dti: np.ndarray
    noise: np.ndarray
    purpose: np.ndarray
    employment: np.ndarray

    def take(self, index: np.ndarray | slice) -> "DrawnLoans":
        return DrawnLoans(*(values[index] for values in self))

    def scheduled_share(self, age: np.ndarray) -> np.ndarray:
        """The share of the principal left after `age` level payments."""
        growth = np.log1p(self.rate / 1200)
        return 1 - np.expm1(growth * np.minimum(age, self.term)) / np.expm1(growth * self.term)


def originate(
    months: np.ndarray, economy: SimulatedEconomy, random: np.random.Generator
) -> DrawnLoans:
    """A new loan in each of `months`, priced on its risk and that month's mortgage rate."""
    count = len(months)
    weakness = random.standard_normal(count)  # ties score, leverage and debt load together

    def related(correlation: float) -> np.ndarray:
        return correlation * weakness + np.sqrt(1 - correlation**2) * random.standard_normal(count)

    def draw(name: str) -> np.ndarray:
        shares = list(CATEGORIES[name].values())
        return random.choice(len(shares), count, p=shares)

    def with_blanks(values: np.ndarray, share: float) -> np.ndarray:
        return np.where(random.random(count) < share, np.nan, values)

    term = random.choice(list(TERMS), count, p=list(TERMS.values()))
    score = with_blanks(np.clip(720 - 55 * weakness, 520, 840).round(), 0.03)
    ltv = np.clip(78 + 13 * related(0.3), 30, 100).round()
    spread = 0.003 * (720 - np.nan_to_num(score, nan=690)) + 0.006 * (ltv - 78)
    spread += 0.001 * (term - 270) + 0.3 * random.standard_normal(count)
    principal = 170_000 * (term / 360) ** 0.4 * np.exp(0.5 * random.standard_normal(count))
    return DrawnLoans(
        origination=months,
        term=term,
        principal=principal.round(-2),
        rate=np.maximum(np.round(8 * (economy.at("mortgage_rate", months) + spread)) / 8, 1),
        ltv=ltv,
        credit_score=score,
        dti=with_blanks(np.clip(34 + 9 * related(0.3), 8, 62).round(), 0.08),
        noise=random.standard_normal(count).round(2),
        purpose=draw("purpose"),
        employment=draw("employment"),
    )
