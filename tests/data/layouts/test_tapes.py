"""A file a month, ids of several columns, totals, repeated headings and idle settings."""

import pandas as pd
import pytest
from tapes import counts, quick_run, tape, warned

import rollcast


def read(loans, **data):
    return warned(rollcast.read_loans, loans, data=data)


def save(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    getattr(frame, "to_excel" if path.suffix == ".xlsx" else "to_csv")(path, index=False)
    return path


def months():
    for date, rows in tape(60).groupby("date"):
        yield pd.Timestamp(date) + pd.offsets.MonthEnd(), rows.drop(columns="date")


def assert_is_the_tape(rows):
    pd.testing.assert_frame_equal(rows, read(tape(60))[0])


@pytest.mark.parametrize(
    "name",
    ["tape_%Y-%m.csv", "%Y%m.csv", "%b%Y.xlsx", "%Y-%m/tape.csv", "%Y/%m/t.csv", "v2 %d.%m.%Y.csv",
     "Book%B_%y.csv", "run_20220105_%Y%m%d.csv"],
)  # fmt: skip
def test_a_file_a_month(name, tmp_path):
    for day, rows in months():
        save(rows, tmp_path / day.strftime(name))
    rows, text = read(tmp_path)
    assert_is_the_tape(rows)
    assert text == ""
    assert "is 2020-01 and" in " ".join(rows.attrs["audit"]["notes"])


def test_a_sheet_a_month(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for day, rows in months():
            rows.to_excel(book, sheet_name=day.strftime("%b %Y"), index=False)
    assert_is_the_tape(read(tmp_path / "book.xlsx")[0])


def test_missing_undated_and_renamed_files(tmp_path):
    for number, (day, rows) in enumerate(months()):
        (tmp_path / "in").mkdir(exist_ok=True)
        (tmp_path / f"in/{day:%Y%m}.csv").symlink_to(save(rows, tmp_path / f"{number}.csv"))
    cached = {"cache": str(tmp_path / "cache"), "cache_above_mb": 0}
    assert read(tmp_path / "in", **cached)[0]["date"].max() == "2021-06"
    (tmp_path / "in/202106.csv").rename(tmp_path / "in/202107.csv")
    assert "no file or sheet for 2021-06" in read(tmp_path / "in", **cached)[1]
    (tmp_path / "in/202107.csv").rename(tmp_path / "in/last.csv")
    with pytest.raises(rollcast.InputError, match=r"last.csv has no date column"):
        read(tmp_path / "in")


def test_a_long_file_is_not_dated_by_its_name(tmp_path):
    path = save(tape(60).rename(columns={"date": "Month"}), tmp_path / "loans_2021-06.csv")
    with pytest.raises(rollcast.InputError, match=r"data\.columns\.date"):
        read(path)


def test_an_id_of_several_columns(tmp_path, cli):
    number = tape()["loan_id"].str[1:].astype(int)
    loans = (
        tape().drop(columns="loan_id").assign(branch=(number % 2).map("0{}".format), no=number // 2)
    )
    static = loans[["branch", "no"]].drop_duplicates().assign(fico=lambda s: 600 + s["no"])
    data = {
        "columns": {"loan_id": ["branch", "no"]},
        "static": str(save(static, tmp_path / "s.csv")),
    }
    rows, text = read(loans, **data)
    assert text == ""
    assert set(rows) == {*tape(), "fico"}
    assert set(rows.loc[rows["loan_id"] == "01 | 7", "fico"]) == {607}
    assert counts(loans, **data)[0].equals(counts(tape())[0])
    path = save(loans, tmp_path / "loans.csv")
    typed = f"data.path={path}", "data.columns.loan_id=[branch,no]", f"data.static={data['static']}"
    cli("estimate", *typed, "by=branch", f"out={tmp_path / 'e'}")
    assert {"00", "01"} <= set(pd.read_csv(tmp_path / "e/segments.csv", dtype=str).iloc[:, 0])
    warned(quick_run, loans, **data)[0].save(tmp_path / "run")
    assert "Scored" in cli("score", f"run={tmp_path / 'run'}", typed[0], f"out={tmp_path / 's'}")


@pytest.mark.parametrize(
    "lines",
    ["Total,,,9999,,", "Grand Total,2021-06,,9999,5,4", ",,,9999,,", "{rows}", "({rows} rows)",
     "TOTAL:,{rows}", ",,,5,,Total\nTotal,,,7,,\nTotal,,,8,,",
     ",,Total,1,,\n\nGenerated on Jan 5, 2022\n*** End of report ***"],
)  # fmt: skip
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_totals_are_left_out_and_counted(lines, suffix, tmp_path):
    lines = lines.format(rows=len(tape(60))).split("\n")
    path = tmp_path / f"loans{suffix}"
    if suffix == ".csv":
        path.write_text(tape(60).to_csv(index=False) + "\n".join(lines))
    else:
        cells = [*tape(60).to_numpy().tolist(), *(line.split(",") for line in lines)]
        save(pd.DataFrame(cells, columns=list(tape())), path)
    rows, text = read(path)
    assert_is_the_tape(rows)
    assert text == ""
    assert rows.attrs["audit"]["set_aside"] == {"totals or footer": sum(map(bool, lines))}


def test_a_wide_total_is_no_loan_and_a_borrower_is_no_total():
    wide = pd.DataFrame({"loan_id": ["a", "Total"], "2020-01": [0, 0], "2020-02": [30, 30]})
    assert set(read(wide, wide="days_past_due")[0]["loan_id"]) == {"a"}
    loans = pd.DataFrame({"loan_id": ["a", "Total"], "date": "2020-01", "state": "Current"})
    assert len(read(loans)[0]) == 2


def test_a_repeated_heading_stops_only_what_uses_it(tmp_path):
    path = save(
        pd.concat([tape(), tape()[["rate"] * 2].set_axis(["x", "x"], axis=1)], axis=1),
        tmp_path / "t.csv",
    )
    assert counts(path)[0].equals(counts(tape())[0])
    assert set(read(path, ignore=["x"])[0]) == set(tape())
    with pytest.raises(rollcast.InputError, match="two columns called 'x'"):
        read(path)
    with pytest.raises(rollcast.InputError, match="two columns called 'state'"):
        counts(pd.concat([tape(), tape()["state"]], axis=1))


@pytest.mark.parametrize(
    "data",
    [{"wide": "days_past_due"}, {"sheet": "A"}, {"delimiter": ";"}, {"encoding": "cp1250"},
     {"order": "newest_first"}, {"as_of": "2020-01"}, {"default_lag": 2}, {"history_width": 2},
     {"columns": {"term": "rate"}}],
)  # fmt: skip
def test_idle_settings_warn(data, tmp_path):
    tape(60).to_parquet(tmp_path / "t.parquet")
    rows, text = read(tmp_path / "t.parquet", **data)
    assert_is_the_tape(rows)
    assert text.startswith(f"data.{next(iter(data))}")
    assert "no effect" in text


def test_settings_that_a_run_hands_on_do_not_warn(tmp_path):
    run, text = warned(quick_run, save(tape(), tmp_path / "t.csv"), delimiter="comma")
    assert "no effect" not in text + warned(rollcast.score, run, tape())[1]


def test_a_scale_of_ones_own_is_found_in_monthly_files_and_wide_ones(tmp_path):
    grades = {"performing": "A", "default": "D", "prepaid": "Paid off"}
    loans = tape(60)[["loan_id", "date", "state"]]
    loans = loans.assign(state=loans["state"].map(lambda state: grades.get(state, "B")))
    for date, rows in loans.groupby("date"):
        save(rows.drop(columns="date"), tmp_path / f"{date}.csv")
    wide = loans.pivot(index="loan_id", columns="date", values="state").reset_index()
    expected = rollcast.estimate(loans).counts
    assert list(expected) == ["A", "B", "D", "Paid off"]
    for layout in (tmp_path, wide):
        assert rollcast.estimate(layout).counts.equals(expected)


def test_a_total_under_an_event_history(tmp_path):
    rows = "loan_id,time,state\n1,0,A\n1,1.5,B\n2,0,B\n2,0.5,A\n2,2,D\n"
    (tmp_path / "plain.csv").write_text(rows)
    (tmp_path / "total.csv").write_text(rows + "Total,,5\n")
    plain, total = (
        warned(rollcast.fit_generator, tmp_path / name)[0] for name in ("plain.csv", "total.csv")
    )
    assert total.chain.generator().equals(plain.chain.generator())
