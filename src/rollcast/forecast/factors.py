"""What the training months leave open, as draws of shifts in the log odds of families of moves.

Months are the sample. A family's residual in month t is taken to be

    level + slopes · drivers(t) + factor(t) + the month's own shock + the luck of single loans

where the factor is a persistent AR(1) series. All of it is Gaussian, so given the factor's size
and half-life and the size of the monthly shocks, which lie on a grid, the posterior is exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from rollcast.data.macro.series import Macro
from rollcast.features.economy import FADING_SUM_DECAY, Driver, transformed
from rollcast.forecast.residuals import FAMILIES, Residuals

DRAWS = 256  # of each kind
# Priors, in log odds of falling behind. Each family takes its share of them, and its sign in bad
# times. A late loan passes several states on its way to default, so each step varies less.
FAMILY_SHARES = np.array([1.0, 0.4, -1.0])
TOGETHER = 0.5  # the correlation between families, and between the slopes of signed drivers
LEVEL_SPREAD, SLOPE_SPREAD = 1.0, 0.08  # the latter for each spread of a driver
FACTOR_SIZES = 0.15 * 1.6 ** np.arange(-4, 4)
FACTOR_PRIOR = np.exp(-(np.log(FACTOR_SIZES / 0.15) ** 2) / 2)
HALF_LIVES, MONTHLY_SHOCKS = (6, 12, 24), (0.02, 0.07, 0.2)
# The network follows slow swings through the ageing of the book, so the residuals cannot show them.
ABSORBED_DEGREE, ABSORBED_SPREAD = 3, 0.15
# What no residual shows: errors in the network's form, and a change in behaviour that is still to
# come. Both drifts are reached as a forecast grows longer than the history.
MODEL_SLOPE, MODEL_DRIFT, BEHAVIOUR_DRIFT = 0.01, 0.2, 0.35
PRICE_GAP_SPREAD = 0.1


class Draws(NamedTuple):
    """Shifts in log odds. The first draw shifts nothing, and two halves follow it.

    The first half varies the expected value. The second adds the shocks that are still to come.
    """

    by_family: np.ndarray  # [FAMILIES, periods, paths, draws]
    by_move: np.ndarray  # [transient, K, draws]


class FamilyDraws(NamedTuple):
    """Draws for one family. Each field has them first."""

    level: np.ndarray
    slopes: np.ndarray
    factor: np.ndarray  # in the last training month
    size: np.ndarray
    half_life: np.ndarray
    monthly: np.ndarray


class OddsPosterior:
    """A run's posterior. The same run always gives the same draws."""

    def __init__(
        self, residuals: Residuals, drivers: Sequence[Driver], history: Macro | None
    ) -> None:
        random, self.last_month = np.random.default_rng(0), residuals.months[-1]
        self.drivers = [driver for driver in drivers if driver.kind != "drift"]
        prices = [d for d in drivers if (d.variable, d.kind) == ("hpi", "growth")]
        self.drivers += [replace(driver, kind="gap") for driver in prices]
        seen = _exposures(self.drivers, history, np.array(residuals.months))
        # Where the book was, and not where it was thin: the network's level is right there.
        self.usual = np.average(seen, axis=0, weights=np.array(residuals.precisions[0]) + 1e-9)
        # The months of history, of which thin ones count for less.
        shares = np.array(residuals.precisions[0]) + 1e-9
        self.span = (
            (self.last_month + 1 - residuals.months[0]) * shares.mean() ** 2 / np.mean(shares**2)
        )
        self.is_signed = np.array([driver.sign != 0 for driver in self.drivers], dtype=bool)
        self.families = [
            _posterior(residuals, family, seen - self.usual, self.is_signed, normal, random)
            for family, normal in enumerate(_normal(random, len(self.drivers) + 2))
        ]
        moves = np.array(residuals.moves)[..., None]
        by_move = random.standard_normal((*moves.shape[:2], DRAWS)) / np.sqrt(moves + 2)
        self.by_move = np.concatenate([0 * moves, by_move, by_move], axis=-1)

    def draws(self, paths: Sequence[Macro], months: np.ndarray) -> Draws:
        """For the moves that start in `months`."""
        random, drivers, elapsed = np.random.default_rng(1), self.drivers, months - months[0]
        ahead = np.stack([_exposures(drivers, path, months) for path in paths], 1) - self.usual
        # A signed driver cannot act the other way: a slope may only take back what was learnt.
        least = np.where(
            self.is_signed, [-2 * SLOPE_SPREAD * d.shrinkage_factor for d in drivers], -np.inf
        )
        # From inside the training months, the factor is as unknown as it is long after them.
        since = elapsed + (months[0] - self.last_month if months[0] > self.last_month else 10_000)
        errors = _normal(random, len(drivers) + 2)
        surprises = np.stack([_normal(random, 2).swapaxes(1, 2) for _ in months], axis=2)
        shifts, beyond = [], np.tanh((elapsed[:, None] + 1) / self.span)
        for share, own, error, surprise in zip(
            FAMILY_SHARES, self.families, errors, surprises, strict=True
        ):
            slopes = np.maximum(own.slopes + MODEL_SLOPE * error[:, 2:], least)
            fading = own.factor * 0.5 ** (since[:, None] / own.half_life)
            expected = (
                ahead @ slopes.T
                + (own.level + fading + MODEL_DRIFT * beyond * error[:, 0])[:, None]
            )
            shocks, variance = _shocks(own, since, surprise)
            # Less half the variance, so that shocks leave the mean of the odds as it is.
            shocks += BEHAVIOUR_DRIFT * beyond * error[:, 1] - share * variance / 2
            outcome = expected + shocks[:, None]
            shifts.append(share * np.concatenate([0 * expected[..., :1], expected, outcome], -1))
        return Draws(np.array(shifts), self.by_move)


def _normal(random: np.random.Generator, count: int) -> np.ndarray:
    """[FAMILIES, DRAWS, count] standard normal values, correlated between families."""
    common, *own = random.standard_normal((1 + len(FAMILIES), DRAWS, count))
    values = np.sqrt(TOGETHER) * common + np.sqrt(1 - TOGETHER) * np.array(own)
    return (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def _exposures(drivers: Sequence[Driver], macro: Macro | None, months: np.ndarray) -> np.ndarray:
    """[months, drivers] in spreads, with more worse, however little the network was shown of them.

    House prices count twice: by their growth, and by their gap to those of the last years.
    """
    columns = [np.zeros((len(months), 0))]
    for driver in drivers:
        assert macro is not None
        if driver.kind == "gap":
            changes = np.diff(np.log(transformed(macro, "hpi", "level")).mean(0))
            gap = itertools.accumulate(changes, lambda g, c: FADING_SUM_DECAY * g + c, initial=0.0)
            values = np.fromiter(gap, float) / PRICE_GAP_SPREAD
        else:
            whole = replace(driver, evidence=None)
            values = whole.scaled(transformed(macro, driver.variable, driver.kind)).mean(0)
        columns.append((driver.sign or 1) * values.take(months - macro.start, mode="clip")[:, None])
    return np.hstack(columns)


def _posterior(
    residuals: Residuals,
    family: int,
    exposures: np.ndarray,
    is_signed: np.ndarray,
    normal: np.ndarray,
    random: np.random.Generator,
) -> FamilyDraws:
    """Of (level, slopes, the last factor), in units of falling behind, from standard `normal`s."""
    share, months = FAMILY_SHARES[family], np.array(residuals.months)
    observed = np.array(residuals.shifts[family]) / share
    luck = 1 / np.array(residuals.precisions[family]).clip(min=1e-12) / share**2
    design = np.column_stack([np.ones(len(months)), exposures])
    prior = np.diag([LEVEL_SPREAD**2, *[SLOPE_SPREAD**2] * len(is_signed), 0.0])
    prior[1:-1, 1:-1] += (
        TOGETHER * SLOPE_SPREAD**2 * (np.outer(is_signed, is_signed) - np.diag(is_signed * 1.0))
    )
    time = np.interp(months, (months[0] - 0.5, months[-1] + 0.5), (-1, 1))
    slow = np.polynomial.legendre.legvander(time, ABSORBED_DEGREE)[:, 1:]
    slow = ABSORBED_SPREAD * (slow - np.average(slow, axis=0, weights=1 / luck))
    fixed = design @ prior[:-1, :-1] @ design.T + slow @ slow.T + np.diag(luck)
    apart = np.abs(months[:, None] - months)

    grid = np.array([*itertools.product(FACTOR_SIZES, HALF_LIVES, MONTHLY_SHOCKS)])
    correlations = {half_life: 0.5 ** (apart / half_life) for half_life in HALF_LIVES}
    fits, scores = [], np.log(FACTOR_PRIOR).repeat(len(grid) // len(FACTOR_SIZES))
    for point, (size, half_life, monthly) in enumerate(grid):
        factor, prior[-1, -1] = size**2 * correlations[half_life], size**2
        root = torch.linalg.cholesky(torch.from_numpy(fixed + factor + monthly**2 * (apart == 0)))
        sides = torch.from_numpy(np.column_stack([observed, design @ prior[:-1, :-1], factor[-1]]))
        white, *gains = torch.linalg.solve_triangular(root, sides, upper=False).numpy().T
        scores[point] -= white @ white / 2 + np.log(root.numpy().diagonal()).sum()
        values, vectors = np.linalg.eigh(prior - np.inner(gains, gains))
        fits.append((np.dot(gains, white), vectors * np.sqrt(values.clip(min=0)) @ vectors.T))
    chances = np.exp(scores - scores.max()).cumsum()
    picked = np.searchsorted(
        chances / chances[-1], (random.permutation(len(normal)) + 0.5) / len(normal)
    )
    drawn = np.array([fits[p][0] + fits[p][1] @ z for p, z in zip(picked, normal, strict=True)])
    return FamilyDraws(drawn[:, 0], drawn[:, 1:-1], drawn[:, -1], *grid[picked].T)


def _shocks(
    own: FamilyDraws, since: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What is new in each month `since` training, and its variance. Both are [periods, draws]."""
    factor, news = np.zeros(len(own.size)), []
    for months, surprise in zip(np.diff(since, prepend=0), normal[0], strict=True):
        kept = 0.5 ** (months / own.half_life)
        news.append(factor := kept * factor + own.size * np.sqrt(1 - kept**2) * surprise)
    variance = own.size**2 * (1 - 0.25 ** (since[:, None] / own.half_life)) + own.monthly**2
    return np.array(news) + own.monthly * normal[1], variance
