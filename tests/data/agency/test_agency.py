"""The files here are made up, in the agencies' published layouts."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from rollcast.data.agency.rows import agency_batches
from rollcast.data.audit import Audit
from rollcast.data.calendar import month_of
from rollcast.data.layouts.reading import LayoutReading
from rollcast.data.loans.read_options import ReadOptions
from rollcast.data.loans.settings import DataSettings
from rollcast.data.read import read_panel
from rollcast.diagnostics import deferred
from rollcast.errors import InputError, RollcastWarning

pytestmark = pytest.mark.filterwarnings("error")

JAN_2019 = 12 * 2019
# Each month's balance, status and zero balance code, from January 2019.
LOANS = {
    "007": [("", "0", ""), ("990.5", "1", ""), ("980", "0", "01")],
    "008": [("500", "2", ""), ("500", "X", ""), ("500", "6", ""), ("500", "7", "09")],
}


def line(width, cells):
    return "|".join(str(cells.get(position, "")) for position in range(1, width + 1)) + "\n"


def months(loans):
    return [(loan, n, *row) for loan, rows in loans.items() for n, row in enumerate(rows, 1)]


def fannie_single(width=108, loans=LOANS, extra=()):
    static = {4: "R", 8: 9.9, 10: 1000, 13: 360, 15: "012019", 20: 80, 21: 85, 22: 3, 23: 35}
    static |= {24: 720, 26: "N", 27: "R", 28: "SF", 29: 1, 30: "P", 31: "CA", 9: 4.375, 42: "N"}
    rows = (
        {2: loan, 3: f"{n:02}2019", 12: balance or "0.00", 16: n, 17: 360 - n, 44: code}
        | {40: "XX" if status == "X" else status.zfill(2)}
        for loan, n, balance, status, code in months(loans)
    )
    return "".join(line(width, static | row | dict(extra)) for row in rows)


def fannie_pair(loans=LOANS):
    static = (
        "|R|BANK, N.A.|9.9|1000|360|11/2018|01/2019|80|85|3|35|720|N|R|SF|1|P|CA|900||FRM|||N\n"
    )
    rows = (
        {1: loan, 2: f"{n:02}/01/2019", 4: 4.375, 5: balance, 6: f"{n}.0", 7: 360 - n}
        | {9: "12/2048", 11: status, 12: "N", 13: code}
        for loan, n, balance, status, code in months(loans)
    )
    return "".join(loan + static for loan in loans), "".join(line(31, row) for row in rows)


def freddie_pair(widths=(32, 32), loans=LOANS, static=(), extra=()):
    fixed = {1: 720, 2: 201901, 3: "N", 4: 204812, 6: "000", 7: 1, 8: "P", 9: 85, 10: 35, 11: 1000}
    fixed |= {12: 80, 13: 9.9, 14: "R", 17: "CA", 18: "SF", 21: "N", 22: 360, 23: "02"}
    rows = (
        {1: loan, 2: f"2019{n:02}", 3: balance or 0, 4: "XX" if status == "X" else status}
        | {5: n, 6: 360 - n, 9: code, 11: 4.375}
        | dict(extra).get(n, {})
        for loan, n, balance, status, code in months(loans)
    )
    origination = "".join(line(widths[0], fixed | {20: loan} | dict(static)) for loan in loans)
    return origination, "".join(line(widths[1], row) for row in rows)


def read(path, agency="fannie", audit=None):
    settings = DataSettings(format=agency, path=str(path))
    batches = agency_batches(LayoutReading(path, settings, ReadOptions(), audit or Audit()))
    table = pa.concat_tables(batch.data for batch in batches)
    table = table.append_column("month", pa.array(month_of(table["date"].to_numpy())))
    table = table.sort_by([("loan_id", "ascending"), ("month", "ascending")])
    return table.drop_columns("date").to_pandas()


@pytest.fixture
def folder(tmp_path):
    def write(*texts, names=("a.txt", "b.txt")):
        for name, text in zip(names, texts, strict=False):
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    return write


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "2019Q1.csv"
    path.write_text(fannie_single())
    return read(path)


def test_fields_mean_what_the_guide_says(folder):
    audit = Audit()
    rows = read(folder(fannie_single()), audit=audit)
    assert rows["loan_id"].tolist() == ["007"] * 3 + ["008"] * 4
    assert (rows["month"] - JAN_2019).tolist() == [0, 1, 2, 0, 1, 2, 3]
    assert rows["days_past_due"].fillna(-1).tolist() == [0, 30, -1, 60, -1, 180, -1]
    assert rows["exit"].dropna().to_dict() == {2: "payoff", 6: "default"}
    assert rows["balance"].fillna(-1).tolist() == [-1, 990.5, 0, 500, 500, 500, 0]
    expected = {"rate": 4.375, "age": 1, "remaining_term": 359, "ltv": 80, "cltv": 85, "dti": 35}
    expected |= {"credit_score": 720, "original_balance": 1000, "purpose": "no_cash_out"}
    assert rows.iloc[0][list(expected)].to_dict() == expected
    assert (audit.rows_read, audit.recoded.total()) == (7, 1)


@pytest.mark.parametrize(
    ("agency", "texts"),
    [
        *(("fannie", [fannie_single(width)]) for width in (109, 110, 113, 114)),
        ("fannie", [fannie_single(113, extra={24: "", 111: 720})]),
        ("fannie", fannie_pair()),
        *(("freddie", freddie_pair(w)) for w in [(25, 11), (26, 23), (31, 31), (32, 32), (33, 33)]),
        ("freddie", freddie_pair((31, 35), static={31: 9999, 23: 2})),
    ],
    ids=lambda value: value if isinstance(value, str) else str(value[-1].split()[0].count("|") + 1),
)
def test_every_layout_gives_the_same_table(folder, clean, agency, texts):
    assert_frame_equal(read(folder(*texts), agency), clean)


HEADER = line(108, {position: f"FIELD_{position}" for position in range(1, 109)})


@pytest.mark.parametrize(
    "change",
    [
        lambda text: HEADER + text,
        lambda text: HEADER + text + HEADER,
        lambda text: text.replace("||", "|NULL|").replace("||", "|NULL|"),
        lambda text: "".join(np.random.default_rng(0).permutation(text.splitlines(True))),
        lambda text: text.replace("|01|", "|1|").replace("|012019|", "|12019|"),
        lambda text: text.replace("|", ",").replace("\n", "\r\n"),
    ],
    ids=["header", "two headers", "NULL", "unsorted", "lost zeros", "commas"],
)
def test_resaved_files_give_the_same_table(folder, clean, change):
    assert_frame_equal(read(folder(change(fannie_single()))), clean)


def test_day_first_periods_are_not_read_as_january(folder, clean):
    acquisition, performance = fannie_pair()
    for month in range(2, 5):
        performance = performance.replace(f"0{month}/01/2019", f"01/0{month}/2019")
    assert_frame_equal(read(folder(acquisition, performance)), clean)


def test_archives_of_many_quarters(tmp_path, clean):
    for quarter, loan in enumerate(LOANS, 1):
        origination, performance = freddie_pair(loans={loan: LOANS[loan]})
        with zipfile.ZipFile(tmp_path / f"historical_data_2019Q{quarter}.zip", "w") as archive:
            archive.writestr(f"historical_data_2019Q{quarter}.txt", origination)
            archive.writestr(f"historical_data_time_2019Q{quarter}.txt", performance)
    assert_frame_equal(read(tmp_path, "freddie"), clean)
    (tmp_path / "2019Q1.csv.gz").write_bytes(gzip.compress(fannie_single().encode()))
    assert_frame_equal(read(tmp_path / "*.gz"), clean)


@pytest.mark.parametrize(
    ("agency", "names"),
    [
        ("fannie", ("Acquisition_2019Q1.txt", "Performance_2019Q1.txt_0")),
        ("fannie", ("acq/Acquisition_2019Q1.txt", "perf/Performance_2019Q1.txt")),
        ("freddie", ("historical_data1_Q12019.txt", "historical_data1_time_Q12019.txt")),
        ("freddie", ("sample_orig_2019.txt", "sample_svcg_2019.txt")),
        ("freddie", ("orig_2019Q1.txt", "perf_2019Q1.txt")),
    ],
)
def test_a_performance_file_finds_its_sibling(folder, clean, agency, names):
    texts = fannie_pair() if agency == "fannie" else freddie_pair()
    place = folder(*texts, "not a table", names=(*names, names[0].replace("2019", "2018")))
    assert_frame_equal(read(place / names[1], agency), clean)


def test_a_missing_sibling_is_warned_of(folder):
    with pytest.warns(RollcastWarning, match="No origination file") as caught:
        assert "ltv" not in read(folder(*fannie_pair()) / "b.txt")
    assert [w.message.code for w in caught] == ["origination_file_missing"]


def test_ids_lose_what_a_spreadsheet_added(folder):
    loans = dict.fromkeys(["100,002,130,634", "100002130635.0"], LOANS["007"][:1])
    rows = read(folder(fannie_single(loans=loans)))
    assert rows["loan_id"].tolist() == ["100002130634", "100002130635"]


def test_an_unlisted_category_is_kept_and_warned_of(folder):
    with pytest.warns(RollcastWarning, match="property_type has the code 'ZZ'") as caught:
        assert read(folder(fannie_single(extra={28: "ZZ"})))["property_type"][0] == "ZZ"
    assert [w.message.code for w in caught] == ["unknown_agency_code"]


def test_the_panel_reader_makes_states_of_the_rows(folder):
    panel = read_panel(folder(*freddie_pair()), DataSettings(format="freddie"))
    moves = [tuple(panel.space.names[s] for s in panel.state[r : r + 2]) for r in panel.moves()]
    assert moves == [("performing", "dpd30"), ("dpd30", "prepaid")]
    assert panel.space.names[panel.state[5]] == "default"


def test_loans_without_an_origination_row_are_kept_and_counted(folder):
    acquisition, performance = fannie_pair()
    audit = Audit()
    with pytest.warns(RollcastWarning, match="lacks 1 of the loans") as caught:
        rows = read(folder(acquisition.splitlines(True)[0] * 2, performance), audit=audit)
    assert [w.message.code for w in caught] == ["static_rows_missing"]
    assert rows["ltv"].isna().tolist() == [False] * 3 + [True] * 4
    assert audit.recoded["loan has no origination row, so those fields are blank"] == 4


def test_the_zero_balance_code_comes_before_the_status(folder):
    codes = {"01": "payoff", **dict.fromkeys(["02", "03", "09", "15", "97", "98"], "default")}
    codes |= dict.fromkeys(["06", "16", "96"], "censored")
    loans = {code: [("0", "RA", code)] for code in codes} | {"REO": [("70", "RA", "")]}
    rows = read(folder(*freddie_pair(loans=loans)), "freddie").set_index("loan_id")
    assert rows["exit"].to_dict() == codes | {"REO": "default"}
    assert rows.loc["REO", "balance"] == 70


def test_forbearance_is_plan_f_alone(folder):
    assert read(folder(fannie_single(extra={102: "F"})))["forbearance"].all()
    texts = freddie_pair(extra={2: {30: "F"}, 3: {30: "T"}})
    assert np.flatnonzero(read(folder(*texts), "freddie")["forbearance"]).tolist() == [1, 4]


def test_freddie_sentinels_are_blank(folder):
    static = {1: 9999, 3: 9, 6: 999, 7: 99, 8: 9, 9: 999, 10: 999, 14: 9, 18: 99, 21: 9, 23: 99}
    row = read(folder(*freddie_pair(static=static | {12: 99})), "freddie").iloc[1]
    assert row.drop("exit").isna().sum() == len(static)
    assert row["ltv"] == 99


def test_freddie_age_runs_on_through_a_modification(folder):
    restart = {6: {5: 0, 8: "Y"}, 7: {5: 1}}
    texts = freddie_pair((26, 23), {"1": [("9", "0", "")] * 7}, extra=restart)
    rows = read(folder(*texts), "freddie")
    assert rows["age"].tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert rows["modified"].tolist() == [0] * 5 + [1] * 2


ACQUISITION, PERFORMANCE = fannie_pair()


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (freddie_pair((31, 31)), "Freddie Mac origination file. Read it with data=freddie"),
        (["loan_id,date,state\n1,2019-01,performing\n"], "no Fannie Mae layout.*data=panel"),
        ([fannie_single(100)], "has 100 columns"),
        ([fannie_single(extra={44: "55"})], r"line 1: zero balance code \(column 44\) is '55'"),
        ([fannie_single(extra={40: "late"})], r"line 1: status \(column 40\)"),
        ([fannie_single().replace("990.5", "much")], r"line 2: balance \(column 12\) is 'much'"),
        ([fannie_single().replace("032019", "132019")], r"line 3: period \(column 3\)"),
        ([fannie_single(extra={2: "1.00002E+11"})], "rounded by a spreadsheet"),
        ([fannie_single()[:-60]], "line 7 has"),
        ([ACQUISITION], "no monthly rows"),
        ([ACQUISITION.replace("00", "11"), PERFORMANCE], "none of the loans"),
        ([ACQUISITION + ACQUISITION.replace("720", "600"), PERFORMANCE], "007 has two origination"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_files_are_refused(folder, texts, message):
    with pytest.raises(InputError, match=message):
        read(folder(*texts))


def test_damaged_files_give_a_table_or_a_message(folder):
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        text = list(fannie_single())
        text[random.integers(len(text))] = random.choice(list('|x9-."\n'))
        try:
            with deferred():  # a damaged code may be warned of
                outcomes.add(type(read(folder("".join(text)))))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {pd.DataFrame, InputError}


@pytest.mark.parametrize(
    "title", ["Loan performance, 2019Q1\n\n", "Extract|2020" + "|" * 106 + "\n"]
)
def test_a_title_and_a_row_count_are_no_loans(folder, clean, title):
    audit = Audit()
    assert_frame_equal(read(folder(title + fannie_single() + "Total|7\n"), audit=audit), clean)
    assert (audit.rows_read, audit.rows_used) == (8, 7)


def test_settings_for_named_columns_warn(folder):
    settings = DataSettings(format="fannie", columns={"state": "x"}, codes={"1": "dpd30"}, period=3)
    with pytest.warns(UserWarning, match="data.columns, data.codes, data.period have no effect"):
        read_panel(folder(fannie_single()), settings)
