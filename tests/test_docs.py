"""Each page's `sh` and `python` blocks run in order, in a folder with the project's data."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from rollcast.challengers import boosting
from rollcast.evaluation import importance
from rollcast.training import data_module

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def shrunk(page):
    return re.sub(r"loans=\d000\b", "loans=200", page.read_text("utf-8"))


def examples(page):
    if page.name == "tutorial.md":  # which is run from its source
        return []
    return re.findall(r"^```(sh|python)\n(.*?)^```", shrunk(page), re.S | re.M)


@pytest.fixture
def short_fits(tmp_path, monkeypatch, few_draws):
    """Only the sizes of the books, fits and samples are cut."""
    monkeypatch.setattr(data_module, "LEAST_STEPS", 4)
    monkeypatch.setattr(importance, "MOST_MOVES", 1000)
    monkeypatch.setattr(data_module, "TRAINING_BUDGET", 1)
    monkeypatch.setattr(boosting, "MAX_ROUNDS", 3)
    shutil.copytree(ROOT / "data/matrices", tmp_path / "data/matrices")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, cli, capsys, short_fits):
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "rollcast"
            assert cli(*arguments)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_use_public_names(page):
    text = page.read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
    assert not re.search(r"(from|import) rollcast\.", text)


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    named = re.findall(r"`(\w+/[\w/.]*)`", page)
    places = ROOT, ROOT / "src/rollcast", ROOT / "src/rollcast/data"
    assert len(named) > 30
    assert [name for name in named if not any((place / name).exists() for place in places)] == []


def test_the_tutorial_runs(short_fits, capsys):
    code = shrunk(ROOT / "docs/tutorial.py")
    exec(compile(code, "tutorial.py", "exec"), {})
    by_hand, by_rollcast = re.search(
        r"By hand: (.*)\. By rollcast: (.*)\.", capsys.readouterr().out
    ).groups()
    assert by_hand == by_rollcast


def test_the_tutorial_is_up_to_date():
    """If not, run `python scripts/build_docs.py tutorial`."""
    _, *cells = re.split(r"^# %%(.*)\n", (ROOT / "docs/tutorial.py").read_text("utf-8"), flags=re.M)
    sources = [
        (re.sub(r"^# ?", "", text, flags=re.M) if kind else text).strip()
        for kind, text in zip(cells[::2], cells[1::2], strict=True)
    ]
    notebook = json.loads((ROOT / "docs/tutorial.ipynb").read_bytes())
    assert ["".join(cell["source"]) for cell in notebook["cells"]] == sources
    assert all(source in (ROOT / "docs/tutorial.md").read_text("utf-8") for source in sources)


def test_the_site_and_the_readme_list_every_page():
    for index in "mkdocs.yml", "README.md":
        listed = set(re.findall(r"[\w-]+\.md", (ROOT / index).read_text("utf-8")))
        assert {page.name for page in PAGES[1:]} <= listed
