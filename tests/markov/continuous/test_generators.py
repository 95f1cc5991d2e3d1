import numpy as np
import pytest
from ctmc_samples import ALLOWED, BASE, NAMES, SLOPE
from scipy.linalg import expm, logm
from scipy.optimize import minimize

from rollcast.errors import InputError
from rollcast.markov.continuous import generators
from rollcast.markov.continuous.embedding import embed, nearest_generator
from rollcast.markov.continuous.models import Linear, Regimes, balanced
from rollcast.markov.continuous.uniformisation import simulate_paths

EVERY_MOVE = ~np.eye(3, dtype=bool)


def test_one_rate_gives_an_exponential_pd():
    curves = generators.transition_matrix([[-0.2, 0.2], [0, 0]], [0, 1, 30])[..., -1]
    np.testing.assert_allclose(curves[:, 0], 1 - np.exp(-0.2 * np.array([0, 1, 30])))


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.1, -0.1], [0, 0]], "A → D is -0.1"),
        ([[-0.1, 0.2], [0, 0]], "row of A sums to 0.1"),
        ([[np.nan, 0], [0, 0]], "blank"),
        ([[0, 0]], "not square"),
    ],
)
def test_validation_names_the_fault(matrix, cause):
    with pytest.raises(InputError, match=cause):
        generators.validated(matrix, ["A", "D"])


def test_a_path_multiplies_its_pieces_in_order():
    bad, good = BASE + SLOPE, BASE - SLOPE
    found = generators.path_matrices([bad, bad, good], [0.5, 0.5, 2], [2.5, 0, 0.75])
    expected = [expm(bad) @ expm(1.5 * good), np.eye(3), expm(0.75 * bad)]
    np.testing.assert_allclose(found, expected, atol=1e-14)
    with pytest.raises(InputError, match="covers 3 years, not 4"):
        generators.path_matrices([bad, good], [1, 2], [4])


def test_simulated_paths_follow_the_product():
    path = [BASE + SLOPE, BASE - SLOPE]
    paths = simulate_paths(path, [1, 2], np.zeros(40_000), np.random.default_rng(0))
    for time, matrix in [(0.4, expm(0.4 * path[0])), (3, expm(path[0]) @ expm(2 * path[1]))]:
        np.testing.assert_allclose(np.bincount(paths.at(time)) / 40_000, matrix[0], atol=0.008)
    assert (np.diff(paths.state)[np.diff(paths.path) == 0] != 0).all()


def test_the_linear_model_is_linear_and_valid_in_its_whole_range():
    rng, model = np.random.default_rng(0), Linear(("u", "g"), (3, -8), (11, 5))
    rates = rng.random((4, 4)) * (rng.random((4, 4)) < 0.5)
    components = generators.from_moves(rates, ALLOWED)
    x = np.vstack([[[3, -8], [3, 5], [11, -8], [11, 5]], rng.uniform((3, -8), (11, 5), (50, 2))])
    mixed = np.tensordot(model.weights(x), components, 1)
    intercept, *slopes = np.tensordot(model.coefficients, components, 1)
    np.testing.assert_allclose(mixed, intercept + np.tensordot(x, slopes, 1), atol=1e-14)
    assert generators.fault(mixed) is None
    assert np.array(slopes)[:, ALLOWED].min() < 0 < np.array(slopes)[:, ALLOWED].max()
    np.testing.assert_allclose(model.weights(x) @ balanced(model, rates), mixed[:, ALLOWED])
    np.testing.assert_allclose(model.values(model.weights(x)), x)


def test_an_economy_that_the_model_does_not_cover_is_refused():
    with pytest.raises(InputError, match=r"u=12.5 is outside 3 to 11.*ranges=\{u:\[3,13\]\}"):
        Linear(("u",), (3,), (11,)).weights([12.5])
    with pytest.raises(InputError, match="cycle=slump is not a regime"):
        Regimes(("cycle",), ("boom", "bust")).weights(["slump"])


def test_an_embeddable_matrix_gives_back_its_generator():
    found = embed(expm(2 * BASE), ALLOWED, 2, NAMES)
    assert found.embeddable and not found.causes
    for repair in found.repairs.values():
        np.testing.assert_allclose(repair.generator, BASE, atol=1e-9)
        assert repair.error < 1e-9


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0, 1]], "A → D has probability 0"),
        ([[0.899, 0.1, 0.001], [0.1, 0.8, 0.1], [0, 0, 1]], "negative rates (1)"),
        ([[0.2, 0.7, 0.1], [0.7, 0.2, 0.1], [0, 0, 1]], "determinant is -0.45"),
        ([[0.4, 0.4, 0.2], [0.4, 0.4, 0.2], [0, 0, 1]], "without a real principal logarithm"),
        ([[0.2, 0.7, 0.1], [0.1, 0.2, 0.7], [0.7, 0.1, 0.2]], "exceeds the product"),
    ],
)
def test_the_diagnosis_names_the_cause_and_every_repair_is_valid(matrix, cause):
    found = embed(np.array(matrix), EVERY_MOVE, 1, NAMES)
    assert found.embeddable is False
    assert any(cause in text for text in found.causes)
    for repair in found.repairs.values():
        assert generators.fault(repair.generator) is None
        assert repair.error == pytest.approx(np.linalg.norm(expm(repair.generator) - matrix))
        assert found.repairs["best_fit"].error <= repair.error + 1e-12


def test_the_adjustments_are_those_of_their_definitions():
    matrix = np.array([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0, 1]])
    log, repairs = logm(matrix), embed(matrix, ALLOWED, 1, NAMES).repairs
    np.testing.assert_allclose(repairs["diagonal"].generator[0], [-log[0, 1], log[0, 1], 0])
    np.testing.assert_allclose(repairs["weighted"].generator[0], [log[0, 0], -log[0, 0], 0])


def test_the_nearest_generator_is_the_constrained_minimum():
    allowed = ~np.eye(5, dtype=bool)
    allowed[0, 3] = False
    log = generators.with_diagonal(np.random.default_rng(1).normal(0.05, 0.1, (5, 5)))
    best = minimize(
        lambda rates: ((generators.from_moves(rates, allowed) - log) ** 2).sum(),
        np.zeros(19),
        bounds=[(0, None)] * 19,
        tol=1e-14,
    )
    np.testing.assert_allclose(nearest_generator(log, allowed)[allowed], best.x, atol=1e-6)
