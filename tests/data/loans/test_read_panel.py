import io
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

import rollcast
from rollcast.data.calendar import Calendar
from rollcast.data.loans.prepare import spool
from rollcast.data.loans.read_options import ReadOptions, Schema
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import panel_frame, read_panel
from rollcast.errors import InputError, RollcastWarning
from rollcast.run.saved import rebuilt

pytestmark = pytest.mark.filterwarnings("error::rollcast.errors.RollcastWarning")


def loan(name="a", **columns):
    months = len(next(iter(columns.values())))
    dates = pd.period_range("2015-01", periods=months, freq="M").astype(str)
    return pd.DataFrame({"loan_id": name, "date": dates} | columns)


def book(**columns):
    """One row for each of several loans."""
    ids = [f"{n:03d}" for n in range(len(next(iter(columns.values()))))]
    return pd.DataFrame({"loan_id": ids, "date": "2015-01", "state": "current"} | columns)


def read(frame, like=None, **settings):
    return read_panel(frame, DataSettings(**settings), ReadOptions(like))


def states(panel):
    return " ".join(panel_frame(panel)["state"].fillna("?"))


def test_moves_never_bridge_a_gap_an_unknown_or_an_end():
    frame = loan(state=["current", "dpd30", "", "dpd30", "dpd60", "dpd60", "default", "current"])
    panel = read(frame.drop(index=4))
    assert states(panel) == "performing dpd30 ? dpd30 dpd60 default performing"
    assert panel.moves().tolist() == [0, 4]
    assert panel.ended.tolist() == [False] * 6 + [True]
    assert panel.audit.to_dict()["set_aside"] == {"after the loan's end": 1, "unknown state": 1}


def test_ids_are_text(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Loan ID,Date,State\n7,201501,current\n007,201501,current\nNA,201501,90+\n 7,201502,x\n"
    )
    panel = read(path)
    assert panel.loan_ids.to_pylist() == ["007", "7", "NA"]
    assert panel.offsets.tolist() == [0, 1, 3, 4]


def test_state_spellings():
    written = [
        "Current",
        "30 DPD",
        "60-89 days",
        "90+",
        "Paid Off",
        "Charged Off",
        "DPD_120",
        "180+",
    ]
    assert states(read(book(state=written))) == (
        "performing dpd30 dpd60 dpd90 prepaid default dpd90 default"
    )


@pytest.mark.parametrize("label", ["late", "1", "D2", "Late (31-120 days)"])
def test_an_unclear_state_is_refused(label):
    with pytest.raises(InputError, match=r"row 2: state is .*data\.codes"):
        read(loan(state=["current", label]))


def test_own_codes_match_however_yaml_read_them():
    codes = {1: "performing", False: "dpd30", "Z": "unknown"}
    assert states(read(book(state=["01", "NO", "z"]), codes=codes)) == "performing dpd30 ?"


def test_days_past_due():
    frame = book(days_past_due=[0, 29, 30, 89, 90, 179, 180, -1, None]).drop(columns="state")
    assert states(read(frame)) == "performing performing dpd30 dpd60 dpd90 dpd90 default ? ?"
    assert states(read(frame, default_at=90)).count("default") == 3
    assert states(read(book(state=["dpd60", "dpd90"]), default_at=90)) == "dpd60 default"


@pytest.mark.parametrize(
    ("flags", "expected"), [("FFF", [0, 0, 0]), ("FTF", [0, 1, 0]), ("NFN", [0, 1, 0])]
)
def test_f_is_false_unless_it_stands_beside_a_no(flags, expected):
    frame = loan(days_past_due=[0, 0, 0], forbearance=list(flags))
    assert rollcast.read_loans(frame)["forbearance"].tolist() == expected


def test_forbearance_keeps_a_loan_out_of_default():
    frame = loan(days_past_due=[150, 180, 210], forbearance=["N", "Y", "N"])
    assert states(read(frame)) == "dpd90 dpd90 default"
    assert states(read(frame, default_in_forbearance=True)) == "dpd90 default default"


def test_a_censored_loan_is_off_the_book():
    frame = loan(days_past_due=[0] * 5, exit=[None, None, "16", None, None], balance=[9.0] * 5)
    panel = read(frame, exit_codes={16: "censored"})
    assert states(panel) == "performing performing ? ? ?"
    assert panel.numeric["balance"].tolist() == [9, 9, 0, 0, 0]
    assert (panel.moves().tolist(), panel.audit.rows_used) == ([0], 2)


@pytest.mark.parametrize(
    ("term", "written", "meant"),
    [
        (3, "prepaid", "matured"),
        (4, "prepaid", "prepaid"),
        (4, "matured", "prepaid"),
        (None, "matured", "matured"),
    ],
)
def test_the_term_of_the_month_before_labels_a_payoff(term, written, meant):
    frame = loan(state=["current", written], remaining_term=[term, 0])
    assert states(read(frame)) == f"performing {meant}"


def test_duplicates():
    frame = loan(state=["current"] * 2, x=[1.0, np.nan])
    assert read(pd.concat([frame, frame])).audit.set_aside["duplicate row"] == 2
    with pytest.raises(InputError, match=r"Loan a .* 2015-02 that differ in x .*row 2.*row 4"):
        read(pd.concat([frame, frame.fillna(2)]))


def test_own_states():
    settings = {"states": ["D", "AA+", "AA", "B"], "default": "D", "forbidden": [["B", "AA+"]]}
    panel = read(loan(state=["aa+", "AA", "B", "D"]), **settings)
    assert panel.space.names == ("AA+", "AA", "B", "D")
    assert panel.state.tolist() == [0, 1, 2, 3]
    with pytest.raises(InputError, match=r"loan a moves from B to AA\+ in 2015-02"):
        read(loan(state=["B", "AA+"]), **settings)


@pytest.mark.parametrize(
    ("dates", "period", "calendar", "labels"),
    [
        (["2015 Q4", "2016 Q1"], None, Calendar(3), ["2015-12", "2016-03"]),
        (["2015-10-01", "2016-01-01"], None, Calendar(3), ["2015-12", "2016-03"]),
        ([2015, 2016], None, Calendar(12), ["2015-12", "2016-12"]),
        ([-1, 0], 3, Calendar(3, numbered=True), ["-1", "0"]),
    ],
)
def test_longer_periods(dates, period, calendar, labels):
    panel = read(loan(state=["current"] * 2, date=dates), period=period)
    assert (panel.calendar, panel_frame(panel)["date"].tolist()) == (calendar, labels)
    assert panel.moves().tolist() == [0]


def test_outcomes_ahead_and_contract_dates():
    text = """id,t,status,made,due,x
    a,5,0,1,41,1
    a,6,1,1,41,2
    b,5,2,5,45,3
    c,6,0,5,45,4
    c,7,1,5,45,5"""
    columns = {"loan_id": "id", "date": "t", "state": "status"}
    panel = read(
        pd.read_csv(io.StringIO(text)),
        columns=columns | {"origination_date": "made", "maturity_date": "due"},
        codes={0: "performing", 1: "default", 2: "prepaid"},
        period=3,
        outcome_ahead=True,
    )
    assert states(panel) == "performing performing default performing prepaid performing performing"
    assert panel.numeric["age"].tolist() == [12, 15, 18, 0, 3, 3, 6]
    assert panel.numeric["remaining_term"].tolist() == [108, 105, 102, 120, 117, 117, 114]
    np.testing.assert_array_equal(panel.numeric["x"], [1, 2, np.nan, 3, np.nan, 4, 5])
    assert panel.audit.rows_used == 5


@pytest.fixture
def read_with(tmp_path):
    def read(frame, static):
        static.to_csv(tmp_path / "static.csv", index=False)
        return read_panel(frame, DataSettings(static=str(tmp_path / "static.csv")))

    return read


def test_wide_files_and_static_tables_equal_the_long_form(read_with):
    a = loan("a", state=["current", "dpd30"], balance=[9, 8], ltv=80, region="north")
    b = loan("b", state=["current"], balance=[5], ltv=70, region="south")
    long = pd.concat([a, b])
    expected = read(long).fingerprint
    static = long[["loan_id", "ltv", "region"]]
    assert read_with(long.drop(columns=["ltv", "region"]), static=static).fingerprint == expected
    wide = long.pivot(index=list(static), columns="date", values=["state", "balance"])
    for heading in ("{}_{}".format, lambda field, date: f"{field} {date}".removeprefix("state ")):
        assert read(wide.set_axis([heading(*c) for c in wide], axis=1)).fingerprint == expected


def test_a_static_table_must_fit(read_with):
    frame = book(x=[1, 2])
    with pytest.warns(RollcastWarning, match="1 of 2 loans, such as 000"):
        panel = read_with(frame, static=pd.DataFrame({"loan_id": ["001"], "kind": ["k"]}))
    assert panel.categorical["kind"].codes.tolist() == [-1, 0]
    for ids, message in (([0, 1], "ids the same way"), (["001", "001"], "two rows that differ")):
        with pytest.raises(InputError, match=message):
            read_with(frame, static=pd.DataFrame({"loan_id": ids, "y": [1, 2]}))


def test_stray_words():
    with pytest.warns(RollcastWarning, match="row 2: score is 'oops'"):
        panel = read(book(score=["700", "oops", "650"]))
    np.testing.assert_array_equal(panel.numeric["score"], [700, np.nan, 650])
    mixed = book(grade=["1", "2", "3", "X", "Y"])
    with pytest.raises(InputError, match=r"data\.categorical=\[grade\]"):
        read(mixed)
    assert len(read(mixed, categorical=["Grade"]).categorical["grade"].labels) == 5


def test_the_whole_column_decides_its_type():
    panel = read(book(x=["1"] * 1100 + ["A"] * 1200, y=[None] * 1100 + ["A"] * 1200))
    assert panel.categorical["x"].labels == ("1", "A")
    assert panel.categorical["y"].labels == ("A",)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("opened", ["31/01/2010", "28/02/2011", "31/03/2012"]),
        ("opened", pd.to_datetime(["2010-01-31"] * 3)),
        ("opened", [201001, 201102, 201203]),
        ("vintage", [2010, 2011, 2012]),
    ],
)
def test_dates_are_no_features(name, values):
    with pytest.warns(RollcastWarning, match=f"{name} holds dates"):
        panel = read(book(**{name: values, "payment": [2010, 2011, 2012]}))
    assert [*panel.numeric, *panel.categorical] == ["payment"]


def test_a_book_is_typed_like_the_training_panel():
    like = rebuilt(Schema, asdict(Schema.of(read(book(grade=["1", "A", "B"], FICO=[1, 2, 3])))))
    panel = read(book(Grade=[1], fico=[None]), like)
    assert (list(panel.categorical), list(panel.numeric)) == (["grade"], ["FICO"])
    assert read(book(x=[1]), Schema(Calendar(3))).month[0] == 12 * 2015 + 2
    with pytest.raises(InputError, match="do not mark calendar quarters"):
        read(loan(state=["current"] * 2), Schema(Calendar(3)))
    with pytest.raises(InputError, match="trained on numbered months"):
        read(book(x=[1]), Schema(Calendar(numbered=True)))


def test_units():
    assert read(book(rate=[0.045]), scale={"rate": 100}).numeric["rate"][0] == 4.5
    like = Schema.of(read(book(dti=[35.0])))
    with pytest.raises(InputError, match=r"0\.35, but was 35 in training"):
        read(book(dti=[0.35] * 30), like)
    assert read(book(dti=[0.35] * 30), like, scale={"dti": 100}).numeric["dti"][0] == 35
    with pytest.warns(RollcastWarning, match="age should rise by 1"):
        read(loan(state=["current"] * 3, age=[44, 44, 44]))


def test_the_simulated_mark_is_no_feature_and_survives_a_round_trip():
    panel = read(book(simulated=[True, True], kind=["x", None], balance=[1.5, None]))
    again = read(panel_frame(panel))
    assert (again.simulated, list(again.categorical)) == (True, ["kind"])
    assert again.fingerprint == panel.fingerprint != read(book(kind=["x", None])).fingerprint


def test_a_column_whose_name_is_taken_stays_a_feature():
    panel = read(book(state=["TX"], status=["current"]), columns={"state": "status"})
    assert panel.categorical["other_state"].labels == ("TX",)


@pytest.mark.parametrize(
    ("frame", "settings", "message"),
    [
        (book(x=[1]).rename(columns={"date": "dates"}), {}, r"data\.columns\.date \(is it dates"),
        (book(x=[1]), {"columns": {"balance": "upb"}}, "no column upb"),
        (book(x=[1]), {"ignore": ["y"]}, "data.ignore names y"),
        (book(loan_id=["a", " "]), {}, "row 2: loan_id is blank"),
        (book(loan_id=["1.00006E+11"]), {}, "lost digits"),
        (book(balance=["1", "none yet"]), {}, "row 2: balance is 'none yet'"),
        (book(rate=[0.045]), {}, r"data\.scale\.rate=100"),
        (book(ltv=[0.8, 1.1]), {}, r"data\.scale\.ltv=100"),
        (book(exit=["77"]), {}, "data.exit_codes"),
        (book(x=[1]), {"period": 5}, "1, 3, 6 or 12"),
        (book(x=[1]), {"states": list(range(101))}, "limit is 100"),
        (book(name=list("abcdefghijkl")), {}, "over 10 different values"),
        (None, {}, "data.path"),
    ],
)
def test_refusals(monkeypatch, frame, settings, message):
    monkeypatch.setattr(spool, "MAX_CATEGORIES", 10)
    with pytest.raises(InputError, match=message):
        read(frame, **settings)
