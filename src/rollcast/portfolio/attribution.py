"""Why a scenario differs from the first one: the change in the matrix, and each driver's part."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from rollcast.data.macro.series import Macro
from rollcast.forecast.chunks import Chunk, Plan
from rollcast.forecast.trajectory import mean_matrix
from rollcast.loss.exposure import Loans
from rollcast.loss.severity import GivenLgd
from rollcast.loss.stages import provision
from rollcast.scenarios.paths import hybrid
from rollcast.scoring.scorer import Scorer

SAMPLE_PER_STATE = 400
LGD = "lgd"  # a driver too, where scenarios were given different ones
MOST_ORDERS = 24  # of the drivers: all there are for four


class LoanSample(NamedTuple):
    """Loans drawn evenly within each state, and how many of the book's each stands for."""

    loans: Loans
    weights: np.ndarray


def sample_book(scorer: Scorer) -> LoanSample:
    loans, chosen = scorer.book.loans, []
    weights = np.zeros(len(loans.rows))
    for state in range(len(scorer.space)):
        members = np.flatnonzero(loans.state == state)
        picked = members[:: max(1, math.ceil(len(members) / SAMPLE_PER_STATE))]
        weights[picked] = len(members) / max(len(picked), 1)
        chosen.append(picked)
    kept = np.sort(np.concatenate(chosen))
    return LoanSample(loans.pick(kept), weights[kept])


def _first_year(scorer: Scorer, sample: LoanSample) -> Plan:
    return Plan.fixed(sample.loans.rows, scorer.clock.year)


def book_matrices(scorer: Scorer, sample: LoanSample) -> pd.DataFrame:
    """Each scenario's occupancy-weighted matrix over the first year, as P_base + ΔP."""
    space, forecaster = scorer.space, scorer.own.forecaster

    def summed(chunk: Chunk) -> np.ndarray:
        return forecaster.trajectory(chunk).flows.cpu().numpy() @ sample.weights[chunk.members]

    flows = np.sum([*forecaster.map(summed, _first_year(scorer, sample))], axis=0)
    matrices = mean_matrix(torch.from_numpy(flows)).movedim(-1, 0).numpy()
    names = [scenario.name for scenario in scorer.scenarios]
    cells = pd.MultiIndex.from_product(
        [names, space.transient, space.names], names=["scenario", "from", "to"]
    )
    base = np.broadcast_to(matrices[0], matrices.shape)
    columns = {"probability": matrices, "base": base, "change": matrices - base}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, cells).reset_index()


def driver_shares(scorer: Scorer, sample: LoanSample, overview: pd.DataFrame) -> pd.DataFrame:
    """Shapley values: a driver's effect on the sample, averaged over the orders of switching.

    The parts add up to the difference between two rows of `overview`.
    """
    measures = [name for name in ("pd_12m", "pd_horizon", "ecl") if name in overview]
    base, rows, lgds = scorer.scenarios[0].macro, [], _lgds(scorer)
    assert base is not None
    # A path with no driver switched is the first scenario's, whichever it is compared with.
    changes, paths, place = [], [(base, 0)], {}
    for number, scenario in enumerate(scorer.scenarios[1:], start=1):
        assert scenario.macro is not None
        if drivers := _differing(base, scenario.macro) + [LGD] * (lgds[number] != lgds[0]):
            changes.append((scenario, drivers, orders := _orders(drivers)))
            place[scenario.name, frozenset[str]()] = 0
            for names in dict.fromkeys(
                frozenset(o[: n + 1]) for o in orders for n in range(len(o))
            ):
                place[scenario.name, names] = len(paths)
                paths.append(
                    (hybrid(base, scenario.macro, sorted(names - {LGD})), number * (LGD in names))
                )
    values = _measure(scorer, sample, paths)
    for scenario, drivers, orders in changes:
        value = {names: values[n] for (own, names), n in place.items() if own == scenario.name}
        effects = np.zeros((len(drivers), len(measures)))
        for order in orders:
            for n, name in enumerate(order):
                gain = value[frozenset(order[: n + 1])] - value[frozenset(order[:n])]
                effects[drivers.index(name)] += gain / len(orders)
        total = (overview.loc[scenario.name, measures] - overview[measures].iloc[0]).to_numpy(float)
        effects = adding_up(effects, total)
        rows += [
            (scenario.name, name, *parts) for name, parts in zip(drivers, effects, strict=True)
        ]
    return pd.DataFrame(rows, columns=["scenario", "driver", *measures])


def adding_up(effects: np.ndarray, total: np.ndarray) -> np.ndarray:
    """What a sample misses of the `total` is spread in proportion to the effects' sizes."""
    sizes = np.abs(effects) + np.finfo(float).tiny
    return effects + (total - effects.sum(0)) * (sizes / sizes.sum(0))


def _lgds(scorer: Scorer) -> list[object]:
    given = scorer.severity.given if isinstance(scorer.severity, GivenLgd) else [None]
    return [given[number % len(given)] for number in range(len(scorer.scenarios))]


def _differing(base: Macro, other: Macro) -> list[str]:
    return [
        name
        for name in base.names
        if not np.array_equal(base.series(name), other.series(name), equal_nan=True)
    ]


def _orders(drivers: list[str]) -> list[tuple[str, ...]]:
    """Every order, or for many drivers one order and its reverse."""
    if math.factorial(len(drivers)) <= MOST_ORDERS:
        return list(itertools.permutations(drivers))
    return [tuple(drivers), tuple(reversed(drivers))]


def _measure(scorer: Scorer, sample: LoanSample, paths: list[tuple[Macro, int]]) -> np.ndarray:
    """[paths, (12-month PD, PD at the horizon, any ECL)], with stages held as they are.

    Each path comes with the scenario whose LGD it takes.
    """
    stage = None
    if scorer.settings.has_stages:
        year = scorer.figures(scorer.own, sample.loans, _first_year(scorer, sample))
        stage = scorer.stages(sample.loans, year["pd_12m"])
    figures = scorer.figures(scorer.along(*zip(*paths, strict=True)), sample.loans)
    live = sample.weights * (sample.loans.state < len(scorer.space.transient))
    shares = live / live.sum()
    values = [figures[name] @ shares for name in ("pd_12m", "pd_horizon")]
    if scorer.settings.has_loss:
        values.append(provision(sample.loans, scorer.space, stage, figures) @ sample.weights)
    return np.stack(values, axis=1)
