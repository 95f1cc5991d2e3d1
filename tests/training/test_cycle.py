"""The industry's prior, exceptional periods and period effects, on books whose truth is known."""

import json

import numpy as np
import pandas as pd
import pytest
from coded import warns
from scipy.special import expit, logit

import rollcast
from rollcast.data.macro.exceptional import bridged
from rollcast.data.macro.industry import INDUSTRIES
from rollcast.data.macro.read import read_series
from rollcast.data.macro.series import Macro
from rollcast.data.macro.settings import MacroSettings
from rollcast.features.cycle import Cycle, CycleTerm
from rollcast.forecast.forecaster import MovePredictor, state_curves
from rollcast.training.cycle import industry_prior

MONTHS = pd.period_range("2000-01", "2025-12", freq="M")
CALM = pd.Series(5.0, MONTHS)
CYCLES = CALM + 2 * np.sin(np.arange(len(MONTHS)) / 10)
HAZARD = 0.02
QUICK = {
    "model": {"members": 1},
    "trainer": {"max_epochs": 3, "progress": False},
    "challengers": [],
}
SLUMP = {"slump": {"unemployment": 4, "hold": 24}}

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")


def economy(unemployment):
    return pd.DataFrame({"date": MONTHS.astype(str), "unemployment": unemployment.to_numpy()})


def book(first, last, log_odds=0 * CALM, size=1500):
    """Loans that each run for up to 36 months, with the same hazard of default."""
    random, months = np.random.default_rng(0), pd.period_range(first, last, freq="M")
    hazard = expit(logit(HAZARD) + log_odds[months].to_numpy())
    rows = []
    for loan, start in enumerate(random.integers(-30, len(months) - 1, size)):
        state = "performing"
        for month in range(max(start, 0), min(start + 36, len(months))):
            rows.append((loan, str(months[month]), state, 1000.0))
            if state != "performing":
                break
            draw = random.random()
            state = "default" if draw < hazard[month] else "prepaid" if draw > 0.98 else state
    return pd.DataFrame(rows, columns=["loan_id", "date", "state", "balance"])


def true_pd(log_odds):
    odds = HAZARD / (0.98 - HAZARD) * np.exp(np.asarray(log_odds))
    staying = 1 / (1 + odds + 0.02 / (0.98 - HAZARD))
    return (odds * staying.cumprod()).sum()


def train(loans, unemployment, **macro_options):
    history = economy(unemployment).query(f"date <= '{loans['date'].max()}'")
    return rollcast.train(loans, history, macro_options=macro_options, **QUICK)


def stress(run, loans, shocks=SLUMP, **options):
    weights = np.full(len(shocks) + 1, 1 / (len(shocks) + 1))
    return rollcast.score(
        run, loans, horizon=24, shocks=shocks, weights=weights, explain=False, **options
    )


def rise(scores):
    baseline, slump = scores.overview["pd_horizon"]
    return slump / baseline


def prior(industry, until, unemployment=CYCLES, **settings):
    history = read_series(economy(unemployment))
    months = np.array([history.calendar.parse(until, "")])
    return industry_prior(
        Cycle(), MacroSettings(industry=str(industry), **settings), history, months
    )


@pytest.fixture(scope="module")
def calm():
    loans = book("2016-01", "2019-12")
    return loans, train(loans, CALM, industry="cards")


def test_a_gap_is_a_step_that_halves_in_a_year():
    step = Macro(0, ("u",), np.repeat([4.0, 6.0], 30)[None, :, None])
    gap = CycleTerm("u", "gap", 1).values(step)[0]
    np.testing.assert_allclose(gap, np.r_[np.zeros(30), 2 * 0.5 ** (np.arange(1, 31) / 12)])


def test_exceptional_months_are_bridged_up_to_the_origin_and_no_further():
    series = np.array([1.0, 2, 9, 9, 5, 6])
    macro = Macro(0, ("u", "mortgage_rate"), np.column_stack([series, series])[None])
    assert bridged(macro, [[2, 3]], 6).values[0].T.tolist() == [[1, 2, 3, 4, 5, 6], [*series]]
    assert bridged(macro, [[2, 3]], 3).series("u").tolist() == [[1, 2, 5.5, 9, 5, 6]]
    assert bridged(macro, [[2, 3]], 2) is macro
    assert bridged(macro, [[2, 3]], 6, held_from=3).series("u").tolist() == [[1, 2, 2, 2, 5, 6]]
    # A quarterly value outlasts the period that it is of.
    assert bridged(macro, [[2, 2]], 6).series("u").tolist() == [[1, 2, 3, 4, 5, 6]]


def test_an_own_series_gives_its_slope_from_ordinary_months_before_the_end(tmp_path):
    rates = 0.01 * np.exp(0.2 * CYCLES.shift(3)).dropna()
    spoilt = rates.mask(rates.index > "2023-12", 0.5)
    spoilt["2020-03":"2022-06"] = 1e-4
    found = []
    for series in rates, spoilt:
        series.rename("loss_rate").to_csv(tmp_path / "peers.csv", index_label="date")
        found.append(prior(tmp_path / "peers.csv", "2023-12").terms)
    assert found[0] == found[1]
    assert [term.industry for term in found[0]] == pytest.approx([0.2, 0], abs=0.02)


@pytest.mark.parametrize("industry", INDUSTRIES)
def test_each_industry_responds_and_knows_only_its_past(industry):
    before, after = (prior(industry, until).terms for until in ("2006-12", "2015-12"))
    assert sum(term.industry for term in after) > 0.05
    assert before != after
    assert prior(industry, "2007-02").terms[1].industry == before[1].industry


@pytest.mark.parametrize(
    ("industry", "until", "settings", "message"),
    [
        ("consumr", "2019-12", {}, "Did you mean 'consumer'"),
        ("cards", "2019-12", {"signs": {}}, "with a direction in macro.signs"),
    ],
)
def test_an_industry_that_cannot_be_used_is_refused(industry, until, settings, message):
    with pytest.raises(rollcast.InputError, match=message):
        prior(industry, until, **settings)


def test_on_a_calm_history_the_industry_rules(calm, recwarn):
    loans, run = calm
    (level, gap), (driver,) = run.model.features.cycle.terms, run.response.drivers
    assert (level.coefficient, gap.coefficient) == pytest.approx((level.industry, gap.industry))
    assert (driver.own, driver.used) == pytest.approx((1, driver.industry))
    scores = stress(run, loans, intervals=True)
    added = 4 * np.minimum(np.arange(24) / 12, 1)  # when each month's transition starts
    above = added - pd.Series(added).ewm(halflife=12, adjust=False).mean()
    shifts = level.industry * added + gap.industry * above
    assert rise(scores) == pytest.approx(true_pd(shifts) / true_pd(0 * added), rel=0.02)
    assert rise(scores) > 1.2
    assert scores.facts["little_evidence"] == {}
    change = scores.intervals.set_index("figure").loc["pd_horizon_change"]
    assert change["low"] < 0.7 * change["estimate"] < 1.3 * change["estimate"] < change["high"]


def test_without_an_industry_the_warning_names_it(calm):
    loans, _ = calm
    run = train(loans, CALM)
    with warns("stress_on_little_evidence", match="macro.industry"):
        assert rise(stress(run, loans)) == 1


def test_a_book_that_has_ignored_its_cycles_overrules_the_industry():
    loans = book("2004-01", "2019-12", size=8000)
    run, recent = train(loans, CYCLES, industry="cards"), loans[loans["date"] >= "2019-01"]
    refreshed = rollcast.train(recent, init=run, trainer={"progress": False}, challengers=[])
    assert max(rise(stress(each, loans)) for each in (run, refreshed)) < 1.12


def test_a_lasting_worse_path_lowers_no_loans_pd(calm):
    loans, run = calm
    shocks = {f"in_{n}": {"unemployment": 1, "months": n, "hold": 60} for n in (24, 12, 1)}
    curves = stress(run, loans, shocks, curves=True).curves
    pds = curves.pivot(index=["loan_id", "month"], columns="scenario", values="default")
    assert pds[list(shocks)].sub(pds["baseline"], axis=0).min().min() >= 0


def test_the_cycle_is_saved_and_both_decoders_add_it(calm, tmp_path):
    _, run = calm
    run.save(tmp_path / "run")
    opened = rollcast.load(tmp_path / "run")
    assert (opened.model.features, opened.response) == (run.model.features, run.response)
    rows, path = run.panel.moves()[:1], read_series(economy(CYCLES))
    one_step = np.exp(MovePredictor(opened.model, run.panel, path)(rows))
    np.testing.assert_allclose(
        state_curves(opened.model, run.panel, rows, path, 1)[:, 1], one_step, 1e-4
    )
    under_calm = np.exp(MovePredictor(opened.model, run.panel, run.macro)(rows))
    assert not np.allclose(one_step, under_calm, rtol=0.01)
    assert list(opened.plot("cycle").axes[0].lines[-1].get_ydata()) == pytest.approx([1] * 47)


def test_the_latest_period_effect_fades_into_the_forecast():
    log_odds = (0 * CALM).mask(MONTHS >= "2019-01", 0.5)
    loans = book("2012-01", "2019-12", log_odds, size=12000)
    run = rollcast.train(loans, **QUICK)
    behind = run.model.features.cycle.periods[0]
    assert behind.effects[-1] - behind.effects[12] == pytest.approx(0.5, abs=0.2)
    flows = rollcast.score(run, loans, horizon=36).portfolio
    odds = np.log(flows["count_default"].diff() / flows["count_performing"])
    expected = behind.effects[-1] * 0.5 ** (np.array([2, 36]) / behind.half_life)
    assert odds.iloc[1] - odds.iloc[-1] == pytest.approx(expected[0] - expected[1], abs=0.05)


@pytest.fixture(scope="module")
def pandemic():
    """Unemployment soars while support cuts defaults to a third."""
    is_in = (MONTHS >= "2020-04") & (MONTHS <= "2021-09")
    return book("2018-01", "2022-12", (0 * CALM).mask(is_in, -1.1), 6000), CALM.mask(is_in, 12.0)


def test_the_pandemic_is_no_evidence_and_does_not_drag_the_level(pandemic):
    loans, unemployment = pandemic
    run, plain = train(loans, unemployment), train(loans, unemployment, exceptional=[])
    (driver,), (misled,) = run.model.features.drivers, plain.model.features.drivers
    assert (driver.evidence, driver.high) == pytest.approx((0, 5))
    assert misled.evidence > 1 and misled.high == 12
    kept, dragged = (stress(each, loans).overview["pd_horizon"].iloc[0] for each in (run, plain))
    assert kept == pytest.approx(true_pd(np.zeros(24)), rel=0.08)
    assert dragged < 0.92 * kept
    moves = run.panel.moves()
    inside = moves[np.isin(run.panel.month[moves], range(12 * 2020 + 3, 12 * 2021 + 9))]
    default = run.states.index("default")
    predicted = np.exp(MovePredictor(run.model, run.panel, run.macro)(inside))[:, default].mean()
    assert predicted == pytest.approx(np.mean(run.panel.state[inside + 1] == default), rel=0.2)


def test_training_says_what_it_set_apart(pandemic, cli, tmp_path):
    loans, unemployment = pandemic
    loans.to_csv(tmp_path / "loans.csv", index=False)
    economy(unemployment).to_csv(tmp_path / "macro.csv", index=False)
    given = f"data.path={tmp_path / 'loans.csv'}", f"macro.path={tmp_path / 'macro.csv'}"
    quick = "train", *given, "trainer.max_epochs=1", "challengers=[]", "model.members=1"
    printed = cli(*quick, "macro.industry=cards", f"out={tmp_path / 'run'}")
    assert "2020-03 to 2022-06 (the pandemic) is exceptional" in printed
    assert "The book's own" in printed and "The industry's" in printed
    cli(*quick, "macro.exceptional=[[2020-04,2021-09]]", f"out={tmp_path / 'own'}")
    cycle = json.loads((tmp_path / "own/run.json").read_bytes())["features"]["cycle"]
    assert cycle["exceptional"] == [[12 * 2020 + 3, 12 * 2021 + 8]]


def test_a_history_that_is_all_pandemic_is_used_with_a_warning():
    loans = book("2020-06", "2021-12", size=300)
    with warns("pandemic_history", "outside the pandemic"):
        assert train(loans, CALM).model.features.cycle.exceptional == []
    with pytest.raises(rollcast.InputError, match="covers every month"):
        train(loans, CALM, exceptional=[["2020-01", "2022-01"]])
    with pytest.raises(rollcast.InputError, match="its first and its last month"):
        train(loans, CALM, exceptional=[["2021-01", "2020-01"]])


def test_a_boom_in_an_exceptional_period_leaves_no_echo_in_yearly_growth():
    growth = np.where((MONTHS >= "2020-06") & (MONTHS <= "2022-05"), 0.015, 0.003)
    prices = pd.DataFrame({"date": MONTHS.astype(str), "hpi": 100 * np.exp(growth.cumsum())})
    run = rollcast.train(book("2017-01", "2024-12", size=300), prices, **QUICK)
    (driver,) = run.model.features.drivers
    assert (driver.evidence, driver.high) == pytest.approx((0, 0.036))


def test_the_industry_is_set_in_training_and_may_be_added_with_init(calm):
    loans, run = calm
    assert rise(stress(run, loans, macro_options={"industry": "cards"})) > 1.2
    with pytest.raises(rollcast.InputError, match="so train with it"):
        stress(run, loans, macro_options={"industry": "business"})
    plain, quiet = train(loans, CALM), {"trainer": {"progress": False}, "challengers": []}
    added = rollcast.train(loans, init=plain, macro_options={"industry": "cards"}, **quiet)
    inherited = rollcast.train(loans, init=added, **quiet)
    for child in added, inherited:
        assert rise(stress(child, loans)) == pytest.approx(rise(stress(run, loans)), rel=0.02)


def test_a_lag_or_a_later_start_lets_no_echo_through(pandemic):
    loans, unemployment = pandemic
    lagged = train(loans, unemployment, exceptional=[["2020-04", "2021-09"]], lag=2)
    assert lagged.model.features.drivers[0].high == 5
    with warns("exceptional_as_of", "face value"):
        stress(lagged, loans, as_of="2021-03")
    later = train(book("2022-07", "2024-06", size=300), unemployment, industry="cards")
    assert [term.centre for term in later.model.features.cycle.terms] == pytest.approx([5, 0])
