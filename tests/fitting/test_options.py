"""Editors, type checkers and help() see every option of a fit."""

import dataclasses
import inspect
import re
import typing

import pytest

import gadfit_dist as gd
from gadfit_dist.fitting.options import FitChoices, FitOptions, Loss, PlacementOptions, SolverOptions
from gadfit_dist.passes.session import Session
from gadfit_dist.problem.losses import LOSSES
from gadfit_dist.solvers import settings
from tests.support import ROOT, python


def field_names(cls):
    return {field.name for field in dataclasses.fields(cls)}


def test_the_declared_options_are_those_that_a_fit_takes():
    assert set(SolverOptions.__annotations__) == field_names(settings.Settings)
    assert set(PlacementOptions.__annotations__) == set(Session.OPTIONS)
    assert set(FitOptions.__annotations__) == {
        *field_names(FitChoices),
        *field_names(settings.Settings),
        *Session.OPTIONS,
    }


def test_the_declared_choices_are_those_that_a_fit_takes():
    hints = typing.get_type_hints(SolverOptions)
    assert typing.get_args(hints["method"]) == settings.METHODS
    assert typing.get_args(hints["linear_solver"]) == settings.LINEAR_SOLVERS
    assert typing.get_args(hints["damping"]) == settings.DAMPINGS
    assert typing.get_args(hints["scaling"]) == settings.SCALINGS
    assert set(typing.get_args(Loss)) == set(LOSSES)


@pytest.mark.parametrize("function", [gd.fit, gd.Fitter])
def test_the_signature_shows_each_option_with_its_default(function):
    arguments = inspect.signature(function).parameters
    assert list(arguments) == ["model", "data", "params", *FitOptions.__annotations__]
    defaults = {name: arguments[name].default for name in FitOptions.__annotations__}
    assert (defaults["max_iter"], defaults["loss"], defaults["balance"]) == (2000, "linear", True)
    assert gd.fit(lambda x, a: a * x, gd.Dataset([1, 2], [2, 4], 0.1), {"a": 1}, **defaults).converged


PROGRAM = """\
import gadfit_dist as gd
data = gd.Dataset([1, 2], [2, 4])
start = {"a": 1, "b": gd.Local(2.0), "c": gd.Param([1, 2], min=0)}
gd.fit(abs, data, start, max_iter=3, absolute_sigma=True, method="geodesic", team_size=4).chi2 + 1
gd.Fitter(abs, [data], start, starts=[{"a": 2}], xtol=1e-3)
gd.fit(abs, data, start, max_itr=3)  # wrong
gd.fit(abs, data, start, absolute_sigma="yes")  # wrong
gd.fit(abs, data, start, method="newton")  # wrong
gd.fit(abs, data, start).chi  # wrong
gd.Fitter(abs, data, start, max_itr=3)  # wrong
gd.Fitter(abs, data, start, absolute_sigma="yes")  # wrong
"""


@pytest.mark.slow
def test_mypy_refuses_a_misspelt_option_and_a_wrong_type(tmp_path, monkeypatch):
    pytest.importorskip("mypy")
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    monkeypatch.chdir(ROOT)  # for the project's settings, and the cache of its own check
    output = python("-m", "mypy", "--follow-imports=silent", program).stdout
    refused = {int(number) for number in re.findall(r"program\.py:(\d+): error", output)}
    assert refused == {number for number, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
