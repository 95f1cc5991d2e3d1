"""A simulated economy with three recessions, and scenarios that continue it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rollcast.data.calendar import Calendar
from rollcast.errors import InputError

MACRO_START = 12 * 1994
FIRST_MONTH = 12 * 2000
LAST_MONTH = 12 * 2019 + 11
TEST_FROM = "2015-01"
SERIES = ("unemployment", "hpi", "mortgage_rate", "gdp_growth")

CALM_UNEMPLOYMENT, CALM_RATE, CALM_GROWTH = 5.0, 6.0, 2.6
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
        return np.stack(
            [
                self.unemployment_rise * slump,
                -self.house_price_fall * housing,
                -self.rate_cut * easing,
                -1.4 * self.unemployment_rise * contraction,
            ]
        )


@dataclass(frozen=True)
class SimulatedEconomy:
    """The four SERIES by month from MACRO_START, as [4, months]."""

    values: np.ndarray
    shock: np.ndarray  # the common shock, by month from MACRO_START. No file holds it
    world: World

    @property
    def end(self) -> int:
        return MACRO_START + self.values.shape[1] - 1

    def at(self, name: str, months: np.ndarray | int) -> np.ndarray:
        return self.values[SERIES.index(name)][months - MACRO_START]

    def felt(self, name: str, months: np.ndarray | int) -> np.ndarray:
        """A series as borrowers respond to it: its departure from calm, times their sensitivity."""
        actual, share = self.at(name, months), self.world.sensitivity
        if share == 1:
            return actual
        if name == "hpi":
            return actual**share * np.exp((1 - share) * CALM_HOUSE_GROWTH * (months - MACRO_START))
        calm = {"unemployment": CALM_UNEMPLOYMENT, "mortgage_rate": CALM_RATE}.get(
            name, CALM_GROWTH
        )
        return calm + share * (actual - calm)

    def shock_at(self, months: np.ndarray | int) -> np.ndarray:
        """Past the months that were drawn, it fades as it is expected to."""
        drawn = np.minimum(months - MACRO_START, len(self.shock) - 1)
        return self.shock[drawn] * SHOCK_PERSISTENCE ** (months - MACRO_START - drawn)

    def redrawn(self, as_of: int, surprises: np.ndarray) -> SimulatedEconomy:
        """With the common shock run on from `as_of` by these standard normal `surprises`."""
        past = self.shock[: as_of - MACRO_START + 1]
        ahead = _persistent(
            np.append(past[-1], self.world.common_shock * surprises), SHOCK_PERSISTENCE
        )
        return replace(self, shock=np.append(past, ahead[1:]))

    def table(self) -> pd.DataFrame:
        return _table(MACRO_START, self.values)

    def continued(self, as_of: int, future: np.ndarray) -> SimulatedEconomy:
        """This history up to `as_of`, followed by `future`."""
        return replace(self, values=np.hstack([self.values[:, : as_of - MACRO_START + 1], future]))

    def baseline(self, as_of: int | str, months: int = SCENARIO_MONTHS) -> pd.DataFrame:
        """A calm scenario from the month after `as_of`: each series drifts to its usual level."""
        return self._scenario(observed_month(as_of), months, recession=False)

    def recession(self, as_of: int | str, months: int = SCENARIO_MONTHS) -> pd.DataFrame:
        """The baseline with a recession of average size that starts at once."""
        return self._scenario(observed_month(as_of), months, recession=True)

    def _scenario(self, as_of: int, months: int, recession: bool) -> pd.DataFrame:
        ahead = np.arange(1, months + 1)
        unemployment, hpi, rate, growth = self.values[:, as_of - MACRO_START]
        path = np.stack(
            [
                CALM_UNEMPLOYMENT + (unemployment - CALM_UNEMPLOYMENT) * 0.95**ahead,
                np.log(hpi) + CALM_HOUSE_GROWTH * ahead,
                CALM_RATE + (rate - CALM_RATE) * 0.98**ahead,
                CALM_GROWTH + (growth - CALM_GROWTH) * 0.85**ahead,
            ]
        )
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
        return _persistent(deviation * random.standard_normal(len(months)), persistence)

    path = np.stack(
        [
            CALM_UNEMPLOYMENT + noise(0.96, 0.35),
            np.log(100) + np.cumsum(CALM_HOUSE_GROWTH + noise(0.85, 0.002)),
            CALM_RATE + noise(0.96, 0.6),
            CALM_GROWTH + noise(0.75, 0.8),
        ]
    )
    for year, leeway in ONSETS if world.recessions else ():
        path += Recession(
            onset=12 * year + int(random.integers(leeway)),
            months_to_peak=random.uniform(14, 22),
            unemployment_rise=random.uniform(2.5, 5.5),
            house_price_fall=random.uniform(0.15, 0.35),
            rate_cut=random.uniform(0.6, 1.8),
        ).effect(months)
    return SimulatedEconomy(_published(path), noise(SHOCK_PERSISTENCE, world.common_shock), world)


def _persistent(draws: np.ndarray, persistence: float) -> np.ndarray:
    """The stationary AR(1) series with the spread of these independent draws, from the first."""
    values = draws.copy()
    for month in range(1, len(values)):
        values[month] = persistence * values[month - 1] + np.sqrt(1 - persistence**2) * draws[month]
    return values


def observed_month(as_of: int | str) -> int:
    """A month in which loans are observed, given as a number or as YYYY-MM."""
    calendar = Calendar()
    month = calendar.parse(as_of, "as_of") if isinstance(as_of, str) else int(as_of)
    if not FIRST_MONTH <= month <= LAST_MONTH:
        raise InputError(
            f"as_of={as_of} is outside the simulated book. Choose a month from "
            f"{calendar.label(FIRST_MONTH)} to {calendar.label(LAST_MONTH)}."
        )
    return month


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
