"""The uncertainty of a forecast, as posterior draws of shifts in the log odds of FAMILIES.

Months are the sample. A family's residual in month t is taken to be

    level + slopes · drivers(t) + factor(t) + the month's own shock + idiosyncratic noise

where the factor is a persistent AR(1) series. All of it is Gaussian, so given the factor's size
and half-life and the size of the monthly shocks, which lie on a grid, the posterior is exact.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from rollcast.data.macro.series import Macro
from rollcast.features.cycle import FAMILIES, Cycle
from rollcast.features.economy import FADING_SUM_DECAY, Driver, fading_sum, transformed
from rollcast.forecast.residuals import Residuals

DRAWS = 256  # of each kind
# Priors are in log odds of falling behind. These scale them for each family, with its sign in bad
# times. A late loan passes several states on its way to default, so each step varies less.
FAMILY_SHARES = np.array([1.0, 0.4, -1.0])
CORRELATION = 0.5  # the correlation between families, and between the slopes of signed drivers
LEVEL_STD, SLOPE_STD = 1.0, 0.08  # the latter for each spread of a driver
FACTOR_SIZES = 0.15 * 1.6 ** np.arange(-4, 4)
FACTOR_PRIOR = np.exp(-(np.log(FACTOR_SIZES / 0.15) ** 2) / 2)
HALF_LIVES, MONTHLY_SHOCKS = (6, 12, 24), (0.02, 0.07, 0.2)
# The network mistakes a slow trend for seasoning, so the residuals are blind to such a polynomial.
TREND_DEGREE, TREND_STD = 3, 0.15
# What no residual shows: errors in the network's form, and a change in behaviour that is still to
# come. Both drifts are reached as a forecast grows longer than the history.
MODEL_SLOPE, MODEL_DRIFT, BEHAVIOUR_DRIFT = 0.01, 0.2, 0.35
PRICE_GAP_STD = 0.1


class Draws(NamedTuple):
    """Shifts in log odds. The first draw shifts nothing, and two halves follow it.

    The first half varies the expected value. The second adds the shocks that are still to come.
    """

    by_family: np.ndarray  # [FAMILIES, periods, paths, draws]
    by_move: np.ndarray  # [transient, K, draws]


class FamilyDraws(NamedTuple):
    """One family's parameters. Each is [draws], but for the [draws, drivers] slopes."""

    level: np.ndarray
    slopes: np.ndarray
    factor: np.ndarray  # in the last training month
    size: np.ndarray  # the factor's standard deviation
    half_life: np.ndarray
    monthly: np.ndarray  # the standard deviation of a month's own shock


class OddsPosterior:
    """A run's posterior. The same run always gives the same draws."""

    def __init__(
        self,
        residuals: Residuals,
        drivers: Sequence[Driver],
        history: Macro | None,
        cycle: Cycle | None = None,
    ) -> None:
        self.cycle = cycle or Cycle()
        random, self.last_month = np.random.default_rng(0), residuals.months[-1]
        self.drivers = [driver for driver in drivers if driver.kind != "drift"]
        prices = [d for d in drivers if (d.variable, d.kind) == ("hpi", "growth")]
        self.drivers += [replace(driver, kind="gap") for driver in prices]
        seen = _driver_values(self.drivers, history, np.array(residuals.months))
        # Months with few loans count for less, in the mean economy and in the history's length.
        weights = np.array(residuals.precisions[0]) + 1e-9
        self.centre = np.average(seen, axis=0, weights=weights)
        length = self.last_month + 1 - residuals.months[0]
        self.effective_months = length * weights.mean() ** 2 / np.mean(weights**2)
        self.is_signed = np.array([driver.sign != 0 for driver in self.drivers], dtype=bool)
        self.families = [
            _posterior(residuals, family, seen - self.centre, self.is_signed, normal, random)
            for family, normal in enumerate(_normal(random, len(self.drivers) + 2))
        ]
        moves = np.array(residuals.moves)[..., None]
        # Each move's own log odds are as uncertain as its count makes them.
        by_move = random.standard_normal((*moves.shape[:2], DRAWS)) / np.sqrt(moves + 2)
        self.by_move = np.concatenate([0 * moves, by_move, by_move], axis=-1)

    def draws(self, paths: Sequence[Macro], months: np.ndarray) -> Draws:
        """For the moves that start in `months`."""
        random, drivers, elapsed = np.random.default_rng(1), self.drivers, months - months[0]
        # [periods, paths, drivers]
        ahead = np.stack([_driver_values(drivers, path, months) for path in paths], 1) - self.centre
        # A signed driver cannot act the other way: a slope may only take back what was learnt.
        learnt = np.array([2 * SLOPE_STD * driver.shrinkage_factor for driver in drivers])
        least_slopes = np.where(self.is_signed, -learnt, -np.inf)
        # From inside the training months, the factor is as unknown as it is long after them.
        since = elapsed + (months[0] - self.last_month if months[0] > self.last_month else 10_000)
        errors = _normal(random, len(drivers) + 2)
        innovations = np.stack([_normal(random, 2).swapaxes(1, 2) for _ in months], axis=2)
        drifted = np.tanh((elapsed[:, None] + 1) / self.effective_months)  # from 0 to 1
        fading = self.cycle.fading_effects(months)  # which the forecast holds already
        is_borrowed = np.isin([d.variable for d in drivers], self.cycle.borrowed)
        shifts = []
        for n, (share, family) in enumerate(zip(FAMILY_SHARES, self.families, strict=True)):
            model_error, behaviour_error = errors[n, :, 0], errors[n, :, 1]
            slopes = np.maximum(family.slopes + MODEL_SLOPE * errors[n, :, 2:], least_slopes)
            factor = family.factor * 0.5 ** (since[:, None] / family.half_life)
            level = family.level + factor + MODEL_DRIFT * drifted * model_error
            level -= fading[:, n, None] / share
            expected = ahead @ slopes.T + level[:, None]  # [periods, paths, draws]
            if n == 0 and self.cycle.terms:
                # The doubt in a borrowed response takes the place of these slopes.
                expected -= ahead[..., is_borrowed] @ slopes[:, is_borrowed].T
                expected += _borrowed_errors(self.cycle, paths, months)
            shocks, variance = _shocks(family, since, innovations[n])
            # Less half the variance, so that shocks leave the mean of the odds as it is.
            shocks += BEHAVIOUR_DRIFT * drifted * behaviour_error - share * variance / 2
            outcome = expected + shocks[:, None]
            shifts.append(share * np.concatenate([0 * expected[..., :1], expected, outcome], -1))
        return Draws(np.array(shifts), self.by_move)


def _borrowed_errors(cycle: Cycle, paths: Sequence[Macro], months: np.ndarray) -> np.ndarray:
    """[periods, paths, draws]: the doubt in the response that came from the industry."""
    used = np.array([term.coefficient for term in cycle.terms])
    drawn = np.random.default_rng(2).multivariate_normal(used, cycle.covariance, DRAWS)
    terms = [cycle.term_values(p).mean(0).take(months - p.start, 0, mode="clip") for p in paths]
    return np.stack(terms, 1) @ (drawn.clip(min=0) - used).T


def _normal(random: np.random.Generator, count: int) -> np.ndarray:
    """[FAMILIES, DRAWS, count] standard normal values, correlated between families."""
    common, *own = random.standard_normal((1 + len(FAMILIES), DRAWS, count))
    values = np.sqrt(CORRELATION) * common + np.sqrt(1 - CORRELATION) * np.array(own)
    return (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def _driver_values(
    drivers: Sequence[Driver], macro: Macro | None, months: np.ndarray
) -> np.ndarray:
    """[months, drivers] in spreads and without shrinkage, signed so that more is worse.

    House prices count twice: by their growth, and by their gap to those of the last years.
    """
    columns = [np.zeros((len(months), 0))]
    for driver in drivers:
        assert macro is not None
        if driver.kind == "gap":
            changes = np.diff(np.log(transformed(macro, "hpi", "level")).mean(0))
            gap = fading_sum(np.append(0.0, changes)[None], FADING_SUM_DECAY)[0]
            values = gap / PRICE_GAP_STD
        else:
            whole = replace(driver, evidence=None)
            values = whole.scaled(transformed(macro, driver.variable, driver.kind)).mean(0)
        columns.append((driver.sign or 1) * values.take(months - macro.start, mode="clip")[:, None])
    return np.hstack(columns)


def _posterior(
    residuals: Residuals,
    family: int,
    driver_values: np.ndarray,
    is_signed: np.ndarray,
    normal: np.ndarray,
    random: np.random.Generator,
) -> FamilyDraws:
    """Draws of (level, slopes, the last factor), in log odds of falling behind.

    `normal` holds a standard normal vector for each draw.
    """
    share, months = FAMILY_SHARES[family], np.array(residuals.months)
    observed = np.array(residuals.shifts[family]) / share
    idiosyncratic = residuals.variances(family) / share**2
    design = np.column_stack([np.ones(len(months)), driver_values])
    prior = np.diag([LEVEL_STD**2, *[SLOPE_STD**2] * len(is_signed), 0.0])
    signed_pairs = np.outer(is_signed, is_signed) - np.diag(is_signed * 1.0)
    prior[1:-1, 1:-1] += CORRELATION * SLOPE_STD**2 * signed_pairs
    time = np.interp(months, (months[0] - 0.5, months[-1] + 0.5), (-1, 1))
    trend = np.polynomial.legendre.legvander(time, TREND_DEGREE)[:, 1:]
    trend = TREND_STD * (trend - np.average(trend, axis=0, weights=1 / idiosyncratic))
    # The residuals' [months, months] covariance, but for the parts that vary over the grid.
    covariance = design @ prior[:-1, :-1] @ design.T + trend @ trend.T + np.diag(idiosyncratic)
    apart = np.abs(months[:, None] - months)

    grid = np.array([*itertools.product(FACTOR_SIZES, HALF_LIVES, MONTHLY_SHOCKS)])
    correlations = {half_life: 0.5 ** (apart / half_life) for half_life in HALF_LIVES}
    # At each point of the grid: its log posterior, and the parameters' mean and root covariance.
    fits, log_probs = [], np.log(FACTOR_PRIOR).repeat(len(grid) // len(FACTOR_SIZES))
    for point, (size, half_life, monthly) in enumerate(grid):
        factor, prior[-1, -1] = size**2 * correlations[half_life], size**2
        total = covariance + factor + monthly**2 * (apart == 0)
        root = torch.linalg.cholesky(torch.from_numpy(total))
        sides = torch.from_numpy(np.column_stack([observed, design @ prior[:-1, :-1], factor[-1]]))
        whitened, *gains = torch.linalg.solve_triangular(root, sides, upper=False).numpy().T
        log_probs[point] -= whitened @ whitened / 2 + np.log(root.numpy().diagonal()).sum()
        values, vectors = np.linalg.eigh(prior - np.inner(gains, gains))
        fits.append((np.dot(gains, whitened), vectors * np.sqrt(values.clip(min=0)) @ vectors.T))
    cumulative = np.exp(log_probs - log_probs.max()).cumsum()
    evenly_spaced = (random.permutation(len(normal)) + 0.5) / len(normal)
    picked = np.searchsorted(cumulative / cumulative[-1], evenly_spaced)
    drawn = np.array([fits[p][0] + fits[p][1] @ z for p, z in zip(picked, normal, strict=True)])
    return FamilyDraws(drawn[:, 0], drawn[:, 1:-1], drawn[:, -1], *grid[picked].T)


def _shocks(own: FamilyDraws, since: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sum of the shocks in each month `since` training, and its variance: [periods, draws].

    `normal` is [2, periods, draws]: the factor's innovations, and the months' own shocks.
    """
    factor, factors = np.zeros(len(own.size)), []
    for months, innovation in zip(np.diff(since, prepend=0), normal[0], strict=True):
        kept = 0.5 ** (months / own.half_life)
        factors.append(factor := kept * factor + own.size * np.sqrt(1 - kept**2) * innovation)
    variance = own.size**2 * (1 - 0.25 ** (since[:, None] / own.half_life)) + own.monthly**2
    return np.array(factors) + own.monthly * normal[1], variance
