"""A section is written once, and the page, the workbook and the terminal each show their part."""

import html
import json
import re
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from books import loan

import rollcast
from rollcast.report.blocks import EVERYWHERE, PAGE, Entry, Plot, Section, Text, Title
from rollcast.report.render import terminal_text, write_page
from rollcast.report.tables import ReportTable, columns_of
from rollcast.report.workbook import write_sheets

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

STORED = Path(__file__).parents[1] / "training"
MARKUP = "=<b>&"
SHOCK = {"lgd": 0.4, "horizon": 12, "explain": False, "shocks": {"hpi": -5}}  # and no weights


def new_report():
    table = pd.DataFrame({"desk": [MARKUP, "north"], "ecl": [1234.5, None], "coverage": [0.1, 0.2]})
    desk, ecl, coverage = columns_of(table)
    coverage.to = PAGE
    yield Title("A report", "Two desks.", None, ["Fine.", "Really."], [("ECL", "9", "in all")])
    yield Entry("Desks", 2, to=EVERYWHERE)
    yield Section("desks", "ECL by desk", sheet="Desks")
    yield Plot("absent", "A plot that was not drawn")
    yield ReportTable([desk, ecl, coverage], title="By desk", to=EVERYWHERE)
    yield Text(MARKUP, label="Note", to=EVERYWHERE)
    yield Text("Only on the page.")


def page_of(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def words_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.partition("</head>")[2])).split())


def test_a_new_section_is_on_the_page_and_in_its_contents(tmp_path):
    write_page(new_report(), {}, tmp_path)
    page = page_of(tmp_path)
    assert '<a href="#desks">Desks</a>' in page
    assert MARKUP not in page
    assert "<img" not in page
    expected = f"Desk ECL Coverage {MARKUP} 1,234 10.00% north 20.00% Note. {MARKUP} Only on"
    assert expected in words_of(page)
    assert "A report Two desks. Fine. Really. ECL 9 in all" in words_of(page)


def test_a_new_section_is_printed():
    assert [line.split() for line in terminal_text(new_report()).splitlines()] == [
        ["A", "report"],
        ["Two", "desks."],
        ["Fine."],
        ["Really."],
        ["ECL:", "9", "(in", "all)"],
        ["Desks:", "2"],
        ["ECL", "by", "desk:"],
        ["ECL"],
        [MARKUP, "1,234"],
        ["north"],
        ["Note:", MARKUP],
    ]


def test_a_new_section_gets_its_sheet_with_unrounded_numbers(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        write_sheets(new_report(), book, {"Summary": [30], "Empty": [10]})
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book.sheetnames == ["Summary", "Desks"]
    assert list(book["Summary"].values) == [("Desks", 2)]
    assert list(book["Desks"].values)[1:4] == [("Desk", "ECL"), (MARKUP, 1234.5), ("north", None)]
    assert book["Desks"]["A3"].data_type == "s"


def test_a_warning_is_shown_with_its_code_and_stays_on_record_once_accepted(run, tmp_path):
    scores = rollcast.score(run, loan(), out=tmp_path, **SHOCK)
    (found,) = (own for own in scores.data_audit.diagnostics if own.code == "equal_weights")
    assert f"equal_weights Warning. {found.text}" in words_of(page_of(tmp_path))

    rollcast.score(run, loan(), out=tmp_path, accept=["equal_weights"], **SHOCK)
    words = words_of(page_of(tmp_path))
    assert f"equal_weights Accepted warning. {found.text}" in words
    assert words.count(found.text) == 1
    summary = openpyxl.load_workbook(tmp_path / "provision.xlsx")["Summary"]
    assert f"Accepted warning (equal_weights): {found.text}" in [c.value for c in summary["A"]]


def test_what_was_accepted_of_a_tape_is_on_its_pages(tmp_path):
    tape, accept = pd.read_parquet(STORED / "format_2/loans.parquet"), ["loss_columns_left_out"]
    rollcast.inspect(tape, accept=accept, out=tmp_path / "look")
    words = words_of(page_of(tmp_path / "look"))
    assert "The tape raises no warning that was not accepted." in words
    assert "loss_columns_left_out Accepted warning." in words

    quick = {"trainer": {"max_epochs": 1, "progress": False}, "challengers": []}
    run = rollcast.train(tape, accept=accept, **quick)
    rollcast.score(run, tape, horizon=12, out=tmp_path / "scores")
    assert "loss_columns_left_out Accepted in training." in words_of(page_of(tmp_path / "scores"))


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_a_stored_run_is_reported_with_its_warnings(release, tmp_path):
    folder = shutil.copytree(STORED / release / "run", tmp_path / "run")
    index = json.loads((folder / "run.json").read_text("utf-8"))
    index["provenance"]["audit"]["warnings"] = ["The tape was odd."]
    (folder / "run.json").write_text(json.dumps(index), "utf-8")
    book = rollcast.simulate(30).loans
    rollcast.score(folder, book, lgd=0.4, standard="cecl", horizon=12, out=tmp_path / "scores")
    words = words_of(page_of(tmp_path / "scores"))
    assert "Training was warned. The tape was odd." in words
    assert "Loan State Balance Weighted ECL Coverage" in words  # CECL has no stages


def test_the_summary_of_a_training_says_how_the_layout_was_read(cli, tmp_path):
    outcomes = ["Charged Off", "Fully Paid", "Current"] * 40
    lives = pd.DataFrame({"loan_id": range(120), "start": "2018-01", "outcome": outcomes})
    lives["end"] = [f"2019-{1 + number % 11:02d}" for number in range(120)]
    lives.assign(end=lives["end"].mask(lives["outcome"] == "Current")).to_csv(
        tmp_path / "lives.csv", index=False
    )
    data = "data=lifetimes", "data.as_of=2019-12", f"data.path={tmp_path}/lives.csv"
    quick = "experiment=quick", "trainer.max_epochs=1", "challengers=[]", "logger=none"
    printed = cli("train", *data, *quick, f"out={tmp_path}/run")
    notes = json.loads((tmp_path / "run/audit.json").read_text("utf-8"))["notes"]
    layout = [note for note in notes if note.startswith("Layout: ")]
    assert layout
    assert set(layout) <= set(printed.splitlines())
