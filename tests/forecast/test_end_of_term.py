"""Loans that outlast their term, on books whose chances are known."""

import numpy as np
import pandas as pd
import pytest
import torch

import rollcast
from rollcast.challengers.fitting import fit_challenger, load_challenger
from rollcast.data.loans.splits import SplitSettings, split_moves
from rollcast.markov.discrete.maturity import enforce_maturity
from rollcast.run.migrations import challenger_index
from rollcast.states import LOAN_STATES

TERM, MONTHS = 8, pd.period_range("2018-01", periods=40, freq="M").astype(str)
EARLY, DUE = (0.01, 0.0), (0.15, 0.35)  # the monthly chances of default and of payoff
TRUE_PD = 1 - 0.99**7 + 0.99**7 * DUE[0] / sum(DUE)


def book(due, loans=2500):
    random, rows = np.random.default_rng(0), []
    for loan in range(loans):
        state = "performing"
        for age, month in enumerate(MONTHS[loan % 39 :]):
            rows.append((loan, month, state, age, TERM - age))
            if state != "performing":
                break
            chances = due if TERM - age <= 1 else EARLY
            state = ["default", "matured", state][
                np.searchsorted(np.cumsum(chances), random.random())
            ]
    return pd.DataFrame(rows, columns=["loan_id", "date", "state", "age", "remaining_term"])


def trained(loans):
    trainer = {"max_epochs": 3, "progress": False}
    return rollcast.train(loans, model={"members": 1}, trainer=trainer, challengers=[])


@pytest.fixture(scope="module")
def balloons():
    return trained(book(DUE))


def new_loans(run):
    loans = pd.DataFrame({"loan_id": [0], "date": MONTHS[-1], "state": "performing"})
    return rollcast.score(run, loans.assign(age=0, remaining_term=TERM), curves=True)


def test_the_end_of_the_term_is_learnt_where_the_data_show_it(balloons):
    scores = new_loans(balloons)
    assert scores.loans["pd_lifetime"].item() == pytest.approx(TRUE_PD, rel=0.1)
    alive = scores.curves.set_index("month")["performing"]
    assert alive[TERM] == pytest.approx(0.99**7 * (1 - sum(DUE)), rel=0.1)
    assert alive.iloc[-2] < 1e-4


def test_the_contract_holds_where_no_loan_outlasts_it():
    alive = new_loans(trained(book((0.01, 0.99), 600))).curves.set_index("month")["performing"]
    assert alive[TERM] == 0 < alive[TERM - 1]


def test_the_rule_spares_the_share_that_outlasts():
    row = torch.tensor([[0.8, 0.1, 0, 0, 0.1, 0, 0]], dtype=torch.float64)
    enforce_maturity(row, torch.tensor(1.0), LOAN_STATES, outlasting=0.25)
    assert row[0].tolist() == pytest.approx([0.2, 0.1, 0, 0, 0.1, 0, 0.6])


def test_both_lightgbm_models_find_the_true_pd(balloons, tmp_path):
    pytest.importorskip("lightgbm")
    panel = balloons.panel
    fit_challenger("lightgbm", panel, None, *split_moves(panel, SplitSettings())[:2]).save(tmp_path)
    opened = load_challenger(tmp_path, challenger_index(tmp_path), panel.space)
    forecasts = opened.forecasts(panel, None)
    assert list(forecasts) == ["lightgbm", "lightgbm_origins"]
    for forecast in forecasts.values():
        curves = forecast(panel.offsets[:20], 24)
        np.testing.assert_allclose(curves.sum(-1), 1, rtol=1e-6)
        assert curves[:, -1, 4].mean() == pytest.approx(TRUE_PD, rel=0.1)


def test_an_overdue_loan_still_owes(balloons):
    loans = pd.DataFrame({"loan_id": [0], "date": MONTHS[-1], "state": "performing", "balance": 8})
    table = rollcast.score(balloons, loans.assign(age=0, remaining_term=TERM)).portfolio
    assert table["exposure"][TERM] == pytest.approx(table["count_performing"][TERM], rel=1e-3)
    assert (table["principal"] + table["defaulted_exposure"]).sum() == pytest.approx(8)
