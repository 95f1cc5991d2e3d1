from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from coded import warns
from ctmc_samples import ALLOWED, BASE, SLOPE, history, square
from scipy.linalg import expm

from rollcast import fit_generator
from rollcast.classical.continuous.chain import Chain
from rollcast.classical.continuous.fit import fit_counts, fit_history, fit_matrix
from rollcast.classical.continuous.settings import GeneratorSettings
from rollcast.data.macro.read import read_series
from rollcast.errors import InputError, RollcastWarning
from rollcast.markov.continuous.entropy import Entropy
from rollcast.markov.continuous.generators import fault
from rollcast.markov.continuous.gibbs import Sampler

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = square([[80, 20, 0], [15, 65, 20], [0, 0, 0]])
QUICK = Sampler(300, 30, 2)
# Unemployment is 4 in the first half of 2020 and 10 in the second.
MONTHS = [f"2020-{month:02d}" for month in range(1, 13)]
MACRO = pd.DataFrame({"date": MONTHS, "unemployment": [4] * 6 + [10] * 6})


def rows(*records, clock="time"):
    return pd.DataFrame(records, columns=["loan_id", clock, "state"])


@pytest.fixture(scope="module")
def reviews():
    return history(1500)


@pytest.fixture(scope="module")
def pipeline(reviews):
    return fit_history(
        reviews, GeneratorSettings(method="pipeline", covariates=["x"], sampler=QUICK)
    )


def test_every_stage_recovers_the_linear_truth(pipeline):
    assert list(pipeline.stages) == ["mle", "bayes", "entropy"]
    for chain in pipeline.stages.values():
        table = chain.coefficients()
        z = (table["rate"] - np.array([BASE, SLOPE])[:, ALLOWED].ravel()) / table["error"]
        assert z.abs().max() < 3.5
        assert all(fault(chain.generator({"x": x})) is None for x in (-1, 0.3, 1))
    entropy = pipeline.details["entropy"]
    assert entropy["rms_after"] < entropy["rms_before"] < 0.03


def test_credible_and_wald_intervals_agree_in_a_large_sample(pipeline):
    wald, credible = (pipeline.stages[name].rates({"x": 0.5}) for name in ("mle", "bayes"))
    widths = [table["upper"] - table["lower"] for table in (wald, credible)]
    np.testing.assert_allclose(*widths, rtol=0.2)
    assert wald["rate"].between(credible["lower"], credible["upper"]).all()


def test_pds_follow_a_monthly_path(pipeline):
    chain, path = pipeline.chain, pd.DataFrame({"x": [1] * 12 + [-1] * 12})
    bad, good = (chain.generator({"x": x}).to_numpy() for x in (1, -1))
    table = chain.pd_intervals([2], path)
    np.testing.assert_allclose(table["pd"], (expm(bad) @ expm(good))[:2, 2])
    assert ((table["lower"] < table["pd"]) & (table["pd"] < table["upper"])).all()
    with pytest.raises(InputError, match="x=2 is outside -1 to 1"):
        chain.pd_curves([1], {"x": 2})
    with pytest.raises(InputError, match="depend on x"):
        chain.generator({"y": 0})


def test_a_regime_s_generator_is_that_of_its_own_intervals():
    table = history(400, reviews=1)
    table["cycle"] = np.where(table["loan_id"] % 2, "boom", "bust")
    fit = fit_history(table, GeneratorSettings(regime="cycle"))
    alone = fit_generator(table[table["cycle"] == "bust"]).chain.generator()
    np.testing.assert_allclose(fit.chain.generator({"cycle": "bust"}), alone, atol=1e-4)


def test_counts_and_their_history_give_one_fit():
    pairs = [(i, j) for (i, j), n in COUNTS.stack().items() for _ in range(n)]
    table = rows(*((loan, 2 * t, pair[t]) for loan, pair in enumerate(pairs) for t in (0, 1)))
    counted, listed = fit_counts(COUNTS, GeneratorSettings(years=2)), fit_generator(table)
    np.testing.assert_allclose(counted.chain.generator(), listed.chain.generator(), atol=1e-7)
    assert counted.log_likelihood == pytest.approx(listed.log_likelihood)


def test_rating_actions_give_moves_per_year_at_risk():
    table = rows(
        *[(1, 0, "A"), (1, 1, "B"), (1, 3, "D")],
        *[(2, 0, "A"), (2, 2, "NR"), (2, 4, "B"), (2, 5, "A"), (2, 9, "D")],
        (3, 1, "A"),
    )
    generator = fit_history(table, GeneratorSettings(exact="all", until="6")).chain.generator()
    np.testing.assert_allclose(generator.to_numpy()[ALLOWED], [1 / 9, 0, 1 / 3, 1 / 3], atol=1e-3)
    with warns("no_end_of_observation", "until=DATE"):
        fit_history(table, GeneratorSettings(exact="all"))


def test_a_simulated_history_gives_back_its_generator():
    table = Chain.from_generator(square(BASE)).simulate({"A": 1500, "B": 500}, years=3)
    rates = fit_history(table, GeneratorSettings(exact="all")).chain.rates()
    assert ((rates["rate"] - BASE[ALLOWED]) / rates["error"]).abs().max() < 3


def test_actions_read_as_reviews_are_pointed_out():
    table = Chain.from_generator(square(BASE)).simulate({"A": 60}, years=60)
    with pytest.warns(RollcastWarning) as caught:
        fit_generator(table)
    assert "set exact=all" in str(caught[0].message)
    assert caught[0].message.code == "actions_as_reviews"


@pytest.mark.parametrize("model", [{"regime": "unemployment"}, {"covariates": ["unemployment"]}])
def test_a_dated_move_belongs_to_the_economy_of_its_month(model):
    defaults = ["2020-06-30", "2020-07-01", "2020-12-31"]
    starts = [(loan, "2019-12-31", "A") for loan in range(4)]
    table = rows(*starts, *((loan, day, "D") for loan, day in enumerate(defaults)), clock="date")
    settings = GeneratorSettings(exact="all", until="2020-12", **model)
    chain = fit_history(table, settings, macro=read_series(MACRO)).chain
    found = [chain.generator({"unemployment": u}).loc["A", "D"] for u in (4, 10)]
    np.testing.assert_allclose(found, [365.25 / (4 * 182), 2 * 365.25 / (2 * 184 + 1)], rtol=0.01)


def test_a_macro_series_is_averaged_over_each_gap():
    table = history(300, reviews=1).drop(columns="x")
    later, kind = table.index >= 300, table["loan_id"] % 3
    table["time"] = 2020 + np.where(later, np.take([0.5, 1, 1], kind), np.take([0, 0, 0.5], kind))
    settings = GeneratorSettings(covariates=["unemployment"])
    by_column = fit_history(table.assign(unemployment=np.take([4, 7, 10], kind)), settings)
    by_macro = fit_history(table, settings, macro=read_series(MACRO))
    assert by_macro.log_likelihood == pytest.approx(by_column.log_likelihood)
    with pytest.raises(InputError, match="no unemployment for 2020-11 to 2020-12"):
        fit_history(table, settings, macro=read_series(MACRO[:10]))


def test_structural_zeros_hold_whatever_the_order_of_the_mask():
    mask = square([[0, 0, 0], [1, 0, 1], [0, 1, 0]], ["D", "B", "A"])
    counts = COUNTS + square([[0, 0, 30], [0, 0, 0], [0, 0, 0]])
    fit = fit_counts(counts, GeneratorSettings(method="pipeline", sampler=QUICK, allowed=mask))
    for chain in fit.stages.values():
        assert chain.generator().loc["A", "D"] == 0 < chain.matrix().loc["A", "D"]
    mask.loc["B", "A"] = 0
    with pytest.raises(InputError, match="B → A, which no route"):
        fit_generator(counts=counts, allowed=mask)


def test_a_grade_that_nobody_left_is_not_absorbing_and_bayes_gives_it_a_pd():
    counts = square([[40, 0, 0], [15, 65, 20], [0, 0, 0]])
    fit = fit_counts(counts, GeneratorSettings(method="bayes", sampler=Sampler(600, 30, 2)))
    assert fit.stages["mle"].pd_curves(1).loc[1, "A"] == 0
    assert 0 < fit.chain.pd_curves(1).loc[1, "A"] < 1 / 40


def test_withdrawals_in_counts_are_censored():
    fit = fit_generator(counts=COUNTS.assign(NR=[7, 9, 0]))
    assert fit.log_likelihood == pytest.approx(fit_generator(counts=COUNTS).log_likelihood)
    assert "NR" in fit.notes[0]


def test_doubtful_fits_warn(reviews):
    with warns("fit_not_converged", "did not converge"):
        assert not fit_history(reviews, GeneratorSettings(max_iterations=1)).to_dict()["converged"]
    with warns("unidentified_rates", "not identified.*B → D"):
        fit_generator(
            counts=square([[80, 15, 5], [0, 0, 0], [0, 0, 0]]), allowed=square(ALLOWED * 1)
        )
    with warns("chains_not_mixed", "have not mixed"):
        fit_counts(COUNTS, GeneratorSettings(method="bayes", sampler=Sampler(10, 0)))
    with warns("poor_embedding", "misses a probability.*determinant"):
        fit_generator(matrix=square([[0.2, 0.7, 0.1], [0.7, 0.2, 0.1], [0, 0, 1]]))


def test_a_fit_notes_its_states_as_they_were_finally_read():
    table = history(200, reviews=1)
    table["state"] = table["state"].map({"A": "x", "B": "y", "D": "z"})
    with warns("absorbing_assumed", "Nothing leaves z"):
        fit = fit_generator(table)
    (states,) = (note for note in fit.notes if note.startswith("States, best first"))
    assert "x, y. Exits: z" in states
    assert states in fit.audit.notes
    assert fit.warnings == fit.audit.warnings != []


def test_a_fit_s_warning_can_be_accepted_or_made_fatal(reviews):
    fit = fit_generator(reviews, max_iterations=1, accept=["fit_not_converged"], strict=True)
    assert not fit.warnings
    assert "did not converge" in fit.notes[-1]
    with pytest.warns(RollcastWarning), pytest.raises(InputError, match="fit_not_converged"):
        fit_generator(reviews, max_iterations=1, strict=True)


def test_a_program_can_add_a_warning_to_a_fit():
    fit = fit_generator(counts=COUNTS)
    with pytest.warns(RollcastWarning, match="^Old data.$"):
        fit.warn("Old data.")
    assert fit.to_dict()["warnings"] == ["Old data."]


def test_a_stack_by_horizon_is_its_own_target():
    slower = {1: BASE, 5: 0.8 * BASE, 10: 0.7 * BASE}
    stack = pd.concat({t: square(expm(t * q)) for t, q in slower.items()}, names=["horizon"])
    fit = fit_matrix(stack.reset_index(), GeneratorSettings(method="entropy", match="default"))
    assert set(fit.residuals["to"]) == {"D"}
    assert fit.details["entropy"]["rms_after"] < fit.details["entropy"]["rms_before"] / 2
    curves = fit.chain.pd_curves([1, 5, 10]).to_numpy().ravel()
    np.testing.assert_allclose(fit.residuals["after"], curves)


def test_a_single_target_matrix_spans_a_year():
    def matrix(pd_a):
        return pd.DataFrame(
            [[0.9 - pd_a, 0.1, pd_a], [0.1, 0.8, 0.1], [0, 0, 1]], *[list("ABD")] * 2
        )

    fit = fit_generator(
        matrix=matrix(0.01), method="entropy", targets=matrix(0.03), entropy={"trust": 1e6}
    )
    assert fit.chain.pd_curves(1).loc[1, "A"] == pytest.approx(0.03, abs=1e-4)


def test_default_rates_can_be_targets_for_a_given_economy(reviews):
    targets = pd.DataFrame({"years": [1, 3], "x": [1, -1], "A": [0.2, None], "B": [None, "15%"]})
    settings = GeneratorSettings(method="entropy", covariates=["x"], entropy=Entropy(trust=1e5))
    chain = fit_history(reviews, replace(settings, targets=targets)).chain
    assert chain.pd_curves(1, {"x": 1}).loc[1, "A"] == pytest.approx(0.2, abs=1e-4)
    assert chain.pd_curves(3, {"x": -1}).loc[3, "B"] == pytest.approx(0.15, abs=1e-4)
    with pytest.raises(InputError, match="as fractions"):
        fit_history(reviews, replace(settings, targets=targets.assign(A=20)))


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"x": np.nan}, {"covariates": ["x"]}, "loan 0 at time 0 has no x"),
        ({"x": 3}, {"covariates": ["x"]}, "range of x is 3 to 3"),
        (
            {"y": lambda table: 2 * table["x"]},
            {"covariates": ["x", "y"]},
            "follows from the others",
        ),
        ({}, {"covariates": ["x"], "ranges": {"x": [0, 1]}}, "x=-1 is outside 0 to 1"),
        ({"loan_id": lambda table: table.index}, {}, "no loan with a known state at two times"),
        ({"y": lambda table: table.index}, {"regime": "y"}, "limit is 20"),
        ({}, {"exact": "all", "until": "soon"}, "until=soon"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_refused(change, settings, message):
    with pytest.raises(InputError, match=message):
        fit_history(history(40).assign(**change), GeneratorSettings(**settings))
