"""A few loans that stand in for many."""

import numpy as np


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
