"""The pages that are generated from the code, and the docstrings behind them."""

import doctest
import inspect
import re

import api_page
import numpy as np
import pandas as pd
import pytest
import torch
from build_docs import DOCS, REFERENCE

import rollcast
from rollcast.diagnostics.codes import CODES
from rollcast.results import Showable

FUNCTIONS = api_page.FUNCTIONS | {"plot": Showable.plot}
for kind in api_page.CLASSES.values():
    FUNCTIONS |= api_page.methods(kind)
WITH_EXAMPLES = {
    name: found
    for name, found in (FUNCTIONS | api_page.CLASSES).items()
    if ">>>" in (found.__doc__ or "")
}


@pytest.fixture(scope="module")
def book():
    """The one that `run_folder` was trained on."""
    return rollcast.simulate(loans=500)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_page_is_up_to_date(name):
    is_current = (DOCS / name).read_text("utf-8") == REFERENCE[name]()
    assert is_current, "run `python scripts/build_docs.py reference`"


def test_every_setting_has_a_comment():
    assert re.findall(r"^\| `(.*?)` .*\|  \|$", REFERENCE["settings.md"](), re.M) == []


def test_every_code_is_listed_once():
    _, _, tables = REFERENCE["diagnostics.md"]().partition("\n## The codes\n")
    assert sorted(re.findall(r"^\| `(\w+)` \| \S", tables, re.M)) == sorted(CODES)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_and_return_and_has_an_example(name):
    function = FUNCTIONS[name]
    doc = api_page.parsed(function)
    assert doc.short_description
    described = [entry.arg_name for entry in doc.params if entry.description]
    assert described == [parameter.name for parameter in api_page.parameters(function)]
    returns_nothing = inspect.signature(function).return_annotation in (None, "None")
    assert returns_nothing or doc.returns.description
    assert any(">>>" in example.description for example in doc.examples)


@pytest.mark.parametrize("name", api_page.CLASSES)
def test_a_class_documents_its_attributes(name):
    kind = api_page.CLASSES[name]
    assert api_page.parsed(kind).short_description
    assert [name for name, meaning in api_page.attributes(kind).items() if not meaning] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_gives_what_it_shows(name, book, run_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"rollcast": rollcast, "np": np, "pd": pd, "torch": torch, "book": book}
    names["run"] = rollcast.load(run_folder)  # afresh, as an example may save it elsewhere
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, names, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
