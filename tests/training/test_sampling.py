import numpy as np
import pandas as pd
import pytest
import torch
from networks import live_rows, plain_matrices, prepared, small_book

import rollcast
from rollcast.data.loans.splits import SplitSettings, split_moves
from rollcast.data.read import read_panel
from rollcast.errors import InputError
from rollcast.forecast.forecaster import MovePredictor
from rollcast.training.sampling import MoveSampler, recency_weights


def constant_hazard(hazard, loans, months, seed=0):
    lives = np.random.default_rng(seed).geometric(hazard, loans)
    loan, month = np.nonzero(np.arange(months) <= lives[:, None])
    dates = pd.period_range("2010-01", periods=months, freq="M").astype(str)
    state = np.where(month == lives[loan], "default", "performing")
    return read_panel(pd.DataFrame({"loan_id": loan, "date": dates[month], "state": state}))


def test_weights_restore_the_hazard_at_every_distance_from_the_origin():
    panel = constant_hazard(0.02, 4000, 48)
    moves = panel.moves()
    sampler, rng = MoveSampler(panel, moves), np.random.default_rng(0)
    assert sampler.expected < len(moves) / 10
    draws = [sampler.draw(rng, earlier=0.5) for _ in range(10)]
    drawn, origins, weights = map(np.concatenate, zip(*draws, strict=True))
    assert weights.sum() / 10 == pytest.approx(len(moves), rel=0.01)
    assert (panel.loan_of(origins) == panel.loan_of(drawn)).all()
    for low, high in ((0, 0), (1, 6), (7, 47)):
        band = (drawn - origins >= low) & (drawn - origins <= high)
        hazard = np.average(panel.state[drawn + 1][band] == 4, weights=weights[band])
        assert hazard == pytest.approx(0.02, rel=0.07)


def test_splits_part_the_moves_by_arrival_month_and_by_loan():
    panel, _ = small_book()
    split = split_moves(panel, SplitSettings("2012-03", test_share=0.2))
    assert np.array_equal(np.sort(np.concatenate(split)), panel.moves())
    cut = 12 * 2012 + 2
    assert panel.month[np.concatenate(split[:2]) + 1].max() == cut - 1
    earlier = split.test[panel.month[split.test + 1] < cut]
    loans = [set(panel.loan_of(rows)) for rows in (split.train, split.validation, earlier)]
    assert sum(map(len, loans)) == len(set.union(*loans))
    assert len(loans[2]) == round(0.2 * len(set.union(*loans)))


def test_a_split_that_leaves_nothing_to_train_on_is_refused():
    with pytest.raises(InputError, match=r"before split\.test_from=1990-01"):
        split_moves(small_book()[0], SplitSettings("1990-01"))


def test_an_untrained_network_is_the_smoothed_cohort_matrix():
    panel, macro = small_book()
    module, data, *_ = prepared()
    moves = data.split.train[panel.numeric["remaining_term"][data.split.train] > 3]
    counts = np.full((4, 7), 0.5)
    np.add.at(counts, (panel.state[moves], panel.state[moves + 1]), 1)
    origins = live_rows(panel)
    origins = origins[panel.numeric["remaining_term"][origins] > 3]
    found = plain_matrices(module.model.eval(), panel, macro, origins, 1)[:, 0, :4]
    expected = torch.tensor(counts / counts.sum(1, keepdims=True)).float().expand_as(found)
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0)


def test_a_book_that_saw_no_maturity_expects_one_and_rules_nothing_out():
    panel, macro = small_book()
    young = panel.take(np.flatnonzero(panel.month < 12 * 2003))
    assert not (young.state == 6).any()
    due = panel.moves()[(panel.numeric["remaining_term"] == 1)[panel.moves()]]
    log_probs = MovePredictor(prepared(young).module.model.eval(), panel, macro)(due)
    assert np.isfinite(log_probs).all()
    assert (np.exp(log_probs[panel.state[due] == 0, 6]) > 0.5).all()


def test_the_splits_seed_deals_other_loans():
    first, again, other = (
        split_moves(small_book()[0], SplitSettings(seed=seed)).validation for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert np.isin(other, first).mean() < 0.5


def test_recent_months_weigh_more_and_no_history_is_forgotten():
    short, long = (recency_weights(np.ones(months), None) for months in (73, 301))
    assert [short[0] / short[-1], long[0] / long[-1]] == pytest.approx([1 / 2, 1 / 4])
    assert recency_weights(np.array([3, 0, 1]), 1).tolist() == pytest.approx([4 / 7, 8 / 7, 16 / 7])
    assert recency_weights(np.array([3, 1]), 0).tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")
@pytest.mark.parametrize(("half_life", "weight"), [(0, 1), (12, 2)])
def test_the_level_follows_the_weighted_months(half_life, weight):
    """One in ten defaults in a month, and three in ten a year later. Nothing tells them apart."""
    rows = [
        (
            f"{year}-{loan}",
            f"{year}-0{month}",
            "default" if month == 2 and loan % 10 < bad else "performing",
        )
        for year, bad in ((2020, 1), (2021, 3))
        for loan in range(1000)
        for month in (1, 2)
    ]
    loans = pd.DataFrame(rows, columns=["loan_id", "date", "state"])
    trainer = {"max_epochs": 0, "half_life": half_life}
    run = rollcast.train(loans, trainer=trainer, challengers=[])
    found = rollcast.score(run, loans, as_of="2021-01", horizon=1).overview["pd_horizon"].item()
    assert found == pytest.approx((0.1 + 0.3 * weight) / (1 + weight), rel=0.02)
