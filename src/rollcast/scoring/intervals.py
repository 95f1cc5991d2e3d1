"""How sure the book's figures are, from draws of the odds on loans that stand in for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from rollcast.devices import fetch, put
from rollcast.forecast.chunks import Chunk
from rollcast.forecast.draws import LUCK_DRAWS, DrawnForecaster, Range, halves, scaled_to
from rollcast.forecast.factors import Uncertainty
from rollcast.forecast.stand_ins import stand_ins
from rollcast.loss.loans import Loans
from rollcast.loss.provision import provision
from rollcast.scoring.figures import Ledger
from rollcast.scoring.scorer import Scorer

LOANS = 200
UNTOLD = 0.25  # of the far end of a change's range
MATERIAL = 0.1  # of the PD
FIGURES = ("pd_12m", "pd_horizon", "ecl")


class Intervals(NamedTuple):
    table: pd.DataFrame  # by scenario and figure
    fans: pd.DataFrame  # the cumulative PD, by scenario and month


class Stakes(NamedTuple):
    """A figure as a sum over loans, each of which adds a size with a chance.

    Both are [scenarios, draws, stand-ins].
    """

    chance: np.ndarray
    size: np.ndarray


def book_intervals(
    scorer: Scorer,
    uncertainty: Uncertainty,
    overview: pd.DataFrame,
    portfolio: pd.DataFrame,
    in_default: np.ndarray,
) -> Intervals:
    """The stand-ins give each draw as a multiple of the estimate, which is the whole book's.

    `in_default` is each scenario's ECL of the loans that have defaulted, which is taken as certain.
    """
    book, names = scorer.book, overview.index
    live = book.loans.pick(book.is_live)
    picked, counts = stand_ins(live.state, np.nan_to_num(live.balance).clip(min=0), LOANS)
    figures, curves = drawn_figures(scorer, uncertainty, live.pick(picked), counts)
    random, counts, ranges = np.random.default_rng(0), counts.astype(int), {}
    for figure in overview.columns.intersection(FIGURES):
        estimate, certain = overview[figure].to_numpy(), in_default * (figure == "ecl")
        if figure == "ecl":
            stakes = _losses(scorer, live.pick(picked), figures)
            levels = _scaled_losses(stakes, counts, estimate - certain)
        else:
            levels = Stakes(figures[figure], np.full_like(figures[figure], 1 / counts.sum()))
            levels = _scaled_shares(levels, counts, estimate)
        for path, name in enumerate(names):
            own = Stakes(*(values[path] for values in levels))
            ranges[name, figure] = _range(estimate[path], certain[path], own, counts, random)
            if path and figure != "pd_12m":
                first = Stakes(*(values[0] for values in levels))
                settled, at_stake = _change(first, own, counts)
                settled += certain[path] - certain[0]
                change = _range(estimate[path] - estimate[0], settled, at_stake, counts, random)
                ranges[name, f"{figure}_change"] = change
    order = [key for name in names for key in ranges if key[0] == name]
    index = pd.MultiIndex.from_tuples(order, names=["scenario", "figure"])
    table = pd.DataFrame([ranges[key] for key in order], index, dtype=float).reset_index()
    return Intervals(table, _fans(portfolio, curves, counts.sum(), random))


def drawn_figures(
    scorer: Scorer, uncertainty: Uncertainty, loans: Loans, counts: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """[scenarios, draws, loans] figures, and the [scenarios, periods, draws] mean cumulative PD."""
    forecaster, paths = DrawnForecaster(scorer.own.forecaster, uncertainty), len(scorer.scenarios)

    def work(chunk: Chunk) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        own, entering = loans.pick(chunk.members), []
        ledger = Ledger(
            chunk, own, scorer.space, scorer.clock, forecaster.paths, scorer.own.pricing, False
        )
        shares = put(counts[chunk.members] / counts.sum(), forecaster.device)
        for tile in forecaster.tiles(chunk):
            ledger.add(tile)
            entering.append(tile.states[ledger.default] @ shares[tile.loans])
        return chunk.members, fetch(ledger.figures() | {"entering": torch.cat(entering)})

    figures: dict[str, np.ndarray] = {}
    entering = np.zeros((scorer.clock.reported + 1, forecaster.paths))
    for members, sums in forecaster.map(work, scorer.plan(loans)):
        own = sums.pop("entering")[: len(entering)]
        entering[: len(own)] += own
        for name, values in sums.items():
            figures.setdefault(name, np.zeros((forecaster.paths, len(counts))))[:, members] = values
    curves = entering.cumsum(0)[1:].reshape(len(entering) - 1, paths, -1).swapaxes(0, 1)
    return {n: values.reshape(paths, -1, len(counts)) for n, values in figures.items()}, curves


def _losses(scorer: Scorer, loans: Loans, figures: dict[str, np.ndarray]) -> Stakes:
    """Stages stay as they are. A loan that defaults loses the mean of what it might."""
    stage = scorer.stages(loans, figures["pd_12m"][:, 0])
    loss = provision(loans, scorer.space, stage, figures)
    chance = figures["pd_provided"]
    if stage is not None:
        chance = np.select(
            [stage == 3, stage == 2], [1.0, chance], np.minimum(figures["pd_12m"], chance)
        )
    return Stakes(chance, loss / chance.clip(min=1e-300))


def _scaled_shares(stakes: Stakes, counts: np.ndarray, estimate: np.ndarray) -> Stakes:
    """With each draw's mean chance as the whole book would have it."""
    means = stakes.chance @ counts / counts.sum()
    wanted, chance = scaled_to(estimate, means)[..., None], stakes.chance
    means = means[..., None]
    lower = chance * wanted / means.clip(min=1e-300)
    # Raising all in proportion would take the likeliest past 1.
    higher = 1 - (1 - chance) * (1 - wanted) / (1 - means).clip(min=1e-300)
    return stakes._replace(chance=np.where(lower.max(-1, keepdims=True) <= 1, lower, higher))


def _scaled_losses(stakes: Stakes, counts: np.ndarray, estimate: np.ndarray) -> Stakes:
    own = (stakes.chance * stakes.size)[:, 0] @ counts
    factor = np.divide(estimate, own, out=np.ones(len(own)), where=own > 0)
    return stakes._replace(size=stakes.size * factor[:, None, None])


def _change(first: Stakes, other: Stakes, counts: np.ndarray) -> tuple[np.ndarray, Stakes]:
    """A loan has the same luck in both scenarios, so only the gap in its chances is at stake."""
    gap = other.chance - first.chance
    in_both = np.minimum(first.chance, other.chance) * (other.size - first.size)
    return in_both @ counts, Stakes(np.abs(gap), np.where(gap > 0, other.size, -first.size))


def _range(
    estimate: float,
    certain: np.ndarray | float,
    stakes: Stakes,
    counts: np.ndarray,
    random: np.random.Generator,
) -> Range:
    expected, _ = halves(certain + (stakes.chance * stakes.size) @ counts)
    hits = random.binomial(counts, stakes.chance.clip(0, 1), (LUCK_DRAWS, *stakes.chance.shape))
    _, outcomes = halves(certain + (hits * stakes.size).sum(-1))
    return Range.of(np.array(estimate), expected, outcomes.ravel())


def _fans(
    portfolio: pd.DataFrame, curves: np.ndarray, loans: int, random: np.random.Generator
) -> pd.DataFrame:
    estimate = portfolio["pd_by_count"].to_numpy()
    expected, shocked = halves(scaled_to(estimate, curves.reshape(len(estimate), -1)))
    # One draw of luck serves all months, or the fan's edges would be ragged.
    luck = random.standard_normal((LUCK_DRAWS, 1, shocked.shape[1]))
    outcomes = np.hstack(list(shocked + luck * np.sqrt(shocked * (1 - shocked) / loans))).clip(0, 1)
    ranges = Range.of(estimate, expected, outcomes)._asdict()
    return portfolio[["scenario", "month"]].assign(**ranges)


def untold(table: pd.DataFrame) -> list[str]:
    """The scenarios whose effect on the PD may be large, or next to nothing."""
    changes = table[table["figure"] == "pd_horizon_change"]
    first = table[table["figure"] == "pd_horizon"]["estimate"].iloc[0]
    ends = changes[["low", "high"]].abs()
    is_wide = (ends.min(axis=1) < UNTOLD * ends.max(axis=1)) | (
        changes["low"] * changes["high"] < 0
    )
    return changes["scenario"][is_wide & (ends.max(axis=1) > MATERIAL * first)].tolist()
