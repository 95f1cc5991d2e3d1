"""Forecasts under draws of the odds, for a few loans that stand in for a book."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rollcast.devices import put
from rollcast.forecast.chunks import Chunk
from rollcast.forecast.factors import OddsPosterior
from rollcast.forecast.forecaster import Forecaster
from rollcast.forecast.residuals import families

INTERVAL_QUANTILES = 0.05, 0.95  # of every range
IDIOSYNCRATIC_DRAWS = 16  # of single loans, for each draw of the odds
DRAWS_PER_PATH = 4  # that take about the memory of one decoded path


class Range(NamedTuple):
    """Of the expected value, and of what may really happen."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    outcome_low: np.ndarray
    outcome_high: np.ndarray

    @classmethod
    def of(cls, estimate: np.ndarray, expected: np.ndarray, outcomes: np.ndarray) -> "Range":
        """From draws on the last axis. The first range is widened to hold the estimate."""
        low, high = np.quantile(expected, INTERVAL_QUANTILES, axis=-1)
        return cls(
            estimate,
            np.minimum(low, estimate),
            np.maximum(high, estimate),
            *np.quantile(outcomes, INTERVAL_QUANTILES, axis=-1),
        )


class DrawnForecaster(Forecaster):
    """Its paths are those of `plain`, each repeated for every draw. Each is decoded only once."""

    def __init__(self, plain: Forecaster, uncertainty: OddsPosterior) -> None:
        draws = uncertainty.draws(plain.seen, plain.starts)
        vars(self).update(vars(plain))
        self.paths, self.tile = draws.by_family[0, 0].size, plain.tile * DRAWS_PER_PATH
        loadings = families(plain.model.space)
        self.loadings, self.by_family, self.by_move = (
            put(v, self.device) for v in (loadings, *draws)
        )

    def _rows(self, chunk: Chunk, first: int, stop: int) -> Tensor:
        rows = super()._rows(chunk, first, stop)
        shifts = torch.tensordot(self.loadings, self.by_family[:, first:stop], ([0], [0]))
        shifts = shifts.add_(self.by_move[:, :, None, None])
        # A `matured` that the network lacks follows the contract, and is not drawn.
        odds = torch.nn.functional.pad(shifts, (*[0] * 7, rows.shape[1] - shifts.shape[1])).exp_()
        drawn = self.scratch.take("drawn", *odds.shape, rows.shape[-1], dtype=rows.dtype)
        return torch.mul(rows[..., None, :], odds[..., None], out=drawn).flatten(3, 4)


def split_draws(values: np.ndarray) -> list[np.ndarray]:
    """From [..., draws]: those of the expected value, and those with the shocks to come."""
    return np.split(values[..., 1:], 2, axis=-1)


def scaled_to(estimate: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A sample's [..., draws] shares, with the odds scaled so that the first is the book's."""
    own, first = np.asarray(estimate)[..., None], shares[..., :1]
    odds, against = shares * own * (1 - first), (1 - shares) * first * (1 - own)
    return np.divide(odds, odds + against, out=own + 0 * shares, where=odds + against > 0).clip(
        0, 1
    )


def stratified_sample(
    state: np.ndarray, risk: np.ndarray, about: int
) -> tuple[np.ndarray, np.ndarray]:
    """One loan drawn from each run of loans alike in state and risk, and the runs' lengths.

    The runs are shorter where the risk is higher, since a few such loans make most of a total.
    """
    order = np.lexsort((risk, state))
    if len(order) <= about:
        return order, np.ones(len(order))
    # Late loans decide the short horizons, however few they are, so each state has its share.
    scarcity = len(state) / np.bincount(state)[state] / len(np.unique(state))
    reach = np.cumsum((1 + risk / max(risk.mean(), 1e-12) + scarcity / 2)[order])
    run = np.ceil(about * reach / reach[-1])
    starts = np.flatnonzero(np.diff(run, prepend=-1) + np.diff(state[order], prepend=0))
    lengths = np.diff(starts, append=len(order))
    return order[starts + np.random.default_rng(0).integers(lengths)], lengths.astype(float)
