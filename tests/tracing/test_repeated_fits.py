"""A second fit takes the graph of the first only if nothing that the model can read has changed."""

import math
import os
import random
import time
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

import gadfit_dist as gd
from gadfit_dist.engines import for_models
from gadfit_dist.engines.audit import unaudited
from gadfit_dist.tracing.ingredients import ingredients_of

X = np.arange(1.0, 6.0)


def slope_of(model, x=X, **params):
    """Fitted to y = 6 x. The audit would replace a stale graph, and so hide it."""
    with unaudited():
        result = gd.fit(model, gd.Dataset(x, 6 * x, 0.1), {"a": 1.0, **params})
    assert result.engine == "compiled"
    return result.values["a"]


# A script in which `factor()` is 2, and a line that makes it 3.
CHANGES = {
    "a global": ("k = 2.0\ndef factor(): return k", "k = 3.0"),
    "a NumPy number": ("k = np.float64(2)\ndef factor(): return k", "k = k + 1"),
    "the sign of a zero": ("k = -0.0\ndef factor(): return 2.5 + math.copysign(0.5, k)", "k = 0.0"),
    "a type": ("k = 1\ndef factor(): return 2.0 + isinstance(k, float)", "k = 1.0"),
    "an element of an array": ("k = np.array([0.0, 2.0])\ndef factor(): return k[1]", "k[1] = 3"),
    "an element of a long array": ("k = np.full(9999, 2.0)\ndef factor(): return k[777]", "k[777] = 3"),
    "a list in a dictionary": ("k = {'f': [2.0]}\ndef factor(): return k['f'][0]", "k['f'][0] = 3.0"),
    "a helper": ("def factor(): return 2.0", "def factor(): return 3.0"),
    "a default": ("def factor(k=2.0): return k", "factor.__defaults__ = (3.0,)"),
    "a keyword's default": ("def factor(*, k=2.0): return k", "factor.__kwdefaults__['k'] = 3.0"),
    "a closure": ("factor = (lambda k: lambda: k)(2.0)", "factor.__closure__[0].cell_contents = 3.0"),
    "an inner function's global": ("k = 2.0\ndef factor(): return sum(k for _ in (1,))", "k = 3.0"),
    "a function's attribute": ("def factor(): return factor.k\nfactor.k = 2.0", "factor.k = 3.0"),
    "an object": ("k = SimpleNamespace(f=2.0)\ndef factor(): return k.f", "k.f = 3.0"),
    "a module of settings": ("k = ModuleType('k')\nk.f = 2.0\ndef factor(): return k.f", "k.f = 3.0"),
    "a builtin, shadowed": ("def factor(): return abs(2.0)", "abs = lambda _: 3.0"),
    "a library's function": ("k = np.floor\ndef factor(): return k(2.5)", "k = np.ceil"),
    "a library": ("k = math\ndef factor(): return 2.0 + hasattr(k, 'ndarray')", "k = np"),
    "a global, by its name": ("k = 2.0\ndef factor(): return globals()['k']", "k = 3.0"),
    "under vectorize": ("k = 2.0\nv = np.vectorize(lambda t: k)\ndef factor(): return v(1.0)", "k = 3.0"),
    "under frompyfunc": ("k = 2.0\nv = np.frompyfunc(lambda t: k, 1, 1)\ndef factor(): return v(1.0)", "k = 3.0"),
    "under gd.grad": ("k = 2.0\nv = gd.grad(lambda t: k * t)\ndef factor(): return v(1.0)", "k = 3.0"),
    "a file": ("np.save(path, 2.0)\ndef factor(): return np.load(path)", "np.save(path, 3.0)"),
}


@pytest.mark.parametrize("case", CHANGES)
def test_a_change_between_two_fits_is_seen(case, tmp_path):
    script, change = CHANGES[case]
    names = {"np": np, "math": math, "gd": gd, "ModuleType": ModuleType, "SimpleNamespace": SimpleNamespace}
    names |= {"__name__": "__main__", "path": str(tmp_path / "k.npy")}
    exec(f"{script}\ndef model(x, a): return a * factor() * x", names)
    assert slope_of(names["model"]) == pytest.approx(3)
    exec(change, names)
    assert slope_of(names["model"]) == pytest.approx(2)


def test_the_length_of_the_data_and_the_derived_parameters_count():
    def by_length(x, a):
        return a * x * len(x)

    assert [slope_of(by_length, X[:length]) for length in (2, 3)] == pytest.approx([3, 2])
    for factor in (2, 3):
        derived = gd.Derived(lambda a, factor=factor: factor * a)
        assert slope_of(lambda x, b: b * x, b=derived) == pytest.approx(6 / factor)


def importing():
    from random import random

    return random()


@pytest.mark.parametrize(
    "function",
    [
        lambda: np.random.default_rng().normal(),
        lambda: (lambda module: module.random.normal())(np),
        lambda: random.random(),
        lambda: stats.norm.rvs(),
        lambda: stats.multivariate_normal.rvs(),
        lambda: time.time(),
        lambda: os.environ["HOME"],
        lambda: slope_of.__globals__,
        importing,
    ],
)
def test_what_may_change_unseen_has_no_key(function):
    assert ingredients_of(function) is None


def test_a_script_that_has_not_changed_is_traced_once(monkeypatch):
    def model(x, a):
        return np.array([a * integrate.quad(lambda t: math.pi * np.sign(t), 0, each)[0] for each in x])

    traces, trace = [], for_models.trace
    monkeypatch.setattr(for_models, "trace", lambda *arguments: traces.append(1) or trace(*arguments))
    assert [slope_of(model, x) for x in (X, 2 * X, 3 * X)] == pytest.approx([6 / math.pi] * 3)
    assert len(traces) == 1


def test_a_refusal_is_kept_until_the_script_changes(monkeypatch):
    is_blurred = [True]

    def model(x, a):
        return np.fft.irfft(np.fft.rfft(np.convolve(a * x, [1.0])), 5) if is_blurred[0] else a * x

    traces, trace = [], for_models.trace
    monkeypatch.setattr(for_models, "trace", lambda *arguments: traces.append(1) or trace(*arguments))
    model(X, 1.0)  # NumPy imports its FFTs at their first use
    assert [gd.fit(model, gd.Dataset(X, 6 * X, 0.1), {"a": 1.0}).engine for _ in range(3)] == ["interpreted"] * 3
    assert len(traces) == 1
    is_blurred[0] = False
    assert slope_of(model) == pytest.approx(6)
