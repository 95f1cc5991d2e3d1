"""What a history can teach of the economy, and how far a forecast may age a book."""

import numpy as np
import pytest
import torch
from networks import prepared

from rollcast.data.macro.series import Macro
from rollcast.features.economy import (
    ENOUGH_EVIDENCE,
    Driver,
    evidence_in,
    fit_drivers,
    month_weights,
)


def evidence(series, months):
    return evidence_in(series[None], np.ones(months), 1)


def test_a_cycle_counts_by_its_years_and_its_swing():
    """A sine's mean square is a half, and a yearly mean scales it by the Dirichlet kernel."""
    cycle = np.cos(2 * np.pi * (np.arange(1211) - 5) / 60)
    gain = np.sin(12 * np.pi / 60) / (12 * np.sin(np.pi / 60))
    assert evidence(cycle, 1200) == pytest.approx(100 * gain**2 / 2, rel=1e-3)
    assert evidence(2 * cycle, 600) == pytest.approx(2 * evidence(cycle, 1200), rel=1e-2)


def test_drifts_and_seasons_are_no_evidence():
    months = np.arange(120)
    assert evidence(0.05 * months + np.sin(2 * np.pi * months / 12), 100) < 1e-12


def test_rows_add_nothing_and_thin_months_count_less():
    moves = np.array([10, 100, 100, 100, 5000])
    assert (
        month_weights(moves).tolist() == month_weights(1000 * moves).tolist() == [0.1, 1, 1, 1, 1]
    )
    drivers = [Driver("x", "level", 1, 0, 1, -1, 1, n * ENOUGH_EVIDENCE) for n in (0, 0.5, 9)]
    assert [driver.shrinkage_factor for driver in drivers] == [0, 0.25, 1]


def test_the_clocks_stop_where_the_moves_thin_out():
    module, data, *_ = prepared()
    model, moves = module.model, data.split.train
    contract = data.batch_builder.contract(moves)
    month = model.month(contract, torch.zeros(len(moves)).long(), module.economy)
    for column, way in enumerate(model.features.terms.ageing):
        clock = way * month.unsigned[:, column]
        assert 0.005 < (clock == clock.max()).float().mean() < 0.06
    oldest, youngest = (contract.contract.age.argsort()[n] for n in (-1, 0))
    assert month.unsigned[oldest, 0] < month.unsigned[youngest, 0]


def test_regions_that_drift_apart_are_evidence():
    drift = 0.05 * np.arange(72)
    assert evidence_in(np.stack([drift, drift + 3]), np.ones(60), 1) < 1e-12
    assert evidence_in(np.stack([drift, -drift]), np.ones(60), 1) > ENOUGH_EVIDENCE


def test_steady_growth_from_the_first_month_is_no_evidence():
    macro = Macro(0, ("hpi",), np.exp(0.01 * np.arange(60))[None, :, None], ("hpi",))
    assert fit_drivers(macro, np.arange(60), 1, {}, False)[0].evidence < 1e-12
