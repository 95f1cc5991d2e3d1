from dataclasses import replace

import numpy as np
import pytest
import torch
from networks import AS_OF, live_rows, plain_matrices, scrambled, shifted, small_book

from rollcast.contracts import Contract
from rollcast.data.loans.panel import UNKNOWN, Category
from rollcast.features.economy import FADING_SUM_DECAY, Driver
from rollcast.features.inputs import BatchBuilder
from rollcast.features.outlook import roll_forward, state_at_origin
from rollcast.model.head import stress_direction


def scheduled_share(rate, remaining, paid):
    return Contract(None, rate, None, remaining, None).schedule().share(paid)


def test_the_schedule_equals_paying_month_by_month():
    balance, monthly = 1.0, 0.005
    payment = monthly / (1 - (1 + monthly) ** -24)
    expected = [balance := balance * (1 + monthly) - payment for _ in range(24)]
    found = scheduled_share(torch.tensor([6.0]).double(), torch.tensor(24.0), torch.arange(1, 27))
    assert found.tolist() == pytest.approx([*expected, 0, 0], abs=1e-12)


def test_the_schedule_without_a_rate_or_a_term():
    nan = float("nan")
    found = scheduled_share(torch.tensor([0, nan, 5]), torch.tensor([10, 10, nan]), torch.tensor(4))
    assert found.tolist() == pytest.approx([0.6, 0.6, 1.0], abs=1e-5)


def test_running_summaries_equal_loops_over_the_path():
    (panel, macro), network = small_book(), scrambled()
    features, origin = network.features, 12 * 2006
    contract = BatchBuilder(features, 1, panel, macro).contract(live_rows(panel, origin)[:1])
    economy = network.economy(macro)
    origin_state = state_at_origin(contract, economy, features.terms)
    outlook = roll_forward(origin_state, economy, torch.arange(70)[:, None], features.terms)
    unsigned, adverse, _ = outlook.stacked()
    (driver,) = (driver for driver in features.drivers if driver.is_path_dependent)
    path = driver.scaled(macro.series("unemployment")[0, origin - macro.start :])
    gap = float(contract.contract.rate) - macro.series("mortgage_rate")[0, origin - macro.start :]
    for h in range(70):
        fading = sum(
            (1 - FADING_SUM_DECAY) * FADING_SUM_DECAY ** (h - k) * path[k] for k in range(1, h + 1)
        )
        expected = fading, path[: h + 1].max() - path[0]
        assert adverse[:2, h, 0].tolist() == pytest.approx(expected, abs=1e-5)
        burnout = gap[:h].clip(0, 2).sum()
        assert float(unsigned[-1, h, 0]) == pytest.approx(1 / (1 + burnout / 24), abs=0.01)


def test_a_driver_keeps_rising_beyond_its_range_and_good_news_counts_for_less():
    driver = Driver("unemployment", "level", 1, centre=6, spread=2, low=4, high=8)
    found = driver.scaled(np.array([-2.0, 4, 7, 8, 14]))
    assert found == pytest.approx([-1 - 0.5 * np.log(7), -1, 0.5, 1, 1 + 3 * np.log(2)])


def test_unsigned_drivers_get_input_noise_in_training_alone():
    network, path = scrambled(), torch.zeros(4000, 6, 1)
    assert not network.with_input_noise(path).any()
    assert float(network.train().with_input_noise(path).std()) == pytest.approx(1, abs=0.05)


def test_blanks_unseen_labels_and_wild_values_give_proper_matrices():
    (panel, macro), network = small_book(), scrambled()
    unseen = {name: Category(np.zeros(panel.rows, int), ("new",)) for name in panel.categorical}
    blank = {name: Category(np.full(panel.rows, UNKNOWN), ()) for name in panel.categorical}
    for value, labels in ((np.nan, blank), (1e12, unseen), (-5.0, unseen)):
        numeric = {name: np.full(panel.rows, value, np.float32) for name in panel.numeric}
        odd = replace(panel, numeric=numeric, categorical=labels)
        matrices = plain_matrices(network, odd, macro, live_rows(panel), 2)
        assert torch.allclose(matrices.sum(-1), torch.tensor(1.0), atol=1e-6)


@pytest.mark.parametrize("change", [{"unemployment": 15}, {"hpi": -60}, {"gdp_growth": -3}])
def test_no_weights_can_overturn_the_sign_of_a_driver(change):
    (panel, macro), network = small_book(), scrambled()
    odds = []
    for path in (macro, shifted(macro, AS_OF + 1, **change)):
        rows = plain_matrices(network, panel, path, live_rows(panel), 30)[..., :4, :].double().log()
        odds.append(rows - rows.diagonal(dim1=-2, dim2=-1)[..., None])
    worsening = (odds[1] - odds[0]) * stress_direction(panel.space)
    assert worsening.min() > -1e-4
    assert worsening[:, 2, 0, 1].min() > 0
