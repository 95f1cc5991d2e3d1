"""The regression of a short series, against closed forms and simulated truth."""

import numpy as np
import pytest

from rollcast.training import regression
from rollcast.training.regression import Normal, fit_series

MONTHS = np.arange(120)
WAVE = np.sin(MONTHS / 9)[:, None]
PRIOR = Normal(np.array([0.5]), np.array([[0.09]]))


def test_one_point_of_the_grid_is_gaussian_conditioning(monkeypatch):
    for name, value in ("EFFECT_SIZES", 0.2), ("HALF_LIVES", 12), ("SHOCK_SIZES", 0.05):
        monkeypatch.setattr(regression, name, [value])
    random = np.random.default_rng(0)
    y, noise = 0.8 * WAVE[:, 0] + random.normal(0, 0.2, 120), random.uniform(0.01, 0.1, 120)
    of_effects = 0.04 * 0.5 ** (np.abs(MONTHS[:, None] - MONTHS) / 12)
    total = 0.09 * WAVE @ WAVE.T + of_effects + np.diag(noise + 0.0025)
    surprise = np.linalg.solve(total, y - 0.5 * WAVE[:, 0])
    fit = fit_series(MONTHS, y, noise, WAVE, PRIOR)
    np.testing.assert_allclose(fit.coefficients.mean, 0.5 + 0.09 * WAVE.T @ surprise)
    narrowed = 0.09 - 0.09**2 * WAVE.T @ np.linalg.solve(total, WAVE)
    np.testing.assert_allclose(fit.coefficients.covariance, narrowed)
    np.testing.assert_allclose(fit.effects, of_effects @ surprise, atol=1e-10)


@pytest.mark.parametrize(
    ("swing", "truth", "expected"), [(0.001, 0, 0.5), (1, 0.2, 0.2), (1, -1, 0)]
)
def test_the_prior_rules_without_evidence_and_yields_to_it(swing, truth, expected):
    x = swing * WAVE
    y = truth * x[:, 0] + np.random.default_rng(0).normal(0, 0.03, 120)
    fit = fit_series(MONTHS, y, np.full(120, 0.03**2), x, PRIOR)
    assert fit.coefficients.mean[0] == pytest.approx(expected, abs=0.03)
