"""Exact simulation of a chain by uniformisation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rollcast.markov.continuous.generators import checked_years, validated
from rollcast.markov.continuous.uniformisation import choose, uniformise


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
