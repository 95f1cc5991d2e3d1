"""Split R-hat and effective sample size of [chains, draws, ...] draws (Vehtari et al., 2021)."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Near 1 if the halves of all chains agree in location and in spread."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    ratios = [np.divide(*_variances(_normal_halves(values))) for values in (draws, folded)]
    return np.sqrt(np.maximum(*ratios))


def effective_sample_size(draws: np.ndarray) -> np.ndarray:
    """How many independent draws would locate the centre as well."""
    halves = _normal_halves(draws)
    chains, length = halves.shape[:2]
    total, within = _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / (length - 1)
    correlation = 1 - (within - covariance) / total
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum(0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _normal_halves(draws: np.ndarray) -> np.ndarray:
    """Each chain cut in two, with values replaced by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(halves.reshape(-1, *halves.shape[2:]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    within = halves.var(1, ddof=1).mean(0)
    return within * (1 - 1 / halves.shape[1]) + halves.mean(1).var(0, ddof=1), within
