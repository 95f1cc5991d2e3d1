"""How sure the book's figures are, from draws of the odds on loans that stand in for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from rollcast.devices import fetch, put
from rollcast.forecast.chunks import Chunk
from rollcast.forecast.draws import (
    IDIOSYNCRATIC_DRAWS,
    DrawnForecaster,
    Range,
    scaled_to,
    split_draws,
    stratified_sample,
)
from rollcast.forecast.factors import OddsPosterior
from rollcast.loss.exposure import Loans
from rollcast.loss.stages import provision, stages
from rollcast.scoring.figures import FigureAccumulator
from rollcast.scoring.scorer import Scorer

LOANS = 200
UNTOLD = 0.25  # of the far end of a change's range
MATERIAL = 0.1  # of the PD
FIGURES = ("pd_12m", "pd_horizon", "ecl")


class BookRanges(NamedTuple):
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
    uncertainty: OddsPosterior,
    overview: pd.DataFrame,
    portfolio: pd.DataFrame,
    ecl_by_stage: np.ndarray,
) -> BookRanges:
    """The stand-ins give each draw as a multiple of the estimate, which is the whole book's.

    The ECL of stage 3 rests on no PD, and is taken as certain.
    """
    book, names = scorer.book, overview.index
    live = book.loans.pick(book.is_live)
    kind = live.state if live.trigger is None else 4 * live.state.astype(int) + stages(live.trigger)
    picked, counts = stratified_sample(
        kind, np.nan_to_num(live.contract.balance).clip(min=0), LOANS
    )
    figures, curves = drawn_figures(scorer, uncertainty, live.pick(picked), counts)
    random, counts, ranges = np.random.default_rng(0), counts.astype(int), {}
    for figure in overview.columns.intersection(FIGURES):
        estimate, certain = overview[figure].to_numpy(), ecl_by_stage[2] * (figure == "ecl")
        if figure == "ecl":
            levels = _losses(scorer, live.pick(picked), figures, counts, ecl_by_stage)
        else:
            levels = Stakes(figures[figure], np.full_like(figures[figure], 1 / counts.sum()))
            levels = _scaled_shares(levels, counts, estimate)
        for path, name in enumerate(names):
            own = Stakes(*(values[path] for values in levels))
            ranges[name, figure] = _range(estimate[path], certain[path], own, counts, random)
            if path and figure != "pd_12m":
                first = Stakes(*(values[0] for values in levels))
                ranges[name, f"{figure}_change"] = _range(
                    estimate[path] - estimate[0],
                    certain[path] - certain[0],
                    _change(first, own),
                    np.tile(counts, 2),
                    random,
                )
    order = [key for name in names for key in ranges if key[0] == name]
    index = pd.MultiIndex.from_tuples(order, names=["scenario", "figure"])
    table = pd.DataFrame([ranges[key] for key in order], index, dtype=float).reset_index()
    return BookRanges(table, _fans(portfolio, curves, counts.sum(), random))


def drawn_figures(
    scorer: Scorer, uncertainty: OddsPosterior, loans: Loans, counts: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """[scenarios, draws, loans] figures, and the [scenarios, periods, draws] mean cumulative PD."""
    forecaster, paths = DrawnForecaster(scorer.own.forecaster, uncertainty), len(scorer.scenarios)

    def work(chunk: Chunk) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        own, entering = loans.pick(chunk.members), []
        ledger = FigureAccumulator(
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


def _losses(
    scorer: Scorer,
    loans: Loans,
    figures: dict[str, np.ndarray],
    counts: np.ndarray,
    by_stage: np.ndarray,
) -> Stakes:
    """Stages 1 and 2, each scaled to the book's. A loan that defaults loses its mean loss."""
    stage = scorer.stages(loans, figures["pd_12m"][:, 0])
    loss = provision(loans, scorer.space, stage, figures)
    stage, life = np.full(len(counts), 2) if stage is None else stage, figures["pd_provided"]
    chance = np.where(stage == 1, np.minimum(figures["pd_12m"], life), life)

    def scaled(part: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        own = part[:, 0] @ counts
        return part * np.divide(wanted, own, out=np.ones(len(own)), where=own > 0)[:, None, None]

    loss = scaled(loss * (stage == 1), by_stage[0]) + scaled(loss * (stage == 2), by_stage[1])
    # Once more, for a stage so rare that it has no stand-in.
    return Stakes(chance, scaled(loss, by_stage[:2].sum(0)) / chance.clip(min=1e-300))


def _scaled_shares(stakes: Stakes, counts: np.ndarray, estimate: np.ndarray) -> Stakes:
    """With each draw's mean chance as the whole book would have it."""
    means = stakes.chance @ counts / counts.sum()
    wanted, chance = scaled_to(estimate, means)[..., None], stakes.chance
    means = means[..., None]
    lower = chance * wanted / means.clip(min=1e-300)
    # Raising all in proportion would take the likeliest past 1.
    higher = 1 - (1 - chance) * (1 - wanted) / (1 - means).clip(min=1e-300)
    return stakes._replace(chance=np.where(lower.max(-1, keepdims=True) <= 1, lower, higher))


def _change(first: Stakes, other: Stakes) -> Stakes:
    """A loan has one luck, so it is listed twice: for a default in both scenarios, and in one."""
    gap = other.chance - first.chance
    in_both = np.minimum(first.chance, other.chance), other.size - first.size
    in_one = np.abs(gap), np.where(gap > 0, other.size, -first.size)
    return Stakes(*map(np.hstack, zip(in_both, in_one, strict=True)))


def _range(
    estimate: float,
    certain: float,
    stakes: Stakes,
    counts: np.ndarray,
    random: np.random.Generator,
) -> Range:
    expected, _ = split_draws(certain + (stakes.chance * stakes.size) @ counts)
    hits = random.binomial(
        counts, stakes.chance.clip(0, 1), (IDIOSYNCRATIC_DRAWS, *stakes.chance.shape)
    )
    _, outcomes = split_draws(certain + (hits * stakes.size).sum(-1))
    return Range.of(np.array(estimate), expected, outcomes.ravel())


def _fans(
    portfolio: pd.DataFrame, curves: np.ndarray, loans: int, random: np.random.Generator
) -> pd.DataFrame:
    estimate = portfolio["pd_by_count"].to_numpy()
    expected, shocked = split_draws(scaled_to(estimate, curves.reshape(len(estimate), -1)))
    # One draw of luck serves all months, or the fan's edges would be ragged.
    luck = random.standard_normal((IDIOSYNCRATIC_DRAWS, 1, shocked.shape[1]))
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
