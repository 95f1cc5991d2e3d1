import base64
import html
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest

import rollcast
from rollcast.report.evaluation import write_evaluation_report
from rollcast.simulator.book import simulate

MARKUP = "<b id=x>$a^$&"  # a label that is neither markup nor mathematics
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
# Shows a report in a frame, and writes down what the browser made of it.
PROBE = """<iframe style="width: 1000px" srcdoc="{page}" onload="
  const page = this.contentDocument, images = [...page.images];
  document.body.textContent = [
    images.length, images.filter(image => image.naturalWidth).length,
    page.querySelectorAll('#x').length,
    page.documentElement.scrollWidth - page.documentElement.clientWidth].join(' ')"></iframe>"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, book = tmp_path_factory.mktemp("pages"), simulate(300, seed=2)
    purpose = book.loans["purpose"].astype(str).replace({"purchase": MARKUP, "cash_out": "=1+1"})
    loans = book.loans.drop(columns=["purpose", "employment"]).assign(**{MARKUP: purpose})
    source = folder / "R&D loans.csv"
    loans.to_csv(source, index=False)
    settings = {"trainer": {"max_epochs": 1, "progress": False}, "challengers": []}
    run = rollcast.train(source, book.macro, split={"test_from": "2015-01"}, **settings)
    evaluation = rollcast.evaluate(run, out=folder / "evaluate")
    scenarios = {"calm": book.baseline("2019-12"), MARKUP: book.recession("2019-12")}
    with pytest.warns(rollcast.RollcastWarning):
        scores = rollcast.score(run, source, scenarios=scenarios, lgd=0.3, out=folder / "score")
    return folder, evaluation, scores


def read(made, command):
    return (made[0] / command / "report.html").read_text(encoding="utf-8")


def opening(page):
    return html.unescape(page.partition('id="verdict"')[2].partition("</section>")[0])


def test_the_evaluation_opens_with_its_verdict(made):
    evaluation, text = made[1], opening(read(made, "evaluate"))
    assert all(finding.text in text for finding in evaluation.findings)
    assert f"{evaluation.nll:.5f}" in text
    assert "macro values that were later realised" in read(made, "evaluate")
    assert "'=1+1" in (made[0] / "evaluate" / "roll_rates.csv").read_text()


def test_the_scores_open_with_the_provision(made):
    scores, text = made[2], opening(read(made, "score"))
    assert f"under IFRS 9 is {scores.ecl:,.0f}" in text
    assert f"The worst scenario is {MARKUP}" in text
    assert "loans" not in vars(scores)  # the table of loans was never loaded


@pytest.mark.parametrize("command", ["evaluate", "score"])
def test_a_page_stands_alone_and_keeps_text_as_text(made, command):
    page = read(made, command)
    assert "Simulated data" in page
    assert made[1].facts["fingerprints"]["weights"] in page
    assert "R&amp;D loans.csv" in page
    assert html.escape(MARKUP) in page
    assert MARKUP not in page
    assert "<script" not in page
    assert set(re.findall(r'(?:src|href)="(#|data:|.)', page)) == {"#", "data:"}
    assert set(re.findall(r'href="#(\w+)"', page)) <= set(re.findall(r'id="(\w+)"', page))
    assert not re.search(r">[^<]*\bnan\b", page)
    images = [base64.b64decode(image) for image in re.findall(r'base64,([^"]+)', page)]
    words = [text for image in images for text in ElementTree.fromstring(image).itertext()]
    assert (MARKUP if command == "evaluate" else "unemployment") in words


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on PATH")
@pytest.mark.parametrize("command", ["evaluate", "score"])
def test_a_browser_draws_every_plot_within_the_page(made, command, tmp_path):
    probe = tmp_path / "probe.html"
    framed = PROBE.format(page=html.escape(read(made, command)))
    probe.write_text(f'<meta charset="utf-8">{framed}', encoding="utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update",
        f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium will not start as root otherwise
    shown = subprocess.run([CHROMIUM, *flags, probe.as_uri()], capture_output=True, timeout=120)
    found = re.search(rb"<body>([\d ]+)<", shown.stdout)
    assert found, shown.stderr.decode()[-500:]
    images, drawn, injected, overflow = map(int, found[1].split())
    assert images == drawn >= 2
    assert injected == overflow == 0


def test_a_flagged_forecast_is_marked_in_its_own_cell(made, run, tmp_path):
    backtests = made[1].backtests.assign(flag="")
    row = backtests.query("predicted > 0 and predictor == 'model'").index[-1]
    backtests.loc[row, ["flag", "predicted"]] = "too high", 0.987
    write_evaluation_report(replace(made[1], backtests=backtests), run, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    table = page.partition('id="backtests"')[2].partition("</section>")[0]
    assert re.findall(r'flag">([^<]*)', table) == ["▲ 98.70%"]
