import pickle

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.problem.formula import Formula

X = np.linspace(0.1, 2, 5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a*exp(-x/2) + 1e-3", 3 * np.exp(-X / 2) + 1e-3),
        ("-x^2 + a*x**-1", -(X**2) + 3 / X),
        ("np.sin(np.pi*x) + ln(a) * atan(x)", np.sin(np.pi * X) + np.log(3) * np.arctan(X)),
        ("a if 0.5 < x <= 1.6 and not x > 1.5 else max(x, 1)", [1, 3, 3, 1.525, 2]),
        ("gamma(a) * erf(x)", 2 * special.erf(X)),
        ("integrate(exp(-a*t), t, x, inf)", np.exp(-3 * X) / 3),
        ("integrate(lambda t: integrate(a*u, u, 0, t), 0, x, rtol=1e-12)", X**3 / 2),
    ],
)
def test_formulas(text, expected):
    formula = pickle.loads(pickle.dumps(Formula(text, ("x",))))
    assert formula.parameters == ["a"]
    np.testing.assert_allclose(formula(X, a=3.0), expected, rtol=1e-10)


def test_a_parameter_may_have_a_functions_name():
    assert Formula("gamma * x", ("x",))(2.0, gamma=3.0) == 6


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.__class__",
        "open('file')",
        "[a for a in x]",
        "(lambda: 1)()",
        "x[0]",
        "'text'",
        "(a := 1)",
        "np.load(x)",
        "exp(x, a)",
        "exp(x=1)",
        "x @ a",
        "a * (x",
        "import os",
        "integrate(x, 0, 1)",
        "1" + "0" * 400,
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 3000 + "x",
        "x" + "+x" * 200,
        "integrate(" * 5 + "x" + ",t,0,1)" * 5,
    ],
    ids=lambda text: text[:25],
)
def test_all_else_is_refused(text):
    with pytest.raises(gd.InputError, match="formula"):
        Formula(text, ("x",))


def test_a_huge_power_is_only_a_float():
    with np.errstate(over="ignore"):
        assert Formula("9**9**9**9")() == np.inf
