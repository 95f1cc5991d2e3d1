"""Targets for the entropy step that come from the sample itself."""

import numpy as np

from rollcast.markov.continuous.entropy import Targets
from rollcast.markov.continuous.generators import reachable
from rollcast.markov.continuous.intervals import Intervals

HORIZONS = (1.0, 2.0, 3.0, 5.0)  # years
SMALLEST_COHORT = 20
SLACK = 0.01  # years, so that a review after 365 days counts as one after a year


def frequency_targets(data: Intervals) -> Targets:
    """The observed shares of a matrix of counts."""
    counts = np.zeros(data.allowed.shape)
    counts[data.start, data.end] = data.count
    totals = counts.sum(1)
    start, end = np.nonzero(reachable(data.allowed) & (totals > 0)[:, None])
    ones, shares = np.ones(len(start)), counts[start, end] / totals[start]
    evidence = totals[start] / _years_per_state(data)
    return Targets(start, end, ones * data.typical_gap, ones[:, None], shares, evidence)


def cohort_targets(data: Intervals, first: np.ndarray) -> Targets | None:
    """Cumulative absorption rates by first state, first economy and horizon, if there are any.

    The intervals are in order of time, and `first` marks where each unbroken history begins.
    Censoring is allowed for as Aalen and Johansen do. An absorption that was only seen at a
    review is put halfway through its gap, so horizons shorter than most gaps are left out.
    Each target's economy is the mean over its cohort's time at risk.
    """
    history, last = np.cumsum(first) - 1, np.append(first[1:], True)
    elapsed = np.cumsum(data.gap) - data.gap
    elapsed -= elapsed[first][history]
    absorbing = np.flatnonzero(~data.allowed.any(1))
    outcome = np.where(np.isin(data.end[last], absorbing), data.end[last], -1)
    halved = (outcome >= 0) & (data.exact == "none")
    followed = elapsed[last] + data.gap[last] * np.where(halved, 0.5, 1)
    followed = np.where(outcome >= 0, followed, followed + SLACK)
    shortest = 0 if data.exact == "all" else np.quantile(data.gap, 0.9) - SLACK
    horizons = [years for years in HORIZONS if years >= shortest]
    cohort = data.start[first] * data.weights.shape[1] + data.weights[first].argmax(1)
    rows = []
    for members in (cohort == label for label in np.unique(cohort)):
        start, inside = data.start[first][members][0], members[history]
        for years in horizons:
            known = (followed[members] >= years) | (outcome[members] >= 0)
            if known.sum() < SMALLEST_COHORT or followed[members].max() < years:
                continue
            at_risk = (years - elapsed[inside]).clip(0, data.gap[inside])
            weights = at_risk @ data.weights[inside] / at_risk.sum()
            # The horizons share their loans, so they share the evidence too.
            evidence = known.sum() / len(horizons)
            for end in absorbing.tolist():
                value = _incidence(followed[members], outcome[members], end, years)
                rows.append((start, end, years, weights, value, evidence))
    if not rows:
        return None
    targets = Targets(*map(np.array, zip(*rows, strict=True)))
    return targets._replace(evidence=targets.evidence / _years_per_state(data))


def _incidence(followed: np.ndarray, outcome: np.ndarray, state: int, years: float) -> float:
    """The share absorbed in `state` within `years`. An outcome of -1 is censoring."""
    order = np.argsort(followed)
    hazard = (outcome[order] >= 0) / np.arange(len(order), 0, -1)
    surviving = np.cumprod(np.append(1, 1 - hazard[:-1]))
    return float((surviving * hazard)[(outcome[order] == state) & (followed[order] <= years)].sum())


def _years_per_state(data: Intervals) -> float:
    return float(data.count @ data.gap / data.allowed.any(1).sum())
