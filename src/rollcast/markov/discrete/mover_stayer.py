"""The mover-stayer model: a share of the loans in each state never leave it."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from torch import Tensor

from rollcast.markov.discrete.counts import tally, transition_matrix
from rollcast.states import StateSpace


def fit_mover_stayer(
    loan: Tensor, start: Tensor, end: Tensor, space: StateSpace
) -> tuple[Tensor, Tensor, Tensor]:
    """The MLE from moves sorted by loan and time. Histories may have any lengths.

    Returns the share of stayers among loans first seen in each state, the matrix of the rest, and
    the log-likelihood above that of the plain chain, by state.
    """
    size = len(space)
    counts = tally((start, end), (size, size))
    _, owner, lengths = loan.unique_consecutive(return_inverse=True, return_counts=True)
    first = start[lengths.cumsum(0) - lengths]
    moved = tally((owner,), (len(first),), (start != end) | (start != first[owner])) > 0
    unmoved = tally((first[~moved], lengths[~moved]), (size, int(lengths.max()) + 1)).cpu().numpy()
    left = tally((first[moved],), (size,))
    stayers, gain = counts.new_zeros(size), counts.new_zeros(size)
    for state in range(size):
        stays = float(counts[state, state])
        exits = float(counts[state].sum()) - stays
        if unmoved[state].any() and exits > 0:
            fitted = _fit_state(unmoved[state], float(left[state]), stays, exits)
            stayers[state], stay, gain[state] = fitted
            counts[state, state] = exits * stay / (1 - stay)
    return stayers, transition_matrix(counts, space), gain


def _fit_state(
    unmoved: np.ndarray, left: float, stays: float, exits: float
) -> tuple[float, float, float]:
    """The stayer share s, the movers' chance m of staying, and the gain in log-likelihood.

    unmoved[n] loans stayed through all their n moves, and `left` loans began here but moved.
    The likelihood splits by state, and s is profiled out because EM crawls when s is near 0.
    """
    lengths = np.flatnonzero(unmoved)
    loans = unmoved[lengths]
    mover_stays = stays - loans @ lengths

    def log_likelihood(share: float, stay: float) -> float:
        as_mover = np.log1p(-share) + lengths * np.log(stay)
        stayer_or_mover = np.logaddexp(special.xlogy(1, share), as_mover)
        movers = left * np.log1p(-share) + mover_stays * np.log(stay) + exits * np.log1p(-stay)
        return float(loans @ stayer_or_mover + movers)

    def best_share(stay: float) -> tuple[float, float]:
        fit = _minimise(lambda share: -log_likelihood(share, stay), 1.0)
        return fit.x, -fit.fun

    plain = stays / (stays + exits)
    stay = _minimise(lambda stay: -best_share(stay)[1], plain).x
    share, best = best_share(stay)
    gain = best - log_likelihood(0, plain)
    # Histories too short to tell the two kinds apart leave a flat ridge: keep the plain chain.
    return (share, stay, gain) if gain > 1e-6 else (0.0, plain, 0.0)


def _minimise(function: Callable[[float], float], upper: float) -> optimize.OptimizeResult:
    return optimize.minimize_scalar(function, bounds=(0, upper), options={"xatol": 1e-12})
