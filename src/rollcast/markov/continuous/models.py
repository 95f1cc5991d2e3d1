"""How rates depend on the economy.

Each model writes Q(x) = Σ_v w_v(x) G_v, a mix of generators G_v (its components) with weights
that are at least 0 and sum to 1. So Q(x) is valid whenever the components are, and one
likelihood, one sampler and one entropy step serve all three models.

`weights` turns [N, covariates] values into [N, components]. `coefficients` is the
[terms, components] matrix that turns components into the terms that users read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rollcast.errors import InputError, typed


@dataclass(frozen=True)
class Homogeneous:
    """One generator at all times."""

    covariates: tuple[str, ...] = ()
    terms = ("rate",)
    coefficients = np.eye(1)

    def weights(self, x: ArrayLike) -> np.ndarray:
        return np.ones((len(np.asarray(x)), 1))


@dataclass(frozen=True)
class Regimes:
    """One generator for each label of a single covariate."""

    covariates: tuple[str]
    terms: tuple[str, ...]

    def weights(self, x: ArrayLike) -> np.ndarray:
        labels = regime_labels(x)
        matches = labels[:, None] == np.array(self.terms)
        if not (known := matches.any(1)).all():
            raise InputError(
                f"{self.covariates[0]}={labels[~known][0]} is not a regime of this model. "
                f"Use one of {', '.join(self.terms)}."
            )
        return matches.astype(float)

    @property
    def coefficients(self) -> np.ndarray:
        return np.eye(len(self.terms))


def regime_labels(x: ArrayLike) -> np.ndarray:
    """Values as text, in which the numbers 1 and 1.0 are one regime."""
    return np.array([str(value).removesuffix(".0") for value in np.ravel(np.asarray(x))])


@dataclass(frozen=True)
class Linear:
    """Q(x) = Q₀ + Σ x_m Q_m, a valid generator wherever low ≤ x ≤ high.

    Scale each x_m to u_m in [0, 1]. A linear rate is at least 0 on the whole box exactly when it
    is Σ a_m (1 - u_m) + b_m u_m with all a, b ≥ 0. So each covariate has two components, slopes
    take either sign, and no valid model is left out.
    """

    covariates: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    def __post_init__(self) -> None:
        for name, low, high in zip(self.covariates, self.low, self.high, strict=True):
            if not (np.isfinite([low, high]).all() and low < high):
                raise InputError(
                    f"The range of {name} is {low:g} to {high:g}, so no slope can be fitted. "
                    "Use a covariate that varies, and give a range as [low,high]."
                )

    @property
    def terms(self) -> tuple[str, ...]:
        return ("intercept", *self.covariates)

    def weights(self, x: ArrayLike) -> np.ndarray:
        try:
            values = np.asarray(x, dtype=float).reshape(-1, len(self.covariates))
        except (TypeError, ValueError):
            raise InputError(f"Give one number for each of {', '.join(self.covariates)}.") from None
        scaled = (values - self.low) / np.subtract(self.high, self.low)
        if (outside := ~(np.abs(scaled - 0.5) <= 0.5 + 1e-9)).any():
            row, m = np.argwhere(outside)[0]
            name, low, high = self.covariates[m], self.low[m], self.high[m]
            wider = np.append(values[:, m], [low, high])
            ranges = {name: [int(np.floor(np.nanmin(wider))), int(np.ceil(np.nanmax(wider)))]}
            raise InputError(
                f"{name}={values[row, m]:g} is outside {low:g} to {high:g}, the range in which "
                "the linear model's rates are sure to be valid. Fit with a wider one, such as "
                f"{typed('ranges', ranges)}."
            )
        scaled = scaled.clip(0, 1)
        return np.stack([1 - scaled, scaled], axis=-1).reshape(len(values), -1) / len(self.low)

    def values(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `weights`."""
        return self.low + weights[..., 1::2] * len(self.low) * np.subtract(self.high, self.low)

    @property
    def coefficients(self) -> np.ndarray:
        count = len(self.covariates)
        slopes = np.kron(np.diag(1 / np.subtract(self.high, self.low)), [-1, 1])
        intercept = np.tile([1.0, 0.0], count) - np.array(self.low) @ slopes
        return np.vstack([intercept, slopes]) / count


Model = Homogeneous | Regimes | Linear


def balanced(model: Model, rates: np.ndarray) -> np.ndarray:
    """The one set of [components, moves] rates with this Q(x) that treats all covariates alike.

    With several covariates, a rate's lowest value can be shared among their pairs in any way.
    """
    if not isinstance(model, Linear):
        return rates
    pairs = rates.reshape(len(model.covariates), 2, -1)
    floors = pairs.min(1, keepdims=True)
    return (pairs - floors + floors.mean(0)).reshape(rates.shape)


def mix(weights: np.ndarray, components: np.ndarray) -> np.ndarray:
    """Q(x) as [K, K, N], for [N, V] weights and [V, K, K] components."""
    flat = components.reshape(len(components), -1)
    return (flat.T @ weights.T).reshape(*components.shape[1:], -1)
