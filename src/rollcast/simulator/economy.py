"""A simulated economy with three recessions, and scenarios that continue it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.errors import InputError

MACRO_START = 12 * 1994
FIRST_MONTH = 12 * 2000
LAST_MONTH = 12 * 2019 + 11
TEST_FROM = "2015-01"
SERIES = ("unemployment", "hpi", "mortgage_rate", "gdp_growth")

CALM = {"unemployment": 5.0, "mortgage_rate": 6.0, "gdp_growth": 2.6}  # the usual levels
CALM_HOUSE_GROWTH = 0.003  # of the log index, a month
ONSETS = ((2002, 24), (2008, 24), (2016, 15))  # the earliest year, and the months of leeway
SCENARIO_MONTHS = 120
SHOCK_PERSISTENCE = 0.5 ** (1 / 12)  # half of a common shock is left after a year


@dataclass
class World:
    """The ways in which a simulated book may differ from the usual one."""

    common_shock: float = 0.0  # the standard deviation of a hidden factor in all loans' log odds
    sensitivity: float = 1.0  # how strongly loans feel the economy; at 0 it does nothing
    recessions: bool = True  # false keeps the economy calm

    def __post_init__(self) -> None:
        for name, most in ("common_shock", 2), ("sensitivity", 3):
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"{name}={getattr(self, name)} must lie between 0 and {most}.")


class Recession(NamedTuple):
    """The defaults are the middle of the ranges that history is drawn from."""

    onset: int
    months_to_peak: float = 18
    unemployment_rise: float = 4.0
    house_price_fall: float = 0.25  # of the log index, against its trend
    rate_cut: float = 1.2

    def effect(self, months: np.ndarray) -> np.ndarray:
        """What it adds to unemployment, log hpi, the mortgage rate and growth: [4, months]."""
        time = (months - self.onset) / self.months_to_peak
        slump = _ramp(time) - _ramp((time - 1) / 2.5)
        housing = _ramp(time / 1.5) - 0.6 * _ramp((time - 2) / 3)
        easing = _ramp(time / 1.3) - _ramp((time - 1.8) / 2)
        contraction = np.sin(np.pi * np.clip((time + 0.15) / 1.1, 0, 1))
        unemployment, log_hpi = self.unemployment_rise * slump, -self.house_price_fall * housing
        rate, growth = -self.rate_cut * easing, -1.4 * self.unemployment_rise * contraction
        return np.stack([unemployment, log_hpi, rate, growth])


@dataclass(frozen=True)
class SimulatedEconomy:
    """The four SERIES by month from MACRO_START, as [4, months]."""

    values: np.ndarray
    shock: np.ndarray  # the common shock, by month from MACRO_START. No file holds it
    world: World

    def at(self, name: str, months: np.ndarray | int) -> np.ndarray:
        return self.values[SERIES.index(name)][months - MACRO_START]

    def felt(self, name: str, months: np.ndarray | int) -> np.ndarray:
        """A series as borrowers respond to it: its departure from calm, times their sensitivity."""
        actual, share = self.at(name, months), self.world.sensitivity
        if share == 1:
            return actual
        if name == "hpi":
            return actual**share * np.exp((1 - share) * CALM_HOUSE_GROWTH * (months - MACRO_START))
        return CALM[name] + share * (actual - CALM[name])

    def shock_at(self, months: np.ndarray | int) -> np.ndarray:
        """Past the months that were drawn, it fades as it is expected to."""
        drawn = np.minimum(months - MACRO_START, len(self.shock) - 1)
        return self.shock[drawn] * SHOCK_PERSISTENCE ** (months - MACRO_START - drawn)

    def redrawn(self, as_of: int, surprises: np.ndarray) -> Self:
        """With the common shock run on from `as_of` by these standard normal `surprises`."""
        past = self.shock[: as_of - MACRO_START + 1]
        draws = np.append(past[-1], self.world.common_shock * surprises)
        ahead = _ar1(draws, SHOCK_PERSISTENCE)
        return replace(self, shock=np.append(past, ahead[1:]))

    def table(self) -> pd.DataFrame:
        return _table(MACRO_START, self.values)

    def continued(self, as_of: int, future: np.ndarray) -> Self:
        """This history up to `as_of`, followed by `future`."""
        return replace(self, values=np.hstack([self.values[:, : as_of - MACRO_START + 1], future]))

    def scenario(self, as_of: int, recession: bool, months: int = SCENARIO_MONTHS) -> pd.DataFrame:
        """Each series drifts back to its usual level. A recession of average size may be added."""
        ahead = np.arange(1, months + 1)

        def reverting(name: str, persistence: float) -> np.ndarray:
            return CALM[name] + (self.at(name, as_of) - CALM[name]) * persistence**ahead

        unemployment = reverting("unemployment", 0.95)
        log_hpi = np.log(self.at("hpi", as_of)) + CALM_HOUSE_GROWTH * ahead
        rate, growth = reverting("mortgage_rate", 0.98), reverting("gdp_growth", 0.85)
        path = np.stack([unemployment, log_hpi, rate, growth])
        if recession:
            path += Recession(onset=as_of + 3).effect(as_of + ahead)
        return _table(as_of + 1, _published(path))


def simulate_economy(seed: int, world: World | None = None) -> SimulatedEconomy:
    """Two recessions before TEST_FROM and one after, whose timing and depth vary with the seed."""
    if seed < 0:
        raise InputError(f"seed={seed} is negative. Use 0 or more.")
    world, random = world or World(), np.random.default_rng([seed, 0])
    months = np.arange(MACRO_START, LAST_MONTH + 1)

    def noise(persistence: float, deviation: float) -> np.ndarray:
        return _ar1(deviation * random.standard_normal(len(months)), persistence)

    unemployment = CALM["unemployment"] + noise(0.96, 0.35)
    log_hpi = np.log(100) + np.cumsum(CALM_HOUSE_GROWTH + noise(0.85, 0.002))
    rate = CALM["mortgage_rate"] + noise(0.96, 0.6)
    growth = CALM["gdp_growth"] + noise(0.75, 0.8)
    path = np.stack([unemployment, log_hpi, rate, growth])
    for year, leeway in ONSETS if world.recessions else ():
        path += Recession(
            onset=12 * year + int(random.integers(leeway)),
            months_to_peak=random.uniform(14, 22),
            unemployment_rise=random.uniform(2.5, 5.5),
            house_price_fall=random.uniform(0.15, 0.35),
            rate_cut=random.uniform(0.6, 1.8),
        ).effect(months)
    return SimulatedEconomy(_published(path), noise(SHOCK_PERSISTENCE, world.common_shock), world)


def _ar1(draws: np.ndarray, persistence: float) -> np.ndarray:
    """The stationary AR(1) series with the spread of these independent draws, from the first."""
    values = draws.copy()
    for month in range(1, len(values)):
        values[month] = persistence * values[month - 1] + np.sqrt(1 - persistence**2) * draws[month]
    return values


def _ramp(time: np.ndarray) -> np.ndarray:
    """A smooth step from 0 at time 0 to 1 at time 1."""
    return (1 - np.cos(np.pi * np.clip(time, 0, 1))) / 2


def _published(path: np.ndarray) -> np.ndarray:
    """Loans respond to the rounded figures, so the files hold all that drives them."""
    unemployment, log_hpi, rate, growth = path
    return np.stack([unemployment, np.exp(log_hpi), rate, growth]).round(2)


def _table(start: int, values: np.ndarray) -> pd.DataFrame:
    dates = [Calendar().label(start + month) for month in range(values.shape[1])]
    return pd.DataFrame({"date": dates, **dict(zip(SERIES, values, strict=True))})
