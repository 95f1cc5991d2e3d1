from dataclasses import replace

import numpy as np
import pytest
import torch
from networks import AS_OF, live_rows, plain_matrices, prepared, scrambled, shifted, small_book

from rollcast.data.loans.panel import Category

CHANGES = {"unemployment": 3, "hpi": -20, "mortgage_rate": -1, "gdp_growth": -4}


def garbled(panel, rows):
    """The panel with other states and values in the flagged rows."""
    return replace(
        panel,
        state=np.where(rows & (panel.state < 4), (panel.state + 1) % 4, panel.state).astype(
            np.int8
        ),
        numeric={name: np.where(rows, 1.7 * v + 1, v) for name, v in panel.numeric.items()},
        categorical={
            name: Category(np.where(rows, (codes + 1) % len(labels), codes), labels)
            for name, (codes, labels) in panel.categorical.items()
        },
    )


def test_rows_after_the_origin_change_nothing_and_rows_before_it_do():
    (panel, macro), network = small_book(), scrambled()
    origins = live_rows(panel)
    expected = plain_matrices(network, panel, macro, origins, 6)
    later, earlier = garbled(panel, panel.month > AS_OF), garbled(panel, panel.month < AS_OF)
    assert torch.equal(plain_matrices(network, later, macro, origins, 6), expected)
    assert not torch.allclose(plain_matrices(network, earlier, macro, origins, 6), expected)


def test_other_loans_change_nothing():
    (panel, macro), network = small_book(), scrambled()
    origins = live_rows(panel)
    expected = plain_matrices(network, panel, macro, origins, 3)
    youngest = int(np.argmin(panel.numeric["age"][origins]))  # its window reaches other loans' rows
    others = panel.loan_of(np.arange(panel.rows)) != panel.loan_of(origins[youngest])
    found = plain_matrices(network, garbled(panel, others), macro, origins, 3)
    assert torch.equal(found[youngest], expected[youngest])
    alone = plain_matrices(network, panel, macro, origins[[youngest]], 3)
    assert torch.allclose(alone[0], expected[youngest], atol=1e-6)


@pytest.mark.parametrize("variable", CHANGES)
def test_the_move_out_of_a_month_sees_macro_values_up_to_that_month(variable):
    (panel, macro), network = small_book(), scrambled()
    origins, changed = live_rows(panel), shifted(macro, AS_OF + 4, **{variable: CHANGES[variable]})
    expected, found = (
        plain_matrices(network, panel, path, origins, 6) for path in (macro, changed)
    )
    assert torch.equal(found[:, :5], expected[:, :5])
    assert not torch.allclose(found[:, 5], expected[:, 5])


@pytest.mark.parametrize("distance", [4, 100])
def test_whole_path_attention_does_see_later_values(distance):
    (panel, macro), network = small_book(), scrambled(whole_path=True)
    origins, changed = live_rows(panel), shifted(macro, AS_OF + distance, **CHANGES)
    expected, found = (
        plain_matrices(network, panel, path, origins, 1) for path in (macro, changed)
    )
    assert not torch.allclose(found, expected)


@pytest.mark.parametrize("whole_path", [False, True])
def test_test_months_reach_neither_scaling_nor_the_starting_weights(whole_path):
    panel, macro = small_book()
    cut = 12 * 2015
    other = garbled(panel, panel.month >= cut), shifted(macro, cut - 1, **CHANGES)
    first, second = (
        prepared(*data, whole_path=whole_path).module for data in ((panel, macro), other)
    )
    assert first.model.features == second.model.features
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(first.economy, second.economy, rtol=0, atol=0)


def test_a_terminal_rows_fields_are_never_inputs():
    panel, macro = small_book()
    first, second = prepared(panel, macro), prepared(garbled(panel, panel.state >= 4), macro)
    sample = first.data.sampler.draw(np.random.default_rng(0), earlier=0.5)
    batches = [
        each.data.batch_builder.batch(sample.moves, sample.origins) for each in (first, second)
    ]
    torch.testing.assert_close(*batches, rtol=0, atol=0, equal_nan=True)
