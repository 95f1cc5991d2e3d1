"""A small chain whose rates follow x, and samples drawn from it without rollcast's own code."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

from rollcast.markov.continuous.intervals import Intervals

NAMES = ["A", "B", "D"]
BASE = np.array([[-0.35, 0.3, 0.05], [0.2, -0.45, 0.25], [0, 0, 0]])
SLOPE = np.array([[-0.17, 0.15, 0.02], [-0.1, -0.05, 0.15], [0, 0, 0]])
ALLOWED = BASE > 0


def draw_ends(generators, gap, start, rng):
    rows = expm(generators * gap[:, None, None])[np.arange(len(gap)), start]
    return (rows.cumsum(1)[:, :-1] < rng.random(len(gap))[:, None]).sum(1)


def intervals(model, x, seed=0, slopes=(SLOPE,)):
    """One interval for each row of the [N, covariates] values."""
    rng = np.random.default_rng(seed)
    gap, start = rng.choice([0.5, 1, 2], len(x)), rng.integers(0, 2, len(x))
    end = draw_ends(BASE + np.tensordot(x, slopes, 1), gap, start, rng)
    return Intervals(ALLOWED, start, end, gap, np.ones(len(x)), model.weights(x)).merged()


def history(loans, reviews=4, seed=0):
    """Irregular reviews, with an x of -1, 0 or 1 that holds until the next one."""
    rng = np.random.default_rng(seed)
    state, time, rows = rng.integers(0, 2, loans), np.zeros(loans), []
    for _ in range(reviews + 1):
        x, gap = rng.integers(-1, 2, loans), rng.choice([0.5, 1], loans)
        columns = {"loan_id": range(loans), "time": time, "state": np.take(NAMES, state), "x": x}
        rows.append(pd.DataFrame(columns))
        state, time = draw_ends(BASE + x[:, None, None] * SLOPE, gap, state, rng), time + gap
    return pd.concat(rows, ignore_index=True)


def square(values, names=NAMES):
    return pd.DataFrame(values, pd.Index(names, name="from"), names)
