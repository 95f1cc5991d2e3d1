"""Histories whose times or ids mean something other than they seem to."""

import numpy as np
import pandas as pd
import pytest
from coded import warns

import rollcast
from rollcast.errors import RollcastWarning

pytestmark = pytest.mark.filterwarnings("error::rollcast.errors.RollcastWarning")

STEP = np.array([[0.85, 0.13, 0.02], [0.1, 0.78, 0.12], [0, 0, 1]])


def reviews(seed=0, loans=150):
    """Reviews every half year to year and a half, until default."""
    rng, rows = np.random.default_rng(seed), []
    for loan in range(loans):
        time, state = 0.0, loan % 2
        for _ in range(7):
            rows.append((loan, time, "ABD"[state]))
            if state == 2:
                break
            time, state = time + rng.integers(2, 7) / 4, rng.choice(3, p=STEP[state])
    return pd.DataFrame(rows, columns=["loan_id", "time", "state"])


def rates(history, **data):
    return rollcast.fit_generator(history, data=data).chain.generator()


def counts(history, **data):
    return rollcast.estimate(history, data={"format": "events", **data}).counts


HISTORY = reviews()
BY_LOAN = HISTORY.groupby("loan_id")["time"]
WRITTEN = {
    "time_unit=months": HISTORY["time"] * 12,
    "time_unit=days": HISTORY["time"] * 365.25,
    "time_kind=gaps": BY_LOAN.diff().fillna(0),
    "time_kind=durations": -BY_LOAN.diff(-1).fillna(0),
    "time_kind=countdown": 10 - HISTORY["time"],
}


@pytest.mark.parametrize("call", [rates, counts])
@pytest.mark.parametrize("setting", WRITTEN)
def test_a_misread_time_names_the_setting_that_mends_it(call, setting):
    history, (key, value) = HISTORY.assign(time=WRITTEN[setting]), setting.split("=")
    with pytest.raises(RollcastWarning, match=f"data.{key}={'months' if 'unit' in key else value}"):
        call(history)
    np.testing.assert_allclose(call(history, **{key: value}), call(HISTORY), atol=1e-7)


@pytest.mark.parametrize(
    "history",
    [
        HISTORY[::-1],
        HISTORY.sample(frac=1, random_state=0),
        HISTORY.sort_values("time"),
        HISTORY.assign(time=HISTORY["time"] + 2005),
    ],
)
def test_sound_times_in_any_order_raise_no_warning(history):
    np.testing.assert_allclose(rates(history), rates(HISTORY), atol=1e-7)


def test_rows_written_twice_are_only_counted():
    twice = pd.concat([HISTORY, HISTORY]).sort_index()
    with pytest.raises(RollcastWarning, match=r"50.0% of the rows were set aside \(duplicate"):
        rates(twice)
    np.testing.assert_allclose(rates(twice, set_aside_limit=0.51), rates(HISTORY), atol=1e-7)


def test_a_countdown_is_noticed_when_sorted_and_equal_gaps_too():
    with pytest.raises(RollcastWarning, match="time_kind=countdown"):
        rates(HISTORY.assign(time=10 - HISTORY["time"]).sort_values(["loan_id", "time"]))
    with pytest.raises(RollcastWarning, match="time_kind=gaps"):
        rates(HISTORY.assign(time=np.sign(HISTORY["time"])))


def test_a_heading_gives_the_unit_and_a_note_says_so():
    history = HISTORY.assign(MonthsOnBook=HISTORY["time"] * 12)
    fit = rollcast.fit_generator(history, data={"columns": {"time": "MonthsOnBook"}})
    np.testing.assert_allclose(fit.chain.generator(), rates(HISTORY))
    span = f"spans {HISTORY['time'].max():g} years"
    assert any("in months" in note and span in note for note in fit.notes)


def test_the_last_duration_and_until_count_as_time_at_risk():
    spells = pd.DataFrame({"loan_id": [1, 1, 2], "time": [6, None, 18], "state": list("ADA")})
    data = {"time_unit": "months", "time_kind": "durations"}
    for until, years in [(None, 2), ("30", 3)]:
        fit = rollcast.fit_generator(spells, exact="all", until=until, data=data)
        assert fit.chain.generator().loc["A", "D"] == pytest.approx(1 / years, rel=1e-3)


def test_two_constant_opinions_are_no_migrations(cli, tmp_path):
    dates = [f"{year}-12-31" for year in range(2015, 2020)]
    table = {"loan_id": "X", "desk": list("pqpqp"), "date": dates, "rating": list("ABABA")}
    pd.DataFrame(table).to_csv(tmp_path / "loans.csv", index=False)
    with pytest.raises(RollcastWarning, match=r"data.columns.loan_id=\[loan_id,desk\]"):
        counts(tmp_path / "loans.csv")
    assert counts(tmp_path / "loans.csv", columns={"loan_id": ["loan_id"]}).loc["A", "B"] == 2
    files = f"data.path={tmp_path}/loans.csv", f"out={tmp_path}/out"
    cli("estimate", "data=events", "data.columns.loan_id=[loan_id,desk]", "by=desk", *files)
    segments = pd.read_csv(tmp_path / "out/segments_counts.csv", index_col=[0, 1])
    assert segments.to_numpy().tolist() == [[4, 0], [0, 0], [0, 0], [0, 3]]


@pytest.mark.parametrize("own_ids", [False, True])
def test_interleaved_histories_are_told_from_columns_that_follow_the_state(own_ids):
    first, second = reviews(1), reviews(2, 151).query("loan_id > 0")
    second = second.assign(loan_id=second["loan_id"] - 1, time=second["time"] + 0.1)
    both = pd.concat([first.assign(part=1), second.assign(part=2)])
    both["part"] += 10 * both["loan_id"] * own_ids
    with pytest.raises(RollcastWarning, match=r"\[loan_id,part\]"):
        rates(both)
    apart = pd.concat([first, second.assign(loan_id=second["loan_id"] + 1000)])
    np.testing.assert_allclose(rates(both, columns={"loan_id": ["loan_id", "part"]}), rates(apart))


def test_two_spellings_of_a_part_of_the_id_are_flagged():
    history = HISTORY.assign(agency=np.where(HISTORY["time"] > 2, "Fitch", "FITCH"))
    with warns("id_spelling", "both 'FITCH' and 'Fitch'"):
        rates(history, columns={"loan_id": ["loan_id", "agency"]})


def test_other_columns_neither_warn_nor_stop_a_fit():
    rng, grade = np.random.default_rng(0), HISTORY["state"].map(ord)
    others = {
        "code": grade,
        "score": 2 * grade + rng.integers(2, size=len(grade)),
        "analyst": rng.choice(["x", "y"], len(grade)),
        "limit": rng.choice(["1,234", "1.234,5", "n/a", None], len(grade)),
    }
    np.testing.assert_allclose(rates(HISTORY.assign(**others)), rates(HISTORY))
