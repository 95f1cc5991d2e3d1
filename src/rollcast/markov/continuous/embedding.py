"""From a transition matrix to a generator: the logarithm, why it may fail, and its repairs."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import logm
from scipy.optimize import least_squares

from rollcast.markov.continuous import generators
from rollcast.markov.continuous.generators import from_moves, with_diagonal
from rollcast.markov.continuous.mle import FASTEST
from rollcast.markov.continuous.uniformisation import probabilities_and_slopes

REPAIRS = ("diagonal", "weighted", "nearest", "best_fit")
ROUNDING = 1e-10


class Repair(NamedTuple):
    generator: np.ndarray
    error: float  # the Frobenius norm of exp(Qt) - P
    largest_error: float  # in any one probability


class Embedding(NamedTuple):
    """`embeddable` is None if the principal logarithm fails but another branch might not."""

    logarithm: np.ndarray | None  # log(P) / t, if it is real
    embeddable: bool | None
    causes: list[str]
    repairs: dict[str, Repair]  # only best_fit, without a real logarithm


def embed(matrix: np.ndarray, allowed: np.ndarray, years: float, names: Sequence[str]) -> Embedding:
    """Diagnose and repair a stochastic [K, K] matrix that spans `years`."""
    eigenvalues = np.linalg.eigvals(matrix)
    on_cut = (np.abs(eigenvalues.imag) < ROUNDING) & (eigenvalues.real < ROUNDING)
    causes = _obstacles(matrix, names)
    # Above 1/2, or with distinct positive eigenvalues, no other logarithm can be a generator.
    decided = bool(causes) or np.linalg.det(matrix) > 0.5
    decided |= not on_cut.any() and np.diff(np.sort(eigenvalues.real)).min() > ROUNDING
    log, candidates = None, {}
    if on_cut.any():
        value = eigenvalues.real[on_cut].min().round(10) + 0
        causes.append(f"the eigenvalue {value:.3g} leaves it without a real principal logarithm")
    else:
        with warnings.catch_warnings(action="ignore"):  # each repair reports its own error
            log = logm(matrix).real
        causes += _faults_of_logarithm(log / years, allowed, names)
        candidates = {
            "diagonal": diagonal_adjustment(log, allowed),
            "weighted": weighted_adjustment(log, allowed),
            "nearest": nearest_generator(log, allowed),
        }
    candidates["best_fit"] = best_fit(matrix, allowed, candidates.get("nearest", matrix))
    repairs = {}
    for name, generator in candidates.items():
        miss = generators.transition_matrix(generator) - matrix
        repairs[name] = Repair(generator / years, float(np.linalg.norm(miss)), np.abs(miss).max())
    embeddable = None if causes and not decided else not causes
    return Embedding(None if log is None else log / years, embeddable, causes, repairs)


def _obstacles(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """The conditions of Israel, Rosenthal and Wei (2001), each of which rules out any generator."""
    causes = []
    sign, log_determinant = np.linalg.slogdet(matrix)
    determinant, diagonal = sign * np.exp(log_determinant), matrix.diagonal().prod()
    if sign <= 0 or np.linalg.matrix_rank(matrix) < len(matrix):
        causes.append(f"its determinant is {determinant:.3g}, and that of exp(Qt) is above 0")
    elif determinant > diagonal * (1 + ROUNDING):
        causes.append(
            f"its determinant {determinant:.3g} exceeds the product of its diagonal, {diagonal:.3g}"
        )
    if len(gaps := np.argwhere(generators.reachable(matrix > 0) & (matrix == 0))):
        start, end = gaps[-1] if gaps[0][0] == gaps[0][1] else gaps[0]
        causes.append(
            f"{names[start]} → {names[end]} has probability 0 although it can happen in several "
            f"steps (zeros of this kind: {len(gaps)})"
        )
    return causes


def _faults_of_logarithm(log: np.ndarray, allowed: np.ndarray, names: Sequence[str]) -> list[str]:
    between = np.where(np.eye(len(log), dtype=bool), 0, log)
    faults = []
    for kind, sizes in (("negative", -between), ("forbidden", between * ~allowed)):
        if count := (sizes > ROUNDING).sum():
            start, end = np.unravel_index(sizes.argmax(), sizes.shape)
            faults.append(
                f"its logarithm has {kind} rates ({count}), the largest being "
                f"{names[start]} → {names[end]} at {log[start, end]:.3g} a year"
            )
    return faults


def diagonal_adjustment(log: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Set negative rates to 0, and let the diagonal take up the difference."""
    return with_diagonal(log.clip(min=0) * allowed)


def weighted_adjustment(log: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Set negative rates to 0, and take the difference from the row's other rates pro rata."""
    kept = log.clip(min=0) * allowed
    exits = (-log.diagonal()).clip(min=0)
    return with_diagonal(kept * (exits / kept.sum(1).clip(min=1e-300))[:, None])


def nearest_generator(log: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The generator nearest to the logarithm in the Frobenius norm.

    Each row is lowered by the one shift at which it sums to 0 once its rates are cut off at 0.
    """
    generator = np.zeros_like(log)
    for state, (row, is_allowed) in enumerate(zip(log, allowed, strict=True)):
        totals = np.cumsum([row[state], *np.sort(row[is_allowed])[::-1]])
        shift = (totals / np.arange(1, len(totals) + 1)).max()
        generator[state] = (row - shift).clip(min=0) * is_allowed
    return with_diagonal(generator)


def best_fit(matrix: np.ndarray, allowed: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The generator near `guess` whose exponential is nearest to the matrix."""
    start, end = np.indices(matrix.shape).reshape(2, -1)
    ones = np.ones(matrix.size)

    def implied(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        copies = from_moves(rates, allowed)[..., None] * ones
        return probabilities_and_slopes(copies, ones, start, end, ones == 0)

    found = least_squares(
        lambda rates: implied(rates)[0] - matrix.ravel(),
        guess[allowed].clip(max=FASTEST),
        jac=lambda rates: implied(rates)[1][allowed].T,
        bounds=(0, FASTEST),
        method="dogbox",
        gtol=1e-12,
        max_nfev=200,
    )
    return from_moves(found.x, allowed)
