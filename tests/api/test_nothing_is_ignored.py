"""A setting that does nothing is told, and a column that is not used stops nothing."""

import html

import numpy as np
import pandas as pd
import pytest
from tapes import counts, quick_run, tape, warned

import rollcast


@pytest.fixture(scope="module")
def run():
    return quick_run(tape())


@pytest.mark.parametrize(
    "data",
    [
        {"exit_codes": {"W": "default"}},
        {"exit_at": "last_row"},
        {"default_in_forbearance": True},
        {"default_at": 120},
        {"static_sheet": "Loans"},
        {"codes": {"Curent": "performing"}},
    ],
    ids=lambda data: next(iter(data)),
)
def test_idle_reading_settings(data):
    text = warned(rollcast.read_loans, tape(), data=data)[1]
    assert f"data.{next(iter(data))} has no effect" in text


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"standard": "cecl"}, "standard"),
        ({"lgd": 0.4, "pd_rise": 3}, "pd_rise"),
        ({"lgd": 0.4, "standard": "cecl", "origination_pd": "first"}, "origination_pd"),
        ({"redate": True}, "redate"),
        ({"data": {"scale": {"balanse": 10}}}, "data.scale.balanse"),
        ({"data": {"vanished": {"dpd90": "default"}}}, "data.vanished"),
        ({"macro_options": {"lag": 2}}, "macro.* settings"),
    ],
)
def test_idle_scoring_settings(run, options, name):
    loans = tape().assign(first=0.01)
    assert "no effect" not in warned(rollcast.score, run, loans, lgd=0.4)[1]
    text = warned(rollcast.score, run, loans, **options)[1]
    assert f"{name} has no effect" in text or f"{name} have no effect" in text


def test_idle_training_and_evaluation_settings(run):
    model, trainer = {"whole_path": True}, {"max_epochs": 0}
    text = warned(rollcast.train, tape(), model=model, trainer=trainer, challengers=[])[1]
    assert "model.whole_path has no effect" in text
    text = warned(rollcast.evaluate, run, data={"scale": {"balance": 10}}, evidence=False)[1]
    assert "data.scale can have no effect" in text


def with_faulty_columns(loans):
    number = np.arange(len(loans))
    faulty = loans.assign(
        asset=np.where(number % 3, "7", "8B"), ltv=np.where(number % 2, "0.8", "?")
    )
    return pd.concat([faulty, faulty[:5].assign(asset="9")])


def test_columns_that_are_not_used_stop_nothing(run):
    loans = with_faulty_columns(tape())
    with pytest.raises(rollcast.InputError):
        rollcast.read_loans(loans)
    found, text = counts(loans.assign(rate=0.05, origination_date="soon"))
    pd.testing.assert_frame_equal(found, counts(tape())[0])
    assert text == ""
    assert rollcast.score(run, loans, lgd=0.4).ecl == rollcast.score(run, tape(), lgd=0.4).ecl


@pytest.mark.parametrize(
    ("name", "first"), [("vintage", 2001), ("orig_year", 2001), ("vintage", 201901)]
)
def test_a_matrix_for_each_vintage(name, first):
    loans = tape()
    loans[name] = first + loans["loan_id"].str[1:].astype(int) % (12 if first > 3000 else 15)
    result, text = warned(rollcast.estimate, loans, by=name)
    assert list(result.segments.counts.index.unique(0)) == sorted(map(str, loans[name].unique()))
    assert text == ""


def with_loss_columns(loans):
    number = loans["loan_id"].str[1:].astype(int)
    return loans.assign(
        LGD=number % 5 / 10, netRecovery=number % 7, ifrs9_stage=number % 3, lifestage=number % 4
    )


@pytest.mark.parametrize("data", [{}, {"ignore": ["LGD"]}])
def test_the_lgd_does_not_move_the_pd(data):
    loans = with_loss_columns(tape())
    run, text = warned(quick_run, loans, **data)
    assert "netRecovery, ifrs9_stage" in text
    assert run.schema.numeric == ("balance", "rate", "remaining_term", "lifestage")
    once, twice = (
        rollcast.score(run, loans.assign(LGD=n * loans["LGD"]), lgd="LGD") for n in (1, 2)
    )
    assert twice.loans["pd_lifetime"].equals(once.loans["pd_lifetime"])
    assert twice.ecl == pytest.approx(2 * once.ecl)


def test_a_loss_column_that_is_a_feature_is_told():
    loans = with_loss_columns(tape())
    run = warned(quick_run, loans, numeric=["LGD"])[0]
    assert "lgd=LGD is also a feature" in warned(rollcast.score, run, loans, lgd="LGD")[1]


def test_a_run_that_saw_no_default_fails_and_heads_its_scores_with_that(tmp_path):
    loans = tape().query("state != 'default'")
    run, _ = warned(quick_run, loans)
    run.save(tmp_path / "run")
    findings = warned(rollcast.evaluate, tmp_path / "run", loans)[0].findings
    assert findings[0][:2] == ("Training data", "fail")
    _, text = warned(rollcast.score, tmp_path / "run", loans, lgd=0.4, out=tmp_path / "scores")
    page = html.unescape((tmp_path / "scores/report.html").read_text(encoding="utf-8"))
    assert "The run saw no default" in text
    assert '<p class="lead">The run saw no default' in page
    assert "stop before the file does" in page
    mended = quick_run(loans, vanished={"dpd90": "default"})
    assert rollcast.score(mended, tape()).loans.equals(
        rollcast.score(quick_run(tape()), tape()).loans
    )


def test_a_doubted_history_calls_for_care_in_validation(tmp_path):
    loans = tape()
    lost = loans.loc[loans["state"] == "default", "loan_id"].iloc[::2]
    thinned = loans[~(loans["loan_id"].isin(lost) & (loans["state"] == "default"))]
    warned(quick_run, thinned)[0].save(tmp_path / "run")
    first = rollcast.evaluate(tmp_path / "run", loans).findings[0]
    assert first[:2] == ("Training data", "watch")
    assert f"{len(lost)} of " in first.text
    assert rollcast.evaluate(quick_run(loans), loans).findings[0].topic != "Training data"


def test_the_way_to_a_90_day_default_fits_the_states(run):
    names = {"performing": "Stage 1", "dpd30": "Stage 2", "dpd60": "Stage 2", "dpd90": "Stage 3"}
    loans = tape().assign(state=tape()["state"].replace(names))
    own = quick_run(loans)
    notes = [
        " ".join(warned(rollcast.score, *on, lgd=0.4)[0].notes)
        for on in ((own, loans), (run, tape()))
    ]
    assert "Stage 3 mapped to default in data.codes" in notes[0]
    assert "data.default_at=90" in notes[1]


def test_a_sole_exit_is_the_default_only_by_a_guess_that_is_told():
    loans = tape().query("state != 'prepaid'")
    loans = loans.assign(state=np.where(loans["state"] == "default", "Gone", "Here"))
    data = {"states": ["Here", "Gone"], "absorbing": ["Gone"], "vanished": {"any": "censored"}}
    guessed, text = warned(quick_run, loans, **data)
    assert guessed.states.default == "Gone"
    assert "Gone was taken as the default" in text
    assert quick_run(loans, **data, payoffs=["Gone"]).states.default is None
