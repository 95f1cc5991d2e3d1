"""LightGBM trained from forecast origins, as the network is, so that nothing need be chained.

It gives each period's chance of each exit for a loan that is still alive, from what was known at
the origin, the months since, and the contract and economy rolled forward.
"""

from dataclasses import dataclass

import numpy as np
import scipy
import torch

from rollcast.challengers.arrears import summarise
from rollcast.challengers.boosting import SEARCH, Boosted
from rollcast.challengers.design import Builder, Examples, Origins, thin
from rollcast.data.loans.panel import Panel
from rollcast.features.inputs import draw_origins
from rollcast.markov.discrete.maturity import enforce_maturity, phase_of

ORIGINS_NAME = "lightgbm_origins"
EARLIER = 0.9  # nearly every move is seen from an earlier month, as in a backtest
MOST_MOVES, DRAWS = 50_000, 3  # the moves are sampled several times, each from another origin
FEWEST_EXITS = 10
LEAST_RATE = 1e-12  # of a forbidden exit, which must have a logarithm


@dataclass(frozen=True)
class OriginHazards:
    rates: np.ndarray  # [PHASES, (staying alive, each exit)], which the learner adjusts
    window: int  # of maturity
    learner: Boosted

    @classmethod
    def fit(
        cls, builder: Builder, moves: list[np.ndarray], base: np.ndarray, window: int, seed: int
    ) -> "OriginHazards | None":
        """On the training and validation `moves`, from the cohort matrices `base`."""
        panel, random = builder.panel, np.random.default_rng([seed % 2**63, 1])
        live = len(panel.space.transient)
        if min((panel.state[rows + 1] >= live).sum() for rows in moves) < FEWEST_EXITS:
            return None
        pooled = np.bincount(panel.state[moves[0]], minlength=live) / len(moves[0]) @ base[:, :live]
        rates = np.column_stack([pooled[:, :live].sum(1), pooled[:, live:]]).clip(min=LEAST_RATE)

        def examples(rows: np.ndarray) -> Examples:
            ends = (panel.state[rows + 1] - (live - 1)).clip(min=0)
            draws = [thin(ends, MOST_MOVES, random) for _ in range(DRAWS)]
            kept, weights = map(np.concatenate, zip(*draws, strict=True))
            origins = draw_origins(panel, rows[kept], random, EARLIER)
            ahead = (panel.month[rows[kept]] - panel.month[origins]).astype(np.int64)
            past = summarise(panel, origins)
            features = _features(builder, past, builder.origins(origins), ahead)
            offsets = _offsets(rates, panel, origins, ahead, window)
            return Examples(features, offsets, ends[kept], weights / DRAWS)

        train, validation = map(examples, moves)
        return cls(rates, window, Boosted.fit(train, validation, builder.layout, seed, SEARCH[:2]))

    def curves(
        self, builder: Builder, rows: np.ndarray, periods: int, outlasting: float
    ) -> np.ndarray:
        """[loans, periods + 1, K]. What is still alive is shown in the state of the origin."""
        panel, each = builder.panel, np.arange(len(rows))
        space, step, state = panel.space, panel.calendar.step, panel.state[rows].astype(np.int64)
        live, past, origins = len(space.transient), summarise(panel, rows), builder.origins(rows)
        result = np.zeros((len(rows), periods + 1, len(space)))
        result[each, 0, state] = 1
        for period in range(periods):
            ahead = np.full(len(rows), period * step)
            scores = self.learner.scores(_features(builder, past, origins, ahead))
            offsets = _offsets(self.rates, panel, rows, ahead, self.window)
            chances, moves = scipy.special.softmax(offsets + scores, 1), np.zeros_like(result[:, 0])
            moves[each, state], moves[:, live:] = chances[:, 0], chances[:, 1:]
            left = panel.numbers("remaining_term", rows) - ahead
            row, term, start = map(torch.from_numpy, (moves[:, None], left, state[:, None]))
            enforce_maturity(row, term, space, self.window, step, start, outlasting)
            result[:, period + 1] = result[:, period, :live].sum(1, keepdims=True) * moves
            result[:, period + 1, live:] += result[:, period, live:]
        return result


def _features(
    builder: Builder, past: np.ndarray, origins: Origins, ahead: np.ndarray
) -> np.ndarray:
    return np.hstack([past.T, ahead[:, None], builder.rolled(origins, ahead)], dtype=np.float32)


def _offsets(
    rates: np.ndarray, panel: Panel, origins: np.ndarray, ahead: np.ndarray, window: int
) -> np.ndarray:
    remaining = torch.from_numpy(panel.numbers("remaining_term", origins) - ahead)
    return np.log(rates)[phase_of(remaining, window, panel.calendar.step).numpy()]
