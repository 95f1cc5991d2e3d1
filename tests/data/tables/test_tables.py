import bz2
import gzip
import io
import lzma
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rollcast.data.tables import (
    TableSettings,
    delimited,
    files,
    parse_dates,
    read_table,
    stream_rows,
)
from rollcast.errors import InputError, RollcastWarning
from rollcast.outputs import write_csv

CLEAN = "id,amount,city\n007,1234.5,Zürich\nNA,-2,Köln\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="prêts, 2015 [a].csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def assert_clean(table):
    assert len(table.names) == 3
    assert table.text(table.require("id")).to_pylist() == ["007", "NA"]
    assert table.numbers(table.require("amount")).tolist() == [1234.5, -2]
    assert table.text(table.require("city")).to_pylist() == ["Zürich", "Köln"]


FORMS = {
    **{code: CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tab": CLEAN.replace(",", "\t"),
    "pipe": CLEAN.replace(",", "|"),
    "european": " ID ;Amount;CITY\n007;1.234,50 €;Zürich\nNA;-2,00 €;Köln\n",
    "accounting": 'id, amount, city\n="007", "$1,234.50", Zürich\nNA, ($2), Köln\n',
    "title": "Loans, by city\n\n" + CLEAN.replace("\nNA", "\n\n,,\n  \nNA") + "\n\n",
    "padded title": "Loans,,\n,,\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip in zip": zipped(inner=zipped(loans=CLEAN, README="About these loans")),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(saved, form):
    assert_clean(read_table(saved(FORMS[form])))


def test_a_code_page_is_assumed_aloud_or_named(saved):
    with pytest.warns(RollcastWarning, match="cp1252"):
        assert_clean(read_table(saved(CLEAN.encode("cp1252"))))
    table = read_table(saved("a,b\nŁódź,1\n".encode("cp1250")), TableSettings(encoding="cp1250"))
    assert table.text("a").to_pylist() == ["Łódź"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "has no rows"),
        ("a,a\n1,2\n", "two columns called 'a'"),
        ("a,b,c\n1,2,3\n\n4,5\n", "line 4 has 2 fields where 3"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5,6,7\n", "line 4 has 4 fields"),
        ('a,b,c\n1,2,3\n1,2,"x\n4,5,6\n7,8,"y"\n', "line 3: a quote is never closed"),
        (CLEAN.encode() + b"1,2,\xe9\n", "not all text in UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not all text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot be read"),
        (b"PAR1 and nothing more", "cannot be read"),
        (",".join(map(str, range(2001))) + "\n1\n", "limit is 2,000"),
        ("a,b\n" + "x" * (2 << 20), "line longer than the limit"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(loans=content)])
def test_unpacked_size_is_limited(saved, monkeypatch, pack):
    monkeypatch.setattr(files, "FREE_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(saved(pack(b"a,b\n" * 200_000)))


@pytest.mark.parametrize("size", [1100, 1101, 1777])
def test_rows_and_lines_survive_the_edges_of_blocks(saved, monkeypatch, size):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", size)
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 1000)
    notes = [f"é{n}\nmore" if n % 7 == 0 else f"é, {n}" for n in range(900)]
    text = "n,note\n" + "".join(f'{n},"{note}"\n' for n, note in enumerate(notes))
    table = read_table(saved(text.replace("\n", "\r\n")))
    assert table.text("note").to_pylist() == notes
    line = text.splitlines().index('899,"é, 899"') + 1
    assert table.place(899).endswith(f"line {line}")


def test_files_are_stacked_by_column_name(saved, tmp_path):
    saved("id,amount,city\n007,1234.5,Zürich\n", "1.csv")
    saved("City;ID;Amount\nKöln;NA;-2\n", "2.csv")
    saved("", "_SUCCESS")
    for source in (tmp_path, tmp_path / "*.csv"):
        assert_clean(table := read_table(source))
        assert table.place(1) == f"{tmp_path / '2.csv'}, line 2"
    saved("id,amount\n1,2\n", "3.csv")
    with pytest.raises(InputError, match="only one has city"):
        read_table(tmp_path)


def test_parquet_partitions_become_columns(tmp_path):
    frame = pd.DataFrame({"id": ["007", "NA"], "amount": [1234.5, -2], "city": ["Zürich", "Köln"]})
    frame.to_parquet(tmp_path / "parts", partition_cols=["id"])
    assert_clean(read_table(tmp_path / "parts"))
    assert_clean(read_table(frame.set_index("id")))


def test_headerless_files_keep_their_own_widths(saved, tmp_path):
    saved("a|1\nb|2|\n", "1.txt")
    saved(gzip.compress(b"|c|3\n"), "2.gz")
    assert [(len(batch), len(batch.names)) for batch in stream_rows(tmp_path)] == [(2, 2), (1, 3)]


def test_written_labels_come_back(tmp_path):
    labels = ["=AA", "+b", "Cc"]
    write_csv(tmp_path / "m.csv", pd.DataFrame(np.eye(3), labels, labels), index=True)
    table = read_table(tmp_path / "m.csv")
    assert table.names[1:] == table.text(0).to_pylist() == labels


def test_a_workbook_reads_as_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Loans"],
        [],
        ["id", "rate", "date", "fee"],
        [7, 0.04125, datetime(2015, 1, 2), "1,5"],
    ):
        book.active.append(row)
    book.active["A4"].number_format, book.active["B4"].number_format = "000", "0.00%"
    book.create_sheet("Notes").append(["About these loans"])
    book.save(path := tmp_path / "book.xlsx")
    for settings in (None, TableSettings(decimal="comma", date_format="%d/%m/%Y")):
        table = read_table(path, settings)
        assert table.text("id").to_pylist() == ["007"]
        assert (table.numbers("rate")[0], table.numbers("fee")[0]) == (4.125, 1.5)
        assert str(table.dates("date").days[0]) == "2015-01-02"
    assert table.place(0).endswith("sheet Sheet, row 4")
    book.create_sheet("Other").append(["x", "y"])
    book.save(path)
    with pytest.raises(InputError, match="Sheet, Notes, Other"):
        read_table(path)
    assert len(read_table(path, TableSettings(sheet="sheet"))) == 1


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,234.5", "1,000", "12,34,567"], [1234.5, 1000, 1234567]),
        (["4,5", "1.000", "4,125"], [4.5, 1000, 4.125]),
        (["1 234,5", "1'000", "0,125"], [1234.5, 1000, 0.125]),
        (["4.5 %", "-$3", "$-3", "(2)", "2-", "−1", "1e3"], [4.5, -3, -3, -2, -2, -1, 1000]),
        ([None, "", "N/A", ".", "NULL"], [np.nan] * 5),
    ],
)
def test_numbers(cells, numbers):
    table = read_table(pd.DataFrame({"value": cells}))
    np.testing.assert_array_equal(table.numbers("value"), numbers)


@pytest.mark.parametrize("word", ["abc", "1,2,3", "1.2.3", "inf", "12k", "0x10", "1e999"])
def test_words_are_no_numbers(word):
    with pytest.raises(InputError, match=r"row 2: value is .* not a number"):
        read_table(pd.DataFrame({"value": ["1", word]})).numbers("value")


def test_an_open_decimal_mark_is_settled_by_the_file_or_the_user(saved):
    path = saved("a;b\nx;1.234\n")
    with pytest.raises(InputError, match=r"line 2.*1\.234 or 1234.*decimal=point"):
        read_table(path).numbers("b")
    assert read_table(path, TableSettings(decimal="comma")).numbers("b")[0] == 1234
    assert read_table(saved("a;b\n0,5;1.234\n")).numbers("b")[0] == 1234
    assert read_table(saved("a;b\n0.5;1.234\n")).numbers("b")[0] == 1.234


@pytest.mark.parametrize(
    "cells",
    [
        ["2015-01", "2015-02"],
        ["201501", "201502"],
        [201501.0, 201502.0],
        ["012015", "022015"],
        [12015, 22015],
        ["31/01/2015", "28/02/2015"],
        ["1/31/15", "2/28/15"],
        ["01/01/2015", "01/02/2015"],
        ["01/01/2015", "02/01/2015"],
        ["Jan-15", "FEB-15"],
        ["January 2015", "February 2015"],
        ["31JAN2015", "28FEB2015"],
        ["2015M1", "2015M02"],
        ["2015-01-31T23:30:00-05:00", "2015-02-28 00:00"],
        [42035, 42063],
        pd.period_range("2015-01", periods=2, freq="M"),
        pd.to_datetime(["2015-01-01", "2015-02-01"]).tz_localize("Asia/Tokyo"),
    ],
    ids=lambda cells: str(cells[1]),
)
def test_months(cells):
    assert parse_dates(cells).months.tolist() == [12 * 2015, 12 * 2015 + 1]


@pytest.mark.parametrize(
    ("cell", "kind", "month"),
    [
        ("201012", "month", 12 * 2010 + 11),
        ("2015 Q1", "quarter", 12 * 2015 + 2),
        ("Q4-2015", "quarter", 12 * 2015 + 11),
        ("2015", "year", 12 * 2015 + 11),
        ("-3", "number", -3),
    ],
)
def test_a_period_is_known_by_its_last_month(cell, kind, month):
    dates = parse_dates([cell])
    assert (dates.kind, dates.months[0]) == (kind, month)


def test_ambiguous_and_mixed_dates_are_refused():
    cells = ["03/04/2015", "05/06/2015"]
    with pytest.raises(InputError, match=r"2015-04-03 or 2015-03-04\. Set date_format=%d/%m/%Y"):
        parse_dates(cells)
    days = parse_dates(cells, settings=TableSettings(date_format="%m/%d/%Y")).days
    assert days.astype(str).tolist() == ["2015-03-04", "2015-05-06"]
    with pytest.raises(InputError, match="Row 3: date is '01/31/2015'"):
        parse_dates(["31/01/2015", "31/01/2015", "01/31/2015"])


def test_a_key_of_several_columns_tells_every_combination_apart():
    frame = pd.DataFrame({"a": ["x | y", "x", "x", None], "b": ["z", "y | z", None, None]})
    keys = read_table(frame).joined(["a", "b"]).to_pylist()
    assert keys == ["x \\| y | z", "x | y \\| z", "x | ", None]
