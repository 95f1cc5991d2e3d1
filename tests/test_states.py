"""What states mean: suggested by their names, set by the user, and kept by the run."""

import pandas as pd
import pytest
from tapes import LAST, counts, diagnosed, quick_run, remedy, tape, warned

import rollcast
from rollcast.states import found_states, named_space, warn_of_guessed_days

STAGES = {"performing": "Stage 1", "dpd30": "Stage 2", "dpd60": "Stage 2", "dpd90": "Stage 3"}
GRADES = {"performing": "Pass", "dpd30": "Special Mention", "dpd60": "Substandard"}
GRADES |= {"dpd90": "Doubtful", "default": "Loss"}


def renamed(names):
    return tape().replace({"state": names})


@pytest.mark.parametrize(
    ("names", "days", "guessed"),
    [
        ("performing,non_performing", [0, 90], ""),
        ("Stage 1,Stage 2,Stage 3", [0, 30, 90], ""),
        ("Standard,SMA-1,SMA-2,NPA", [0, 30, 60, 90], "SMA-1, SMA-2"),
        ("Pass,Special Mention,Substandard", [0, 30, 90], "Special Mention, Substandard"),
        ("AAA,BB+,CCC", [0, 0, 0], ""),
        ("Aaa,Baa2,Caa1", [0, 0, 0], ""),
        ("A,B,C", [0, 0, 0], "B, C"),
        ("R1,R2,R3", [0, 0, 0], "R2, R3"),
        ("0,30,60,90", [0, 30, 60, 90], ""),
        ("0,1,2", [0, 0, 0], "1, 2"),
        ("Current,1-29,30-59,90+", [0, 1, 30, 90], ""),
        ("Current,<30 dpd,dpd45", [0, 0, 45], ""),
        ("Current,1 month late,3+ months", [0, 30, 90], ""),
        ("Current,Bucket 1,Bucket 3", [0, 30, 90], "Bucket 1, Bucket 3"),
        ("Current,Late (31-120 days),legal", [0, 31, 31], "Late (31-120 days), legal"),
        ("Current,Related party", [0, 0], "Related party"),
    ],
)
def test_what_names_suggest_and_which_of_it_is_a_guess(names, days, guessed):
    space = rollcast.StateSpace(tuple(names.split(",")))
    assert list(space.days_late.values()) == days
    told = diagnosed(warn_of_guessed_days, space, (), "")
    named = [(d.code, d.message.split(" are in ")[1].split(" was ")[0]) for d in told]
    assert named == ([("days_late_guessed", guessed)] if guessed else [])
    assert diagnosed(warn_of_guessed_days, space, space.names, "") == []


@pytest.mark.parametrize(
    "names",
    [
        "Pass,Watch,Special Mention,Substandard,Doubtful,Loss",
        "Performing,Underperforming,Non-performing,Written off,Repaid",
        "Current,Late (16-30 days),Late (31-120 days),Charged Off,Fully Paid",
    ],
)
def test_known_scales_are_ordered_and_have_their_default(names):
    names = names.split(",")
    assert found_states(sorted(names)) == names
    assert named_space(names).default in ("Loss", "Written off", "Charged Off")


def test_every_command_reads_the_regulators_grades_alike():
    loans = renamed(GRADES)
    run, text = warned(quick_run, loans)
    assert run.states == rollcast.estimate(loans).space
    assert run.states == warned(rollcast.inspect, loans)[0].space
    assert (run.states.transient, run.states.default) == (tuple(GRADES.values())[:4], "Loss")
    assert remedy(text, "days_late")["days_late"] == {
        "Special Mention": 30,
        "Substandard": 90,
        "Doubtful": 90,
    }


def scores(run, loans, **options):
    found, text = warned(rollcast.score, run, loans, lgd=0.4, **options)
    return found.loans[["pd_12m", "pd_lifetime", "prepay_lifetime", "stage", "ecl"]], text


@pytest.mark.parametrize(
    ("name", "data"), [("non_performing", {}), ("Kategorie X", {"days_late": {"Kategorie X": 90}})]
)
def test_renaming_a_state_changes_no_figure(name, data, tmp_path):
    found = []
    for late, settings in ("dpd90", {}), (name, data):
        loans = renamed(dict.fromkeys(["dpd30", "dpd60", "dpd90"], late))
        states = ["performing", late, "default", "prepaid", "matured"]
        quick_run(loans, states=states, **settings).save(tmp_path / late)
        figures, text = scores(tmp_path / late, loans)
        assert "guessed" not in text
        found.append(figures)
    assert set(found[0]["stage"]) == {1, 3}
    pd.testing.assert_frame_equal(*found)


def test_a_guess_that_decides_a_stage_is_told_and_can_be_corrected_at_scoring():
    loans = renamed({"performing": "A", "dpd30": "B", "dpd60": "B", "dpd90": "C"})
    run, text = warned(quick_run, loans, states=["A", "B", "C", "default", "prepaid"])
    assert "repaid at their term" in text
    figures, text = scores(run, loans)
    assert set(figures["stage"]) == {1}
    assert "Days late decide a loan's maturity and stage" in text
    figures, text = scores(run, loans, data={"days_late": {"B": 30, "C": 90}})
    expected = (
        loans.query(f"date == '{LAST}'")
        .sort_values("loan_id")["state"]
        .map({"A": 1, "B": 2, "C": 3})
    )
    assert figures["stage"].tolist() == expected.dropna().tolist()
    assert "guessed" not in text
    assert run.states.days_late["C"] == 0


def test_days_past_due_fall_into_the_users_states():
    days = {"performing": 3, "dpd30": 31, "dpd60": 89, "dpd90": 95, "default": 180}
    loans = tape().query("state != 'prepaid'")
    loans = loans.assign(days_past_due=loans["state"].map(days))
    data = {"states": ["Stage 1", "Stage 2", "Stage 3", "default"]}
    found = warned(rollcast.read_loans, loans.drop(columns="state"), data=data)[0]["state"]
    assert found.value_counts().to_dict() == loans["state"].replace(STAGES).value_counts().to_dict()


def test_a_payoff_absorbs_by_its_name_or_by_the_setting():
    truth = counts(tape())[0]["prepaid"].sum()
    states = ["performing", "dpd30", "dpd60", "dpd90", "Charged Off"]
    for name, data in (
        ("Fully Paid", {}),
        ("Fully Paid", {"absorbing": ["Charged Off"]}),
        ("Getilgt", {"absorbing": ["Getilgt"], "payoffs": ["Getilgt"]}),
    ):
        loans = renamed({"prepaid": name, "default": "Charged Off"})
        run, text = warned(quick_run, loans, states=[*states, name], **data)
        assert (run.states.payoffs, run.states.default, text) == ((name,), "Charged Off", "")
        assert run.provenance.audit["endings"][name] == truth
    assert "enter Getilgt and never move on" in warned(quick_run, loans, states=[*states, name])[1]


def test_letting_default_cure_leaves_payoffs_absorbing():
    loans = tape()
    cured = loans[(loans["state"] == "default") & (loans["date"] == "2021-05")]
    loans = pd.concat([loans, cured.assign(date=LAST, state="performing", balance=1)])
    found = warned(rollcast.estimate, loans, data={"absorbing": []})[0]
    assert found.space.absorbing == ("prepaid", "matured")
    assert found.matrix.loc["default", "performing"] == 1


def test_a_second_kind_of_default_is_a_step_or_is_named():
    loans = renamed({"dpd90": "Default", "default": "Charged Off"})
    states = ["performing", "dpd30", "dpd60", "Default", "Charged Off", "prepaid"]
    run = quick_run(loans, states=states, default="Charged Off")
    assert run.states.days_late["Default"] == 90
    loans = tape()
    loans.loc[loans.index[loans["state"] == "default"][::2], "state"] = "Written Off"
    states = ["performing", "dpd30", "dpd60", "dpd90", "Written Off", "default", "prepaid"]
    text = warned(rollcast.read_loans, loans, data={"states": states})[1]
    assert remedy(text, "codes") == {"codes": {"Written Off": "default"}}


def test_states_in_the_wrong_order_or_unknown_to_a_setting():
    states = ["performing", "dpd90", "dpd60", "dpd30", "default", "prepaid"]
    assert "not listed from best to worst" in counts(tape(), states=states)[1]
    for data in {"days_late": {"Stage 2": 30}}, {"payoffs": ["default"]}:
        with pytest.raises(rollcast.InputError, match="takes only"):
            rollcast.read_loans(tape(), data=data)
