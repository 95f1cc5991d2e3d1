"""provision.xlsx, whose formulas must give rollcast's ECL without their stored values."""

import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from books import AS_OF, loan

import rollcast
from rollcast.report.plots import MILD, SEVERE

pytestmark = pytest.mark.filterwarnings("ignore::rollcast.RollcastWarning")

NAME = '=HYPERLINK("x")'
CASES = {
    "stage 1": (loan(NAME), {}),
    "stage 2": (loan(NAME, ["dpd30"]), {"horizon": 12, "lgd": None, "severity": "collateral"}),
    "stage 3": (loan(NAME, ["dpd90"], cap=3e5), {"limit": "cap", "ccf": 0.5}),
    "cecl": (
        loan(NAME, remaining_term=np.nan),
        {"standard": "cecl", "horizon": 9, "lgd": [0.3, 0.6]},
    ),
}


@pytest.fixture(scope="module", params=CASES)
def written(request, run, tmp_path_factory):
    (book, options), folder = CASES[request.param], tmp_path_factory.mktemp("workbook")
    usual = {
        "lgd": 0.4,
        "shocks": {"+crash": {"hpi": -30}},
        "weights": [0.7, 0.3],
        "explain": False,
    }
    earlier = rollcast.score(run, book, **usual | options)
    book = book.assign(desk="@home")
    scores = rollcast.score(run, book, by=["desk"], previous=earlier, out=folder, **usual | options)
    return folder / "provision.xlsx", scores.ecl


def result_cell(sheet):
    return next(row[2] for row in sheet.iter_rows() if row[0].value == "ECL by these formulas")


def calculated(sheet, address):
    """The few functions that the sheet uses, in Python."""
    cell = sheet[address]
    if cell.data_type != "f":
        return cell.value
    text = cell.value[1:].replace("$", "").replace("^", "**")
    text = re.sub(r"[A-H]\d+(:[A-H]\d+)?", lambda m: f"{'many' if m[1] else 'one'}('{m[0]}')", text)
    functions = {"SUM": sum, "SUMPRODUCT": np.dot, "IF": lambda test, yes, no: yes if test else no}
    functions["one"] = lambda own: calculated(sheet, own)
    functions["many"] = lambda span: [calculated(sheet, own.coordinate) for (own,) in sheet[span]]
    return eval(text, functions)


def test_the_formulas_and_their_stored_values_give_the_ecl(written):
    path, ecl = written
    live, stored = (
        openpyxl.load_workbook(path, data_only=is_so)["Loan"] for is_so in (False, True)
    )
    assert result_cell(live).data_type == "f"
    assert calculated(live, result_cell(live).coordinate) == pytest.approx(ecl, rel=1e-6)
    assert result_cell(stored).value == pytest.approx(ecl, rel=1e-6)


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_libreoffice_recalculates_the_ecl(written, tmp_path):
    path, ecl = written
    openpyxl.load_workbook(path).save(tmp_path / "bare.xlsx")  # which drops the stored values
    profile = f"-env:UserInstallation={(tmp_path.parent / 'office').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        "again",
        "bare.xlsx",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    sheet = openpyxl.load_workbook(tmp_path / "again/bare.xlsx", data_only=True)["Loan"]
    assert result_cell(sheet).value == pytest.approx(ecl, rel=1e-6)


def test_users_text_stays_text(written):
    book = openpyxl.load_workbook(written[0])
    assert {"Summary", "Segments", "Movement", "Largest", "Loan"} <= set(book.sheetnames)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    own = {
        (cell.value, cell.data_type) for cell in cells if cell.value in (NAME, "+crash", "@home")
    }
    assert own == {(NAME, "s"), ("+crash", "s"), ("@home", "s")}


def test_the_worst_scenario_is_red_wherever_it_is_listed(run):
    shocks = {"bad": {"unemployment": 4}, "good": {"unemployment": -2}}
    (legend,) = rollcast.score(run, loan(), lgd=0.4, shocks=shocks).plot().legends
    shades = {line.get_label(): line.get_color() for line in legend.get_lines()}
    assert (shades["good"], shades["bad"]) == (MILD, SEVERE.lower())
    assert len(set(shades.values())) == 3


def test_a_state_that_was_never_seen_has_no_row(book_folder, tmp_path):
    tape = pd.read_csv(book_folder / "loans.csv").replace({"state": {"dpd60": "dpd30"}})
    run = rollcast.train(tape, book_folder / "macro.csv", trainer={"max_epochs": 1}, challengers=[])
    assert run.unseen_states == ["dpd60"]
    rollcast.score(run, tape, as_of=AS_OF, horizon=12, shocks={"hpi": -20}, out=tmp_path)
    rows = re.findall(r">(\w+)</td>\s*<td[^>]*>base", (tmp_path / "report.html").read_text("utf-8"))
    assert rows == ["performing", "dpd30", "dpd90"]
