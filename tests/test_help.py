"""help() on each public function and class lists every argument, and has an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pytest

import gadfit_dist as gd

PUBLIC = {name: getattr(gd, name) for name in gd.__all__}
PUBLIC |= {f"models.{name}": getattr(gd.models, name) for name in gd.models.__all__}
ERRORS = [name for name, value in PUBLIC.items() if isinstance(value, type) and issubclass(value, Exception)]
CALLED = [name for name, value in PUBLIC.items() if callable(value) and name not in ERRORS]
MADE_BY_US = {"FitResult"}  # users never call it, so its fields are no arguments
METHODS = [
    name
    for name, member in inspect.getmembers(gd.FitResult, inspect.isfunction)
    if not name.startswith("_") and len(inspect.signature(member).parameters) > 1
]


def section(text, heading):
    match = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", text, re.MULTILINE | re.DOTALL)
    return match[1] if match else ""


def undocumented_arguments(function):
    text = inspect.getdoc(function) or ""
    entries = re.findall(r"^(\S.*?)(?: : .*)?$", section(text, "Parameters"), re.MULTILINE)
    listed = {name.strip(" *") for entry in entries for name in entry.split(",")}
    return [name for name in inspect.signature(function).parameters if name not in listed and name != "self"]


@pytest.mark.parametrize("name", [name for name in CALLED if name not in MADE_BY_US])
def test_every_argument_is_listed(name):
    assert undocumented_arguments(PUBLIC[name]) == []


@pytest.mark.parametrize("name", METHODS)
def test_every_argument_of_a_results_method_is_listed(name):
    assert undocumented_arguments(getattr(gd.FitResult, name)) == []


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name == "connect" else []) for name in CALLED]
)
@pytest.mark.slow
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = section(inspect.getdoc(PUBLIC[name]) or "", "Examples")
    test = doctest.DocTestParser().get_doctest(example, {"np": np, "gd": gd}, name, None, 0)
    failures = []
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(
        test, out=failures.append
    )
    assert outcome.attempted, "there is no example"
    assert not outcome.failed, "".join(failures)


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_says_what_it_is_for(name):
    assert vars(PUBLIC[name])["__doc__"]
