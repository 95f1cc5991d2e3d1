"""exp(Qt) = Σ Poisson(n; μt) Rⁿ with R = I + Q / μ, for many small chains at once.

It gives probabilities, their derivatives, and exact simulated paths.

Every term is positive, so even the tiniest probability keeps its relative accuracy. The chains
lie along the last axis, which lets NumPy run over them in its innermost loop.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, pdtrc

from rollcast.markov.continuous.generators import checked_years, validated

TAIL = 1e-14  # the Poisson mass that the series may leave out


def uniformise(generators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R as [K, K, N] and the clock rate μ as [N], for [K, K, N] generators."""
    states = np.arange(len(generators))
    clock = np.maximum(-generators[states, states].min(0), 1e-9)
    steps = generators / clock
    steps[states, states] += 1
    return steps, clock


def series_length(mean: float, states: int) -> int:
    """Enough terms for a Poisson `mean`, and for a route through every state."""
    candidates = np.arange(int(mean), int(mean + 9 * np.sqrt(mean)) + 25)
    return max(int(candidates[np.argmax(pdtrc(candidates, mean) < TAIL)]) + 1, states + 3)


def poisson_terms(means: np.ndarray, states: int) -> np.ndarray:
    """Poisson(n; mean) for n = 0, 1, …, as [terms, N]."""
    ticks = np.arange(series_length(means.max(), states))[:, None]
    return np.exp(ticks * np.log(means) - means - gammaln(ticks + 1))


def powers(steps: np.ndarray, vectors: np.ndarray, terms: int) -> np.ndarray:
    """v, R v, R² v, … as [terms, K, N], for [K, K, N] steps and [K, N] vectors."""
    series = np.empty((terms, *vectors.shape))
    series[0] = vectors
    for n in range(1, terms):
        np.einsum("ijn,jn->in", steps, series[n - 1], out=series[n])
    return series


def indicators(states: np.ndarray, size: int) -> np.ndarray:
    return (np.arange(size)[:, None] == states).astype(float)


def end_vectors(generators: np.ndarray, end: np.ndarray, dated: np.ndarray) -> np.ndarray:
    """What the last observation says of each state just before it, as [K, N].

    That is an indicator, or the rates into `end` where it is known to be entered just then.
    """
    rates_into_end = generators[:, end, np.arange(len(end))]
    return np.where(dated, rates_into_end, indicators(end, len(generators)))


def probabilities_and_slopes(
    generators: np.ndarray, gap: np.ndarray, start: np.ndarray, end: np.ndarray, dated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """exp(QΔ)[start, end] as [N], and its derivative by each rate as [K, K, N].

    Raising a rate lowers its row's diagonal. Where `dated`, the value is the density of
    absorption at Δ exactly, Σₖ exp(QΔ)[start, k] Q[k, end].
    """
    size, chains = len(generators), np.arange(len(gap))
    steps, clock = uniformise(generators)
    poisson = poisson_terms(clock * gap, size)
    forward = powers(steps.swapaxes(0, 1), indicators(start, size), len(poisson))
    # Horner's rule, so that backward[n] = Σ_{m ≥ n} Poisson(m) R^(m - n) · end vector.
    backward = poisson[:, None] * end_vectors(generators, end, dated)
    for n in range(len(poisson) - 2, -1, -1):
        backward[n] += np.einsum("ijn,jn->in", steps, backward[n + 1])
    slopes = np.einsum("tin,tjn->ijn", forward[:-1], backward[1:]) / clock
    slopes -= slopes[np.arange(size), np.arange(size)][:, None]
    if dated.any():
        before = np.einsum("tn,tin->in", poisson, forward)
        slopes[:, end[dated], chains[dated]] += before[:, dated]
    return backward[0, start, chains], slopes


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One index for each column of [options, N] weights, drawn in proportion to them."""
    running = weights.copy()
    for option in range(1, len(running)):  # several times faster than cumsum on this axis
        running[option] += running[option - 1]
    return (running[:-1] <= rng.random(running.shape[1]) * running[-1]).sum(0)


class Paths(NamedTuple):
    """Each path's state at time 0 and after each of its moves, sorted by path and time."""

    path: np.ndarray
    time: np.ndarray
    state: np.ndarray

    def at(self, time: float) -> np.ndarray:
        """The state of every path at `time`."""
        past = self.time <= time
        is_latest = np.append(np.diff(self.path[past]) > 0, True)
        return self.state[past][is_latest]


def simulate_paths(
    generators: ArrayLike, durations: ArrayLike, start: ArrayLike, rng: np.random.Generator
) -> Paths:
    """A path from each state of `start`, under [T, K, K] generators that hold one after another.

    One [K, K] generator with one duration is a homogeneous chain.
    """
    pieces = validated(generators)
    pieces = pieces.reshape(-1, *pieces.shape[-2:])
    ends = np.broadcast_to(checked_years(durations), len(pieces)).cumsum()
    steps, clocks = uniformise(np.moveaxis(pieces, 0, -1))
    state = np.array(start, dtype=int)
    events = [(np.arange(len(state)), np.zeros(len(state)), state.copy())]
    for piece, (begin, end) in enumerate(zip(np.append(0, ends[:-1]), ends, strict=True)):
        path, time = np.arange(len(state)), np.full(len(state), begin)
        while len(path):
            time = time + rng.exponential(1 / clocks[piece], len(path))
            path, time = path[time < end], time[time < end]
            following = choose(steps[state[path], :, piece].T, rng)
            moved = following != state[path]
            events.append((path[moved], time[moved], following[moved]))
            state[path] = following
    path, time, state = (np.concatenate(column) for column in zip(*events, strict=True))
    order = np.argsort(path, kind="stable")
    return Paths(path[order], time[order], state[order])
