"""A fitted challenger: its one-period probabilities and its chained curves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
import torch

from rollcast.challengers.arrears import summarise, updated
from rollcast.challengers.design import CHUNK, Builder, Design, Learner
from rollcast.challengers.origins import ORIGINS_NAME, OriginHazards
from rollcast.data.loans.panel import UNKNOWN, Panel
from rollcast.data.macro.series import Macro
from rollcast.errors import InputError
from rollcast.markov.discrete.chain import advance
from rollcast.markov.discrete.maturity import enforce_maturity, phase_of
from rollcast.outputs import write_json
from rollcast.states import StateSpace

FORMAT = 1
INDEX_FILE, ORIGINS_FILE = "challenger.json", "from_origins"
COHORT_SHARE = 1e-3  # mixed into each fitted row, so that no allowed move gets probability 0
CURVE_CHUNK = 8192
NEGLIGIBLE = 1e-10  # a state this unlikely moves by the cohort's row


# From the panel's rows at one month and a number of periods to [loans, periods + 1, states].
Forecast = Callable[[np.ndarray, int], np.ndarray]


class Classifier(NamedTuple):
    """The model of one starting state. Moves too rare to be `outcomes` keep the cohort's odds."""

    outcomes: list[int]
    learner: Learner


@dataclass(frozen=True)
class Challenger:
    """A cohort matrix, and for some starting states a classifier that adjusts its row."""

    name: str
    space: StateSpace
    step: int
    maturity_window: int
    base: np.ndarray  # [PHASES, from, to]
    design: Design | None
    classifiers: dict[int, Classifier]
    outlasting: float = 0.0  # see maturity_credibility
    from_origins: OriginHazards | None = None  # a second model, for curves only

    def probabilities(self, panel: Panel, macro: Macro | None, rows: np.ndarray) -> np.ndarray:
        """[rows, K]: the distribution of the state one period after each row."""
        self._check(panel, rows)
        state = panel.state[rows]
        result = self._cohort_rows(state, panel.numbers("remaining_term", rows, np.float32))
        if self.design and len(rows):
            builder = Builder(self.design, panel, macro, rows)
            for chunk in _chunks(len(rows), CHUNK):
                features = builder.matrix(rows[chunk])
                for start, classifier in self.classifiers.items():
                    chosen = np.flatnonzero(state[chunk] == start)
                    _adjust(result[chunk], chosen, classifier, features[chosen])
        return result

    def curves(
        self,
        panel: Panel,
        macro: Macro | None,
        origin_rows: np.ndarray,
        periods: int,
        aged: bool = False,
    ) -> np.ndarray:
        """[loans, periods + 1, K]: state distributions from each origin row, which is period 0.

        The arrears history stays as at the origin, which tends to understate long-run PD. `aged`
        gives each state the mean history of the paths that reach it, which tends to overstate it.
        """
        self._check(panel, origin_rows)
        result = np.zeros((len(origin_rows), periods + 1, len(self.space)))
        builder = None
        if self.design and len(origin_rows):
            reach = max(periods - 1, 0) * self.step
            builder = Builder(self.design, panel, macro, origin_rows, reach)
        for chunk in _chunks(len(origin_rows), CURVE_CHUNK):
            self._chain(panel, builder, origin_rows[chunk], result[chunk], aged)
        return result

    def forecasts(self, panel: Panel, macro: Macro | None) -> dict[str, Forecast]:
        """Each way in which it gives curves, by name."""

        def unchained(rows: np.ndarray, periods: int) -> np.ndarray:
            assert self.design and self.from_origins
            builder = Builder(self.design, panel, macro, rows, max(periods - 1, 0) * self.step)
            return self.from_origins.curves(builder, rows, periods, self.outlasting)

        found: dict[str, Forecast] = {self.name: partial(self.curves, panel, macro)}
        return found | {ORIGINS_NAME: unchained} if self.from_origins else found

    def save(self, folder: Path) -> None:
        """Write JSON, with a safetensors or LightGBM text file for each classifier."""
        folder.mkdir(parents=True, exist_ok=True)
        index = {
            "format": FORMAT,
            "name": self.name,
            "space": asdict(self.space),
            "step": self.step,
            "maturity_window": self.maturity_window,
            "base": self.base,
            "design": self.design and asdict(self.design),
            "outcomes": {start: fitted.outcomes for start, fitted in self.classifiers.items()},
            "outlasting": self.outlasting,
            "exit_rates": self.from_origins and self.from_origins.rates,
        }
        write_json(folder / INDEX_FILE, index)
        if self.from_origins:
            self.from_origins.learner.save(folder / ORIGINS_FILE)
        for start, classifier in self.classifiers.items():
            classifier.learner.save(folder / f"from_{start}")

    def _check(self, panel: Panel, rows: np.ndarray) -> None:
        if (panel.space.names, panel.calendar.step) != (self.space.names, self.step):
            raise InputError(
                f"{panel.source} has other states or another period length than the {self.name} "
                f"challenger was fitted on ({', '.join(self.space.names)}; {self.step} months). "
                "Read it with the settings of the training data."
            )
        if (panel.state[rows] == UNKNOWN).any():
            raise InputError(f"{panel.source}: a forecast cannot start from an unknown state.")

    def _cohort_rows(self, state: np.ndarray, remaining: np.ndarray) -> np.ndarray:
        phase = phase_of(torch.from_numpy(remaining), self.maturity_window, self.step)
        return self.base[phase.numpy(), state]

    def _chain(
        self,
        panel: Panel,
        builder: Builder | None,
        rows: np.ndarray,
        result: np.ndarray,
        aged: bool,
    ) -> None:
        """Fill `result` by matrix products over nodes, laid out [nodes, loans].

        There is a node for each transient state. An aged history also uses a last one for never
        having moved, without which a cured loan would pass for one that was never late.

        `state` is each node's state, `mass` its probability, and `past` its [SUMMARIES] of arrears.
        `matrices` are [nodes, loans, K], and `result` is [loans, periods + 1, K].
        """
        live, each = len(self.space.transient), np.arange(len(rows))
        result[each, 0, panel.state[rows]] = 1
        origin = np.minimum(panel.state[rows], live - 1)
        state = np.vstack([np.arange(live, dtype=np.int8)[:, None].repeat(len(rows), 1), origin])
        mass = np.zeros(state.shape)
        mass[-1 if aged else origin, each] = panel.state[rows] < live
        term = panel.numbers("remaining_term", rows, np.float32)
        window, step = self.maturity_window, self.step
        if builder:
            origins = builder.origins(rows)
            past = summarise(panel, rows)[:, None].repeat(live + 1, axis=1)
        for period in range(result.shape[1] - 1):
            remaining = term - period * step
            matrices = self._cohort_rows(state, remaining)
            if builder:
                rolled = builder.rolled(origins, period * step)
                for start, classifier in self.classifiers.items():
                    node, loan = np.nonzero((state == start) & (mass > NEGLIGIBLE))
                    features = np.hstack([past[:, node, loan].T, rolled[loan]])
                    _adjust(matrices, (node, loan), classifier, features)
            by_loan = torch.from_numpy(matrices).transpose(0, 1)
            left, starts = torch.from_numpy(remaining), torch.from_numpy(state.T).long()
            enforce_maturity(by_loan, left, self.space, window, step, starts, self.outlasting)
            after = result[:, period + 1]
            after[:, live:] = result[:, period, live:]
            advance(torch.from_numpy(mass.T), by_loan, torch.from_numpy(after))
            unmoved = mass[-1] * matrices[-1, each, origin]
            if builder and aged:
                matrices[-1, each, origin] = 0
                past = _aged(past, state, mass[..., None] * matrices)
            mass[:-1], mass[-1] = after[:, :live].T, unmoved
            mass[origin, each] -= unmoved


def _aged(past: np.ndarray, state: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """Each node's mean summaries after the [nodes, loans, to] flows between them."""
    aged = np.empty_like(past)
    for end in range(len(state) - 1):
        shares = flows[..., end] / np.maximum(flows[..., end].sum(0), 1e-300)
        aged[:, end] = np.einsum("snl,nl->sl", updated(past, state, end), shares.astype(np.float32))
    aged[:, -1] = updated(past[:, -1], state[-1], state[-1])
    return aged


def _adjust(
    rows: np.ndarray, chosen: np.ndarray | tuple, classifier: Classifier, features: np.ndarray
) -> None:
    """Replace the cohort's `rows[chosen]`, in place, by the classifier's."""
    if not len(features):
        return
    adjusted = rows[chosen]
    cohort = adjusted[:, classifier.outcomes]
    fitted = scipy.special.softmax(np.log(cohort) + classifier.learner.scores(features), axis=1)
    fitted *= cohort.sum(1, keepdims=True)
    adjusted[:, classifier.outcomes] = fitted + COHORT_SHARE * (cohort - fitted)
    rows[chosen] = adjusted


def _chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))
