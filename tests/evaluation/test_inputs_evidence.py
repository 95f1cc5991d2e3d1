import json
from dataclasses import replace

import numpy as np
import pytest

from rollcast.data.loans.panel import Category
from rollcast.evaluation.importance import PAST_STATES, importance_table
from rollcast.run.stability import profile, stability_table
from rollcast.simulator.book import simulate


@pytest.fixture(scope="module")
def panel():
    return simulate(600, seed=1).panel()


def test_stability_sees_only_what_moved(panel):
    moves = panel.moves()
    trained = json.loads(json.dumps(profile(panel, moves), allow_nan=False))
    codes, labels = panel.categorical["purpose"]
    reordered = Category(len(labels) - 1 - codes, labels[::-1])
    changed = replace(
        panel,
        numeric=panel.numeric | {"dti": panel.numeric["dti"] + 8},
        categorical=panel.categorical | {"purpose": reordered},
    )
    table = stability_table(trained, changed, moves).set_index("column")
    assert table.loc["dti", "shift"] == "large"
    assert table.drop("dti")["psi"].max() == 0


def test_psi_of_a_known_shift(panel):
    rows = np.arange(100)

    def with_blanks(count):
        return replace(panel, numeric={"x": np.where(rows < count, np.nan, 1.0)}, categorical={})

    table = stability_table(profile(with_blanks(20), rows), with_blanks(50), rows)
    assert table["psi"][0] == pytest.approx(0.3 * np.log(50 / 20) - 0.3 * np.log(50 / 80))


def test_importance_finds_the_one_input_that_is_used(panel):
    moves = panel.moves()
    stays = np.zeros(panel.rows, np.float32)
    stays[moves] = panel.state[moves] == panel.state[moves + 1]
    told = replace(panel, numeric=panel.numeric | {"tip": stays})

    def predict(part, rows):
        staying = np.where(part.numeric["tip"][rows] > 0, 0.9, 0.1)[:, None]
        return np.log(np.where(np.arange(7) == part.state[rows, None], staying, 1 - staying))

    table = importance_table(predict, told, moves, with_economy=False).set_index("input")
    shares = [stays[moves][panel.state[moves] == state] for state in range(4)]
    swapped = sum(len(s) * 2 * s.mean() * (1 - s.mean()) for s in shares) / len(moves)
    tip = table.loc["tip"]
    assert tip["moves"] < len(moves) / 2
    assert tip["nll_rise"] == pytest.approx(swapped * np.log(9), abs=3 * tip["standard_error"])
    assert tip["standard_error"] < tip["nll_rise"] / 10
    assert PAST_STATES in table.index
    assert (table.drop("tip")["nll_rise"] == 0).all()
