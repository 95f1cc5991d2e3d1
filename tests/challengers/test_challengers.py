import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from aged_history import aged_curves
from safetensors import SafetensorError
from scipy.special import softmax

from rollcast.challengers import boosting
from rollcast.challengers.arrears import summarise
from rollcast.challengers.challenger import Challenger
from rollcast.challengers.design import Builder, DesignLayout, Examples, thin
from rollcast.challengers.fitting import (
    CHALLENGERS,
    available_challengers,
    chosen_challengers,
    fit_challenger,
    load_challenger,
)
from rollcast.challengers.logit import Logit
from rollcast.data.calendar import Calendar
from rollcast.data.loans.panel import UNKNOWN, Category, Panel
from rollcast.data.loans.splits import SplitSettings, split_moves
from rollcast.data.macro.series import Macro, until
from rollcast.errors import InputError, RollcastWarning
from rollcast.run.migrations import challenger_index
from rollcast.simulator.book import simulate
from rollcast.simulator.economy import TEST_FROM
from rollcast.states import StateSpace

AS_OF = 12 * 2014 + 11
RATINGS = StateSpace(("A", "B", "C", "D"), ("D",), (("A", "D"),), "D")


@pytest.fixture(scope="module", autouse=True)
def short_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(boosting, "SEARCH", boosting.SEARCH[:1])
        patch.setattr(boosting, "MAX_ROUNDS", 100)
        yield


@pytest.fixture(scope="module", params=CHALLENGERS)
def name(request):
    if request.param not in available_challengers():
        pytest.skip("LightGBM is not installed")
    return request.param


class World:
    def __init__(self):
        self.book = simulate(2500)
        self.panel, self.macro = self.book.panel(), self.book.economy()
        self.split = split_moves(self.panel, SplitSettings(TEST_FROM, validation_share=0.2))
        self.origins = np.flatnonzero((self.panel.month == AS_OF) & (self.panel.state < 4))

    def fit(self, name, panel=None, macro=None):
        data = panel or self.panel, macro or self.macro
        return fit_challenger(name, *data, *self.split[:2], max_moves=12_000)

    def nll(self, probabilities):
        rows = self.split.test
        return -np.log(probabilities[np.arange(len(rows)), self.panel.state[rows + 1]]).mean()


@pytest.fixture(scope="module")
def world():
    return World()


@pytest.fixture(scope="module")
def fitted(world, name):
    return world.fit(name)


def panel_of(states, step=12, numeric=None, categorical=None):
    """A panel of ratings from a [loans, periods] array."""
    loans, periods = np.shape(states)
    return Panel(
        RATINGS,
        pa.array([f"{loan:05d}" for loan in range(loans)]),
        np.arange(loans + 1) * periods,
        np.tile(np.arange(periods, dtype=np.int32) * step + step - 1, loans),
        np.array(states, np.int8).ravel(),
        np.zeros(loans * periods, bool),
        numeric or {},
        categorical or {},
        Calendar(step),
    )


def test_the_cohort_is_the_smoothed_count_and_chains_by_powers():
    panel = panel_of([[0, 0, 0, 1], [1, 1, 0, 0], [1, 3, 3, 3]])
    cohort = fit_challenger("cohort", panel, None, panel.moves(), panel.moves()[:0])
    counts = np.array([[3.5, 1.5, 0.5, 0], [1.5, 1.5, 0.5, 1.5], [1, 1, 1, 1], [0, 0, 0, 1]])
    matrix = counts / counts.sum(1, keepdims=True)
    rows = np.array([0, 4, 9])
    np.testing.assert_allclose(cohort.probabilities(panel, None, rows), matrix[[0, 1, 3]])
    for chain in (Challenger.curves, aged_curves):
        curves = chain(cohort, panel, None, rows, 5)
        np.testing.assert_allclose(curves[:, 5], np.linalg.matrix_power(matrix, 5)[[0, 1, 3]])


@pytest.mark.parametrize("name", ["logit", "lightgbm"], indirect=True)
def test_learners_close_most_of_the_gap_to_the_truth(world, fitted):
    data = world.panel, world.macro, world.split.test
    cohort = world.nll(world.fit("cohort").probabilities(*data))
    truth = world.nll(world.book.true_probabilities(world.split.test))
    assert cohort - world.nll(fitted.probabilities(*data)) > 0.75 * (cohort - truth)


def test_every_move_is_possible_and_the_order_of_rows_is_free(world, fitted):
    rows = world.split.test[::7]
    probabilities = fitted.probabilities(world.panel, world.macro, rows)
    assert probabilities.min() > 0
    np.testing.assert_allclose(probabilities.sum(1), 1)
    picked = np.random.default_rng(0).permutation(len(rows))[:50]
    alone = fitted.probabilities(world.panel, world.macro, rows[picked])
    np.testing.assert_allclose(alone, probabilities[picked], rtol=1e-4)
    assert fitted.probabilities(world.panel, world.macro, rows[:0]).shape == (0, 7)


@pytest.mark.parametrize("chain", [Challenger.curves, aged_curves])
def test_curves_obey_the_contract_and_come_near_the_truth(world, fitted, chain):
    curves = chain(fitted, world.panel, world.macro, world.origins, 24)
    np.testing.assert_allclose(curves.sum(-1), 1)
    assert (np.diff(curves[..., 4:], axis=1) >= 0).all()
    first = fitted.probabilities(world.panel, world.macro, world.origins)
    np.testing.assert_allclose(curves[:, 1, 1:5], first[:, 1:5], rtol=1e-4)
    remaining = world.panel.numeric["remaining_term"][world.origins, None] - np.arange(25)
    assert (remaining <= 0).any()
    assert (curves[..., 0][remaining <= 0] == 0).all()
    assert (curves[..., 6][remaining >= 3] == 0).all()
    truth = world.book.true_curves(AS_OF, 24).default[:, 24].mean()
    assert curves[:, 24, 4].mean() == pytest.approx(truth, rel=0.4)


def test_later_rows_and_later_macro_change_nothing(world, fitted):
    panel, random = world.panel, np.random.default_rng(0)
    later = panel.month > AS_OF

    def scrambled(values):
        return np.where(later, random.permutation(values), values)

    changed = replace(
        panel,
        state=scrambled(panel.state),
        numeric={name: scrambled(values) for name, values in panel.numeric.items()},
        categorical={
            name: Category(scrambled(codes), labels)
            for name, (codes, labels) in panel.categorical.items()
        },
    )
    refitted = world.fit(fitted.name, changed, until(world.macro, AS_OF))
    for chain in (Challenger.curves, aged_curves):
        np.testing.assert_array_equal(
            chain(refitted, changed, until(world.macro, AS_OF + 5), world.origins, 6),
            chain(fitted, panel, world.macro, world.origins, 6),
        )


@pytest.mark.parametrize("name", ["logit"], indirect=True)
def test_rolled_features_are_those_of_the_later_row(world, fitted):
    panel = world.panel
    rows = world.origins[world.origins + 18 < panel.rows]
    rows = rows[panel.month[rows + 18] == AS_OF + 18]
    rows = rows[(panel.state[rows] == 0) & (panel.state[rows + 18] == 0)]
    # Lags are history, which stays as at the origin.
    design = replace(fitted.design, attributes=replace(fitted.design.attributes, changing=[]))
    builder = Builder(design, panel, world.macro, rows, 18)
    rolled = builder.rolled(builder.origins(rows), 18)
    np.testing.assert_allclose(rolled, builder.rolled(builder.origins(rows + 18), 0), rtol=1e-4)


@pytest.mark.parametrize("name", ["logit"], indirect=True)
def test_data_that_does_not_fit_is_reported(world, fitted):
    with pytest.raises(InputError, match="2020-01"):
        fitted.curves(world.panel, world.macro, world.origins, 70)
    with pytest.raises(InputError, match="fitted with macro data"):
        fitted.probabilities(world.panel, None, world.origins)
    with pytest.raises(InputError, match="other states"):
        fitted.probabilities(panel_of([[0, 0]]), world.macro, np.array([0]))
    with pytest.warns(RollcastWarning, match="lacks employment, purpose") as caught:
        fitted.probabilities(replace(world.panel, categorical={}), world.macro, world.origins)
    assert caught[0].message.code == "challenger_columns_missing"
    with pytest.raises(InputError, match="no challenger 'forest'"):
        chosen_challengers(["logit", "forest"])


def test_a_saved_challenger_predicts_the_same(world, fitted, tmp_path):
    fitted.save(tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".json", ".safetensors", ".txt"}
    data = world.panel, world.macro, world.origins
    opened = load_challenger(tmp_path, challenger_index(tmp_path), fitted.space)
    np.testing.assert_array_equal(opened.probabilities(*data), fitted.probabilities(*data))
    damaged = max(tmp_path.iterdir())
    damaged.write_bytes(damaged.read_bytes()[:200])
    with pytest.raises((ValueError, SafetensorError)):
        load_challenger(tmp_path, challenger_index(tmp_path), fitted.space)


@pytest.mark.parametrize("name", ["lightgbm"], indirect=True)
def test_a_lightgbm_challenger_opens_without_lightgbm(world, fitted, tmp_path, monkeypatch):
    fitted.save(tmp_path)
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    opened = load_challenger(tmp_path, challenger_index(tmp_path), fitted.space)
    assert opened.name not in available_challengers()
    with pytest.raises(InputError, match="pip install lightgbm"):
        opened.probabilities(world.panel, world.macro, world.origins)


@pytest.mark.parametrize("loans", [2, 30, 600])
def test_yearly_ratings_without_features(name, loans):
    panel = panel_of(np.random.default_rng(0).integers(2, size=(loans, 5)))  # C is never seen
    challenger = fit_challenger(name, panel, None, *split_moves(panel, SplitSettings())[:2])
    every = panel_of([[0, 1, 2, 3]])
    matrix = challenger.probabilities(every, None, np.arange(4))
    assert np.array_equal(matrix > 0, RATINGS.allowed())
    for chain in (Challenger.curves, aged_curves):
        np.testing.assert_allclose(chain(challenger, every, None, np.arange(4), 3).sum(-1), 1)


@pytest.mark.parametrize("name", ["logit", "lightgbm"], indirect=True)
def test_blanks_labels_and_regional_macro_are_learnt(name):
    random = np.random.default_rng(0)
    blank, sector, region = random.integers(2, size=(3, 4000))
    downgraded = random.random(4000) < 0.05 + 0.25 * (blank + sector + region)
    panel = panel_of(
        np.column_stack([np.zeros(4000), downgraded]),
        step=3,
        numeric={"income": np.where(blank, np.nan, random.random(4000)).repeat(2)},
        categorical={"sector": Category(sector.repeat(2), ("farm", "shop"))},
    )
    levels = np.array([4.0, 9.0])[:, None, None].repeat(6, axis=1)
    macro = Macro(0, ("unemployment",), levels, regions=("north", "south"), region_column="area")
    panel.categorical["area"] = Category(region.repeat(2), macro.regions)
    rows = panel.moves()
    challenger = fit_challenger(name, panel, macro, rows[:3000], rows[3000:])
    risk = challenger.probabilities(panel, macro, rows)[:, 1]
    for flag in (blank, sector, region):
        assert risk[flag == 1].mean() - risk[flag == 0].mean() == pytest.approx(0.25, abs=0.06)

    # Labels are matched by their text, and a new one stays within the known ones' range.
    panel.categorical["sector"] = Category(sector.repeat(2) * 2, ("bank", "farm", "shop"))
    renamed = challenger.probabilities(panel, macro, rows)[:, 1]
    np.testing.assert_allclose(renamed[sector == 1], risk[sector == 1], rtol=1e-5)
    assert -0.01 < (renamed - risk)[sector == 0].mean() < 0.3


def test_the_logit_recovers_known_probabilities():
    random = np.random.default_rng(0)
    features = random.uniform(-2, 2, (12_000, 2)).astype(np.float32)
    truth = softmax(features @ [[0, 1, -1], [0, 0.5, 0.5]] + [0, -1, -2], axis=1)
    outcomes = (truth.cumsum(1) < random.random((12_000, 1))).sum(1)
    kept, weights = thin(outcomes[:10_000], 7000, random)

    def examples(rows, weights):
        return Examples(features[rows], np.zeros((len(rows), 3)), outcomes[rows], weights)

    validation = examples(np.arange(10_000, 12_000), np.ones(2000))
    logit = Logit.fit(examples(kept, weights), validation, DesignLayout(0, []), seed=0)
    assert np.abs(softmax(logit.scores(features), axis=1) - truth).mean() < 0.015


def test_thinning_keeps_rare_moves_and_every_total():
    cells = np.random.default_rng(0).permutation(np.repeat([0, 2, 3, 7], [9000, 500, 40, 1]))
    kept, weights = thin(cells, 641, np.random.default_rng(0))
    assert np.bincount(cells[kept])[[0, 2, 3, 7]].tolist() == [300, 300, 40, 1]
    np.testing.assert_allclose(np.bincount(cells[kept], weights), np.bincount(cells))


def test_summaries_count_arrears_and_skip_unknown_states():
    panel = panel_of([[2] * 7, [0, 1, 2, UNKNOWN, 0, 0, 2]])
    summary = summarise(panel, np.array([12]))[:, 0]
    assert summary[:8].tolist() == [0, 2, 1, 5, 2, 2, 2, 1]
    assert summary[13] == pytest.approx(0.5 ** (2 / 12))


def test_with_nothing_to_learn_from_a_challenger_is_the_cohort(name):
    panel = panel_of([[0, 0], [0, 0], [0, 0], [0, 1]] * 100)
    rows = panel.moves()
    challenger = fit_challenger(name, panel, None, rows[:300], rows[300:])
    risk = challenger.probabilities(panel, None, rows)[:, 1]
    np.testing.assert_allclose(risk, 0.25, atol=0.005)
