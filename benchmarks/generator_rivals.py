"""The methods that both generator studies compare, behind one interface."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import logm

from rollcast.classical.continuous.chain import Chain
from rollcast.classical.continuous.fit import fit_chain
from rollcast.classical.continuous.result import GeneratorFit
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.diagnostics import collecting
from rollcast.markov.continuous.generators import fault, transition_matrix
from rollcast.states import StateSpace


class Rival(NamedTuple):
    """`generators` and `steps` turn a table of economies into one matrix for each row."""

    generators: Callable[[pd.DataFrame], np.ndarray]
    steps: Callable[[pd.DataFrame], np.ndarray]
    chain: Chain | None = None

    def is_valid(self, economies: pd.DataFrame) -> bool:
        return fault(self.generators(economies)) is None


def count_moves(history: pd.DataFrame, space: StateSpace) -> np.ndarray:
    """Moves between neighbouring rows of a history that is sorted by loan and time."""
    state = pd.Index(space.names).get_indexer(history["state"])
    same = (history["loan_id"] == history["loan_id"].shift(-1)).to_numpy()[:-1]
    same = same & (state[:-1] >= 0) & (state[1:] >= 0)
    counts = np.zeros((len(space), len(space)))
    np.add.at(counts, (state[:-1][same], state[1:][same]), 1)
    return counts


def frequency_rival(history: pd.DataFrame, space: StateSpace, step: float) -> Rival:
    counts = count_moves(history, space)
    counts += np.diag(~counts.any(1))
    matrix = counts / counts.sum(1, keepdims=True)
    log = logm(matrix).real / step
    return Rival(*(lambda x, m=m: np.tile(m, (len(x), 1, 1)) for m in (log, matrix)))


def chain_rival(chain: Chain, step: float) -> Rival:
    def generators(economies: pd.DataFrame) -> np.ndarray:
        return np.tensordot(
            chain.weights(economies[[*chain.model.covariates]]), chain.components, 1
        )

    return Rival(generators, lambda x: transition_matrix(generators(x), step), chain)


def fit_rivals(
    history: pd.DataFrame, space: StateSpace, step: float, regime: str, linear: GeneratorSettings
) -> tuple[dict[str, Rival], list[str]]:
    """Every method fitted to rows `step` years apart, and the pipeline's warnings."""

    def fit(settings: GeneratorSettings) -> GeneratorFit:
        with collecting():
            return fit_chain(replace(settings, allowed=space), history)

    with warnings.catch_warnings(action="ignore"):
        pipeline = fit(replace(linear, method="pipeline"))
        chains = {
            "homogeneous": fit(GeneratorSettings()).chain,
            "regime": fit(GeneratorSettings(regime=regime)).chain,
            "linear MLE": pipeline.stages["mle"],
            "linear Bayes": pipeline.stages["bayes"],
            "pipeline": pipeline.chain,
        }
        rivals = {"frequency + log": frequency_rival(history, space, step)}
    return rivals | {name: chain_rival(c, step) for name, c in chains.items()}, pipeline.warnings


def markdown(table: pd.DataFrame) -> str:
    cells = table.map(lambda value: "" if pd.isna(value) else f"{value:.5g}").reset_index()
    rows = [cells.columns, ["---"] * cells.shape[1], *cells.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows) + "\n"
