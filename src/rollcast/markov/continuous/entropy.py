"""The least change to a prior generator that brings its probabilities near to targets."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import kl_div

from rollcast.errors import InputError
from rollcast.markov.continuous.generators import from_moves
from rollcast.markov.continuous.models import mix
from rollcast.markov.continuous.uniformisation import probabilities_and_slopes

RARE = 1e-4  # added to each variance, so that a target of 0 does not get infinite weight


class Targets(NamedTuple):
    """exp(Q(x) years)[start, end] should be near `value`. Each field has one entry per target."""

    start: np.ndarray
    end: np.ndarray
    years: np.ndarray
    weights: np.ndarray  # [N, components], which stands for x
    value: np.ndarray
    evidence: np.ndarray  # loans behind the target, per loan-year behind the prior


@dataclass
class Entropy:
    """`trust` is the weight of given targets against the prior: at 1 they count about alike.

    `smoothness` penalises changing a rate by different factors in different economies.
    """

    trust: float = 100.0  # the weight of the targets against the starting rates
    smoothness: float = 1.0  # the penalty on changing a rate differently in different economies

    def __post_init__(self) -> None:
        if not (0 < self.trust < np.inf and 0 <= self.smoothness < np.inf):
            raise InputError("entropy.trust must be above 0, and entropy.smoothness 0 or more.")


class Calibration(NamedTuple):
    components: np.ndarray
    before: np.ndarray  # the prior's value for each target
    after: np.ndarray
    divergence: float  # Σ q log(q / q⁰) - q + q⁰, averaged over the components
    converged: bool


def match_targets(prior: np.ndarray, targets: Targets, smoothness: float) -> Calibration:
    """Tilt [V, K, K] components to q = q⁰ exp(δ), so a rate of 0 stays 0. δ minimises

        mean_v Σ (q log(q / q⁰) - q + q⁰)  +  ½ Σ evidence (P - target)² / (p (1 - p))
                                           +  ½ smoothness · mean_v Σ q̄⁰ (δ_v - δ̄)²

    where p is the mean of the target and the prior's value, and a bar averages over components.
    """
    allowed = prior.max(0) > 0
    base = prior[:, allowed]
    before = _implied(base, allowed, targets)[0]
    if not allowed.any():
        return Calibration(prior, before, before, 0.0, True)
    middle = (before + targets.value) / 2
    precision = np.sqrt(targets.evidence / (middle * (1 - middle) + RARE))
    centring = np.eye(len(base)) - 1 / len(base)
    roughness = np.kron(centring, np.diag(np.sqrt(smoothness * base.mean(0) / len(base))))
    stiffness = np.sqrt(base.ravel() / len(base))

    @lru_cache(maxsize=1)
    def system(key: bytes) -> tuple[np.ndarray, np.ndarray]:
        tilt = np.frombuffer(key)
        rates = base * np.exp(tilt).reshape(base.shape)
        values, slopes = _implied(rates, allowed, targets)
        root, root_slope = _signed_root(tilt)
        residuals = [precision * (values - targets.value), stiffness * root, roughness @ tilt]
        misfit = precision[:, None] * slopes * rates.ravel()
        jacobian = np.vstack([misfit, np.diag(stiffness * root_slope), roughness])
        return np.concatenate(residuals), jacobian

    # The bound lets a tiny rate grow to 1 a year, and keeps trial steps from absurd rates.
    highest = np.log(np.maximum(1 / base.ravel().clip(min=1e-30), 100))
    found = least_squares(
        lambda tilt: system(tilt.tobytes())[0],
        np.zeros(base.size),
        jac=lambda tilt: system(tilt.tobytes())[1],
        bounds=(-30, highest),
        ftol=1e-10,
        gtol=1e-10,
        max_nfev=1000,
    )
    rates = base * np.exp(found.x).reshape(base.shape)
    divergence = float(kl_div(rates, base).sum() / len(base))
    after = _implied(rates, allowed, targets)[0]
    return Calibration(from_moves(rates, allowed), before, after, divergence, found.success)


def _implied(
    rates: np.ndarray, allowed: np.ndarray, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """The targets' probabilities, and their derivatives by the flattened rates."""
    generators = mix(targets.weights, from_moves(rates, allowed))
    undated = np.zeros(len(targets.start), dtype=bool)
    values, slopes = probabilities_and_slopes(
        generators, targets.years, targets.start, targets.end, undated
    )
    by_component = np.einsum("nv,an->nva", targets.weights, slopes[allowed])
    return values, by_component.reshape(len(values), -1)


def _signed_root(tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r with r² / 2 = δ exp(δ) - exp(δ) + 1, and dr/dδ: the divergence as a sum of squares."""
    growth = np.exp(tilt)
    small = np.abs(tilt) < 1e-4  # the closed form cancels here
    safe = np.where(small, 1, tilt)
    ratio = np.sqrt(2 * (safe * np.exp(safe) - np.expm1(safe))) / np.abs(safe)
    ratio = np.where(small, 1 + tilt / 3, ratio)
    return tilt * ratio, growth / ratio
