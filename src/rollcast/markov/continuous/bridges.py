"""Paths between observed states, drawn exactly by uniformisation (Hobolth and Stone, 2009)."""

import numpy as np

from rollcast.markov.continuous import uniformisation
from rollcast.markov.continuous.intervals import Intervals
from rollcast.markov.continuous.models import mix


class Bridges:
    """Draws what happened inside each interval, summed over the intervals of each economy.

    An economy is a distinct row of the weights. A goal is a pair of economy and end state.
    Intervals that share a goal share the powers of R, and those in which nothing can have
    happened are never simulated.
    """

    def __init__(self, data: Intervals) -> None:
        self.data, self.size = data, len(data.allowed)
        self.economies, self.economy = np.unique(data.weights, axis=0, return_inverse=True)
        economy_and_end = self.economy * self.size + data.end
        _, firsts, self.goal = np.unique(economy_and_end, return_index=True, return_inverse=True)
        self.goals = data.take(firsts)
        self.dated, self.goal_dated = data.dated, self.goals.dated
        self.count = data.count.astype(int)

    def draw(self, components: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Moves as [economies, K, K] and years spent as [economies, K]."""
        data, size = self.data, self.size
        if data.exact == "all":
            place = self.economy * size + data.start
            return self._totals([place * size + data.end], [place], [data.gap * data.count])
        generators = mix(self.goals.weights, components)
        steps, clock = uniformisation.uniformise(generators)
        poisson = uniformisation.poisson_terms(clock[self.goal] * data.gap, size)
        ends = uniformisation.end_vectors(generators, self.goals.end, self.goal_dated)
        # [ticks, K, goals]: the chance of each goal.
        ahead = uniformisation.powers(steps, ends, len(poisson))
        odds = (poisson * ahead[:, data.start, self.goal]).T
        by_ticks = rng.multinomial(self.count, odds / odds.sum(1, keepdims=True))
        # To end where it began within one tick of the clock, a path cannot have moved.
        unmoved = by_ticks[:, :2] * (data.start == data.end)[:, None]
        by_ticks[:, :2] -= unmoved
        moves, places, years = self._walk(by_ticks, steps, ahead, rng)
        places.append(self.economy * size + data.start)
        return self._totals(moves, places, [*years, unmoved.sum(1) * data.gap])

    def _walk(
        self, by_ticks: np.ndarray, steps: np.ndarray, ahead: np.ndarray, rng: np.random.Generator
    ) -> tuple[list[np.ndarray], ...]:
        """Step all paths towards their ends. Sorted by ticks, the unfinished ones are a slice."""
        data, size = self.data, self.size
        ticks, row = np.nonzero(by_ticks.T)
        repeats = by_ticks[row, ticks]
        ticks, row = ticks.repeat(repeats), row.repeat(repeats)
        state, left, goal = data.start[row], data.gap[row], self.goal[row]
        base = self.economy[row] * size
        steps_to = steps.swapaxes(0, 1).reshape(size, -1)
        ahead_of = ahead.swapaxes(0, 1).reshape(size, -1)
        moves, places, years = [], [], []
        for remaining in range(ticks.max(initial=0), 0, -1):
            active = slice(np.searchsorted(ticks, remaining), None)
            odds = steps_to.take(state[active] * len(self.goals) + goal[active], axis=1)
            odds *= ahead_of.take((remaining - 1) * len(self.goals) + goal[active], axis=1)
            following = uniformisation.choose(odds, rng)
            # The first of n uniform times in the time that is left.
            wait = left[active] * (1 - rng.random(len(following)) ** (1 / remaining))
            places.append(base[active] + state[active])
            moves.append(places[-1] * size + following)
            years.append(wait)
            left[active] -= wait
            state[active] = following
        moves.append(((base + state) * size + data.end[row])[self.dated[row]])
        return moves, [*places, base + state], [*years, left]

    def _totals(
        self, moves: list[np.ndarray], places: list[np.ndarray], years: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        size, slots = self.size, len(self.economies) * self.size
        repeats = self.count if self.data.exact == "all" else None  # else each path is drawn
        jumps = np.bincount(np.concatenate(moves), repeats, slots * size)
        spent = np.bincount(np.concatenate(places), np.concatenate(years), slots)
        jumps = jumps.astype(int, copy=False).reshape(-1, size, size)
        return jumps * self.data.allowed, spent.reshape(-1, size)
