import io

import numpy as np
import pandas as pd
import pytest
from tapes import quick_run, remedy, warned

import rollcast
from rollcast.data.layouts import lifetimes, reading
from rollcast.data.tables import read as tables

SMALL = """\
id,issue_d,term,int_rate,loan_amnt,loan_status,last_pymnt_d,out_prncp
paid,Jan-2020, 6 months,12%,600,Fully Paid,Jul-2020,0
early,Jan-2020,3 years,12%,600,Fully Paid,Mar-2020,0
lost,Jan-2020,36 months,12%,600,Off policy. Status:Charged Off,Apr-2020,0
never,Feb-2020,36 months,12%,600,Charged Off,,0
recent,Jan-2020,36 months,12%,600,Charged Off,Nov-2020,0
open,Jan-2020,36 months,12%,600,Current,Oct-2020,400
late,Jan-2020,36 months,0%,720,Late (31-120 days),Aug-2020,555
"""
STATED = {"as_of": "2020-12", "default_lag": 3}


def small():
    return pd.read_csv(io.StringIO(SMALL))


def read(loans, **data):
    return warned(rollcast.read_loans, loans, data={"format": "lifetimes", **data})


def ends(rows):
    last = rows.groupby("loan_id").last()
    return dict(zip(last.index, last["date"] + " " + last["state"], strict=True))


def book(loans=1500):
    """Closed loans, with honest fields, and later ones under names that say nothing."""
    random = np.random.default_rng(0)
    score, amount = random.normal(size=loans), random.integers(10, 300, loans) * 100
    term, start = random.choice([12, 24], loans), random.integers(0, 12, loans)
    lost = random.random(loans) < 1 / (1 + np.exp(2 + 1.5 * score))
    life = random.integers(1, term + 1)
    first = pd.Period("2018-01", "M")
    return pd.DataFrame(
        {
            "start": [str(first + int(month)) for month in start],
            "end": [str(first + int(month)) for month in start + life],
            "outcome": np.where(lost, "default", "repaid"),
            "term": term,
            "amount": amount,
            "rate": 8 - score.clip(-3, 3),
            "score": score,
            "instalment": amount / term,
            "age": random.integers(20, 70, loans),
            "state": random.choice(["NY", "CA"], loans),
            "mths_since_last_delinq": random.integers(0, 90, loans),
            "hardship_flag": "N",
            "story": [f"I need it, for reason {n}" for n in range(loans)],
            "x": lost * (random.random(loans) < 0.3) * amount / 10,
            "y": amount * np.where(lost, life / (term + 1), 1),
            "z": life * amount * 0.01,
            "w": np.where(lost & (random.random(loans) < 0.2), "agency", "none"),
        }
    )


def test_each_loan_runs_to_its_end_or_to_the_cut_off():
    rows, text = read(small(), **STATED)
    assert ends(rows) == {
        "paid": "2020-07 matured",
        "early": "2020-03 prepaid",
        "lost": "2020-07 default",
        "never": "2020-05 default",
        "recent": "2020-12 default",
        "open": "2020-12 performing",
        "late": "2020-12 performing",
    }
    assert text == ""
    assert "last_payment=last_pymnt_d" in " ".join(rows.attrs["audit"]["notes"])


def test_the_balance_follows_the_schedule_until_the_month_of_the_file():
    rows = read(small(), **STATED)[0].set_index("loan_id")
    owed = [600.0]
    for _ in range(5):
        owed.append(owed[-1] * 1.01 - 600 * 0.01 / (1 - 1.01**-6))
    assert rows.loc["paid", "balance"].tolist()[:6] == pytest.approx(owed)
    assert rows.loc["paid", "remaining_term"].tolist() == [6, 5, 4, 3, 2, 1, 0]
    assert rows.loc["late", "balance"].tolist() == pytest.approx([*range(720, 500, -20), 555])
    assert rows.loc["late", "age"].tolist() == list(range(12))


def test_guesses_are_shown():
    rows, text = read(small())
    assert "data.default_lag=5" in text
    assert "data.as_of=2020-11" in text
    assert ends(rows)["lost"] == "2020-09 default"
    assert ends(rows)["open"] == "2020-11 performing"


def test_an_earlier_cut_off_knows_nothing_of_what_followed():
    rows, _ = read(small(), as_of="2020-06", default_lag=3)
    assert set(ends(rows).values()) == {"2020-06 performing", "2020-03 prepaid", "2020-05 default"}
    assert rows["balance"].min() > 100
    assert 400 not in rows["balance"].tolist()


def test_a_last_payment_named_as_the_end_still_gets_the_lag():
    loans = small().rename(columns={"last_pymnt_d": "Zuletzt"})
    rows, _ = read(loans, columns={"end": "Zuletzt"}, **STATED)
    assert ends(rows) == ends(read(small(), **STATED)[0])


def test_codes_are_mapped_and_never_guessed():
    loans = small().assign(loan_status=[2, 2, 1, 1, 1, 0, 0])
    with pytest.raises(rollcast.InputError, match="no known outcome"):
        read(loans)
    rows, _ = read(loans, codes={0: "open", 1: "default", 2: "prepaid"}, **STATED)
    assert ends(rows) == ends(read(small(), **STATED)[0])


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda loans: loans.assign(term=loans["term"] / 12), "data.scale.term=12"),
        (lambda loans: loans.assign(end=loans["end"].where(loans.index > 6)), "7 loans were left"),
        (lambda loans: loans.replace({"outcome": {"repaid": "open"}}), "but no outcome"),
        (lambda loans: loans.assign(start="2018-01", term=12, end="2019-01"), "planned end"),
    ],
)
def test_what_would_mislead_is_warned_of(spoil, said):
    assert said in read(spoil(book(200)))[1]
    assert said not in read(book(200))[1]


def test_what_is_known_only_later_is_no_feature():
    rows, text = read(book())
    honest = {"amount", "score", "instalment", "other_age", "other_state", "mths_since_last_delinq"}
    own = {"loan_id", "date", "state", "age", "remaining_term", "balance", "rate", "term"}
    assert set(rows) == honest | own
    assert "ended: x, y, z, w" in text
    assert "hardship_flag" in text
    assert set(read(book(), keep=["z"])[0]) == honest | own | {"z"}
    listed, text = read(book(), features=["score"])
    assert (set(listed), text) == (own | {"score"}, "")
    with pytest.raises(rollcast.InputError, match="features names scor,"):
        read(book(), features=["scor"])


def test_a_static_table_is_screened_too(tmp_path):
    pd.DataFrame({"id": small()["id"], "income": 5, "recoveries": 1}).to_csv(tmp_path / "s.csv")
    rows, text = read(small(), static=str(tmp_path / "s.csv"), **STATED)
    assert "income" in rows
    assert "recoveries" not in rows
    assert "recoveries" in text


def test_small_batches_and_a_sample_give_the_same_rows(monkeypatch):
    whole, _ = read(book())
    monkeypatch.setattr(tables, "BATCH_CELLS", 5_000)
    monkeypatch.setattr(reading, "BATCH_CELLS", 20_000)
    monkeypatch.setattr(lifetimes, "SAMPLE_LOANS", 1_000)
    pd.testing.assert_frame_equal(read(book())[0], whole)


def test_a_run_scores_open_loans_at_their_own_cut_off():
    run, _ = warned(quick_run, book(300), format="lifetimes", as_of="2020-12", features=["score"])
    loans = book(300)[:40].drop(columns="end").assign(start="2022-01", term=24, outcome="Current")
    loans.loc[0, "outcome"] = "Late (31-120 days)"
    scores, text = warned(rollcast.score, run, loans, data={"as_of": "2022-06"})
    assert (len(scores.loans), scores.facts["as_of"]) == (40, "2022-06")
    assert "1 open loans are late" in text
    assert remedy(text, "codes") == {"codes": {"Late (31-120 days)": "default"}}
    assert warned(rollcast.score, run, loans)[0].facts["as_of"] == "2022-01"


@pytest.mark.parametrize("outcome", ["Paid late", "Settled after 90 days", "Closed"])
def test_an_outcome_that_may_be_an_end_is_not_taken_as_open(outcome):
    with pytest.raises(rollcast.InputError, match="no known outcome"):
        read(small().assign(loan_status=outcome))
