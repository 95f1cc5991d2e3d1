from dataclasses import replace

import numpy as np
import torch
from networks import live_rows, scrambled, small_book

from rollcast.features.inputs import BatchBuilder
from rollcast.forecast.forecaster import MovePredictor
from rollcast.states import LOAN_STATES


def test_attention_gives_no_weight_to_months_that_a_loan_does_not_have():
    (panel, macro), network = small_book(), scrambled()
    history = BatchBuilder(network.features, 12, panel, macro).history(panel.offsets[:20] + 1)
    assert (history.lags[:, 2:] == 12).all()
    padded, real = history.tokens.clone(), history.tokens.clone()
    padded[:, 2:] += 5
    real[:, 1] += 5
    expected = network.encode(history)
    assert torch.equal(network.encode(history._replace(tokens=padded)), expected)
    assert not torch.allclose(network.encode(history._replace(tokens=real)), expected)


def test_rows_from_before_a_long_gap_are_masked_like_missing_ones():
    (panel, macro), network = small_book(), scrambled()
    origin = next(row for row in live_rows(panel) if panel.numeric["age"][row] > 30)
    gapped = panel.take(origin - np.array([25, 24, 11, 1, 0]))
    history = BatchBuilder(network.features, 12, gapped, macro).history(np.array([4]))
    assert history.lags[0].tolist() == [0, 1, 11] + [12] * 9


def test_the_likelihood_gives_a_forbidden_move_no_chance():
    panel, macro = small_book()
    panel = replace(panel, space=replace(LOAN_STATES, forbidden=(("dpd60", "matured"),)))
    moves = panel.moves()
    chances = np.exp(MovePredictor(scrambled(panel, macro), panel, macro)(moves))
    assert np.array_equal(chances[:, 6] == 0, panel.state[moves] == 2)
    assert (chances[:, :6] > 0).all()
