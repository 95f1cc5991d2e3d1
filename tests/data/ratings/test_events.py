import io
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from coded import warns

from rollcast.data.ratings.events import EventSettings, read_events
from rollcast.data.ratings.histories import HistorySettings, read_histories
from rollcast.data.ratings.snapshots import snapshots
from rollcast.data.read import panel_frame
from rollcast.diagnostics import deferred
from rollcast.errors import InputError, RollcastWarning
from rollcast.states import found_states, named_space


def table(rows, header="loan_id,date,state"):
    text = f"{header}\n" + rows.replace("|", "\n")
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def monthly(*paths):
    rows = [
        (n, f"2020-{t:02d}", s) for n, p in enumerate(paths) for t, s in enumerate(p.split(), 1)
    ]
    return pd.DataFrame(rows, columns=["loan_id", "date", "state"])


def moves(panel):
    names, rows = np.array(panel.space.names), panel.moves()
    return Counter(zip(names[panel.state[rows]], names[panel.state[rows + 1]], strict=True))


@pytest.mark.parametrize(
    "names",
    [
        "AAA AA+ AA AA- A+ BBB- BB CCC/C D",
        "Aaa Aa1 A3 Baa1 Ba2 B1 Caa3 Ca C default",
        "A B C D E F G",
        "-2 -1 1 2 10",
        "good bad",
        "current late default prepaid",
    ],
)
@pytest.mark.filterwarnings("error")
def test_scales_are_put_best_first(names):
    assert found_states(sorted(names.split())) == names.split()


def test_a_stray_label_on_an_agency_scale_is_flagged():
    with pytest.warns(RollcastWarning, match="'N/R': not a grade"):
        assert found_states(["A", "AA", "N/R"]) == ["AA", "A", "N/R"]


def test_d_is_default_unless_the_scale_goes_on():
    assert named_space("ABCD").default == "D"
    assert named_space("ABCDE").absorbing == ()


def test_a_history_is_sorted_mapped_and_audited():
    rows = "7,2.5,d,1|7,0,A,2|007,1,B,3|7,3,A,4|007,1,B,3|007,2,NR,|007,4,a,6|7,1,x,7"
    settings = EventSettings(columns={"loan_id": "who", "time": "t"}, codes={"x": "B"})
    events = read_events(table(rows, "who,t,Rating,size"), settings, covariates=["size"])
    assert events.loan_ids.to_pylist() == ["007", "7"]
    assert events.time.tolist() == [1, 2, 4, 0, 1, 2.5]
    assert events.state.tolist() == [1, -1, 0, 0, 1, 2]
    assert events.moves().tolist() == [3, 4]
    assert events.numeric["size"][2:].tolist() == [6, 2, 7, 1]
    assert events.audit.to_dict()["set_aside"] == {
        "after an absorbing state": 1,
        "duplicate row": 1,
    }


def test_two_states_on_one_day():
    history = table("1,2020-03-15,B|1,2020-03-15,A|2,2020-03-15,D|2,2020-03-15,NR")
    with warns("same_day_states", "row 1 and .* row 2"):
        assert read_events(history).state.tolist() == [0, 2]
    assert read_events(history, EventSettings(same_day="worst")).state.tolist() == [1, 2]
    with pytest.raises(InputError, match="two states at the same time"):
        read_events(history, EventSettings(same_day="error"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2020-03-15,A|1,2021-03-15,Z", "row 2: the state 'Z' is not one of A, D"),
        ("1,2020-03-15,A|,2021-03-15,D", "row 2: the loan id is blank"),
        ("1,01/02/2020,A|1,03/04/2020,D", "could be"),
        ("1,1,A|1,2,D", "data.columns.time=date"),
    ],
)
def test_a_bad_history_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        read_events(table(rows), EventSettings(states=["A", "D"]))


@pytest.mark.parametrize(("frequency", "rule"), [("yearly", "YE"), ("quarterly", "QE")])
def test_snapshots_equal_looking_up_each_period_end(frequency, rule):
    random = np.random.default_rng(0)
    days = pd.Timestamp("2010-01-01") + pd.to_timedelta(random.permutation(1700)[:400], "D")
    states = random.choice(["A", "B", "NR", "D"], 400, p=[0.4, 0.35, 0.15, 0.1])
    history = pd.DataFrame({"loan_id": random.integers(0, 90, 400), "date": days, "state": states})
    expected = Counter()
    for _, own in history.sort_values("date").groupby("loan_id"):
        before = None
        for end in pd.date_range("2010-01-01", days.max(), freq=rule):
            seen = own.state[own.date <= end].tolist() or [None]
            now = "D" if "D" in seen else seen[-1]
            if before in ("A", "B") and now != "NR":
                expected[before, now] += 1
            before = now
    assert moves(snapshots(read_events(history), frequency)) == expected


def test_the_end_of_the_study():
    dated = read_events(table("1,2018-03-15,A|2,2018-12-31,A|2,2020-02-15,D"))
    assert moves(snapshots(dated, "yearly")) == {("A", "A"): 2}
    assert moves(snapshots(dated, "yearly", "2020-12")) == {("A", "A"): 3, ("A", "D"): 1}
    assert moves(snapshots(dated, "yearly", hold_last=False)) == {("A", "A"): 1}
    timed = read_events(table("1,0,A|1,1.5,B|2,0,B|2,3,A", "loan_id,time,state"))
    assert moves(snapshots(timed, "yearly")) == {("A", "A"): 1, ("B", "B"): 2, ("B", "A"): 1}


def test_a_panel_on_its_own_scale_needs_no_settings():
    with deferred() as notes:
        panel = read_histories(monthly("BB AAA NR BB D D", "AAA AAA"))
    assert (panel.space.names, panel.space.default) == (("AAA", "BB", "D"), "D")
    assert moves(panel) == {("BB", "AAA"): 1, ("BB", "D"): 1, ("AAA", "AAA"): 1}
    assert "AAA, BB. Exits: D (default)" in notes[0].text


def test_default_can_be_declared_to_cure():
    panel = read_histories(monthly("good default good"), HistorySettings(absorbing=[]))
    assert moves(panel) == {("good", "default"): 1, ("default", "good"): 1}


@pytest.mark.parametrize("path", ["performing perfroming", "performing dpd30 grace"])
def test_a_slip_among_loan_states_is_not_taken_for_a_scale(path):
    with pytest.raises(InputError, match="none of the states"):
        read_histories(monthly(path))


def test_irregular_rows_are_events_on_a_rating_scale_and_a_warning_otherwise():
    rows = "1,2018-03-15,{0}|1,2019-07-15,{1}|2,2018-04-15,{0}|2,2019-12-15,{0}"
    assert moves(read_histories(table(rows.format("A", "B")))) == {("A", "B"): 1, ("A", "A"): 1}
    with warns("irregular_panel", "data=events"):
        assert not moves(read_histories(table(rows.format("performing", "dpd30"))))


def test_a_move_forbidden_in_a_month_may_take_a_quarter():
    settings = HistorySettings(forbidden=[["A", "D"], ["B", "A"]])
    panel = read_histories(monthly("A A A B D D"), settings, "quarterly")
    assert (moves(panel), panel.space.forbidden) == ({("A", "D"): 1}, (("B", "A"),))


def test_a_coarser_step_keeps_defaults_and_drops_an_unfinished_period():
    panel = read_histories(monthly("A A B D", "A B A A B B B D"), frequency="quarterly")
    assert moves(panel) == {("B", "D"): 1, ("A", "B"): 1}
    assert set(panel_frame(panel).date) == {"2020-03", "2020-06"}
