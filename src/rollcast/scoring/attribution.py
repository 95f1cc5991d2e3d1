"""Why a scenario differs from the first one: the change in the matrix, and each driver's part."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from rollcast.data.macro.series import Macro
from rollcast.forecast.lives import mean_matrix
from rollcast.forecast.trajectory import Chunk
from rollcast.loss.loans import Loans
from rollcast.loss.provision import provision
from rollcast.scenarios.paths import hybrid
from rollcast.scoring.scorer import Scorer

SAMPLE_PER_STATE = 400
MOST_ORDERS = 24  # of the drivers: all there are for four


class LoanSample(NamedTuple):
    """Loans drawn evenly within each state, and how many of the book's each stands for."""

    loans: Loans
    weights: np.ndarray


def sample_book(scorer: Scorer) -> LoanSample:
    loans, chosen = scorer.book.loans, []
    weights = np.zeros(len(loans.rows))
    for state in range(len(scorer.space.transient)):
        members = np.flatnonzero(loans.state == state)
        picked = members[:: max(1, math.ceil(len(members) / SAMPLE_PER_STATE))]
        weights[picked] = len(members) / max(len(picked), 1)
        chosen.append(picked)
    kept = np.sort(np.concatenate(chosen))
    return LoanSample(loans.pick(kept), weights[kept])


def book_matrices(scorer: Scorer, sample: LoanSample) -> pd.DataFrame:
    """Each scenario's occupancy-weighted matrix over the first year, as P_base + ΔP."""
    space, forecaster, size = scorer.space, scorer.forecaster, len(sample.weights)
    ends, whole_life = np.full(size, scorer.clock.year), np.zeros(size, dtype=bool)

    def summed(chunk: Chunk) -> list[np.ndarray]:
        sums = []
        for path in range(len(scorer.scenarios)):
            by_loan = forecaster.trajectory(chunk, path, with_flows=True).flows
            assert by_loan is not None
            sums.append(by_loan.cpu().numpy() @ sample.weights[chunk.members])
        return sums

    flows = np.sum([*forecaster.map(summed, sample.loans.rows, ends, whole_life)], axis=0)
    matrices = mean_matrix(torch.from_numpy(flows).movedim(0, -1)).movedim(-1, 0).numpy()
    names = [scenario.name for scenario in scorer.scenarios]
    cells = pd.MultiIndex.from_product(
        [names, space.transient, space.names], names=["scenario", "from", "to"]
    )
    base = np.broadcast_to(matrices[0], matrices.shape)
    columns = {"probability": matrices, "base": base, "change": matrices - base}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, cells).reset_index()


def driver_shares(scorer: Scorer, sample: LoanSample, overview: pd.DataFrame) -> pd.DataFrame:
    """Shapley values: a driver's effect on the sample, averaged over the orders of switching.

    What the sample misses of the book's change is spread in proportion to the effects' sizes,
    so the parts add up to the difference between two rows of `overview`.
    """
    measures = [name for name in ("pd_12m", "pd_horizon", "ecl") if name in overview]
    base, rows = scorer.scenarios[0].macro, []
    stage = None
    if "ecl" in measures:
        stage = scorer.stages(
            sample.loans, scorer.figures(scorer.forecaster, sample.loans)["pd_12m"]
        )
    for scenario in scorer.scenarios[1:]:
        assert base is not None and scenario.macro is not None
        drivers = _differing(base, scenario.macro)
        if not drivers:
            continue
        orders = _orders(drivers)
        switched = sorted({frozenset(o[:n]) for o in orders for n in range(len(o) + 1)}, key=sorted)
        paths = [hybrid(base, scenario.macro, sorted(names)) for names in switched]
        value = dict(
            zip(switched, _measure(scorer, sample, paths, stage)[:, : len(measures)], strict=True)
        )
        effects = np.zeros((len(drivers), len(measures)))
        for order in orders:
            for n, name in enumerate(order):
                gain = value[frozenset(order[: n + 1])] - value[frozenset(order[:n])]
                effects[drivers.index(name)] += gain / len(orders)
        total = (overview.loc[scenario.name, measures] - overview[measures].iloc[0]).to_numpy(float)
        sizes = np.abs(effects) + np.finfo(float).tiny
        effects += (total - effects.sum(0)) * (sizes / sizes.sum(0))
        rows += [
            (scenario.name, name, *parts) for name, parts in zip(drivers, effects, strict=True)
        ]
    return pd.DataFrame(rows, columns=["scenario", "driver", *measures])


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


def _measure(
    scorer: Scorer, sample: LoanSample, paths: list[Macro], stage: np.ndarray | None
) -> np.ndarray:
    """[paths, (12-month PD, PD at the horizon, ECL)], with stages held as they are."""
    figures = scorer.figures(scorer.along(paths), sample.loans)
    ecl = provision(
        sample.loans, scorer.space, stage, figures["loss_12m"], figures["loss_lifetime"]
    )
    shares = sample.weights / sample.weights.sum()
    return np.stack(
        [figures["pd_12m"] @ shares, figures["pd_horizon"] @ shares, ecl @ sample.weights], axis=1
    )
