"""Other people's data, which is read from a folder outside the project, and the fits that go with it."""

import json
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

import gadfit_dist as gd

DATA = Path(os.environ.get("GADFIT_DIST_DATA") or Path(__file__).parents[2] / "shared" / "data")
MISSING = f"the reference data is not in {DATA}; set GADFIT_DIST_DATA"


def expected(case):
    return json.loads((DATA / "expected.json").read_text())[case]


def two_decays():
    def decay(t, amplitude, tau, background):
        return amplitude * np.exp(-t / tau) + background

    data = [gd.read(DATA / "two_decays" / f"example_data{number}", sigma="sqrt_y") for number in (1, 2)]
    return decay, data, {"amplitude": gd.Local(1), "tau": 1, "background": gd.Local(1)}


def single_integral():
    def model(x, a, b):
        return np.pi * gd.integrate(lambda t: t**a * np.exp(-b * t**2), 0, x)

    return model, gd.read(DATA / "integrals" / "single.txt"), {"a": 10, "b": 1}


def double_integral():
    def model(x, a, b):
        def outer(t):
            factor = 1 + a * b * special.erf(t)
            return np.exp(-t) * gd.integrate(lambda y: np.log((np.exp(y) - 1) * factor + 1) / y, 0, x / b)

        return gd.integrate(outer, 0, np.inf) / x

    return model, gd.read(DATA / "integrals" / "double.txt", sigma=2), {"a": 1, "b": 1}


def muon():
    def precession(t, rate, frequency, offset, amplitude, phase):
        return offset + amplitude * np.exp(-rate * t) * np.cos(2 * np.pi * frequency * t + phase)

    data = [gd.read(path, sigma=2) for path in sorted((DATA / "muon").glob("MUSR*"))]
    locals_ = {"offset": gd.Local(0), "amplitude": gd.Local(0.2), "phase": gd.Local([0, -1.5, 3, 1.5])}
    return (
        precession,
        [d.select((d.x >= 0.1) & (d.x <= 15)) for d in data],
        {"rate": 0.1, "frequency": 1.35, **locals_},
    )


def latex():
    from examples.latex_spheres import START, sans, usans

    pinhole = gd.read(DATA / "latex" / "sans.csv", x=["q", "dq"], y="intensity", sigma="sigma")
    slit = gd.read(DATA / "latex" / "usans.csv", x=["q", "slit"], y="intensity", sigma="sigma")
    return [sans, usans], [pinhole.select(pinhole.x[0] <= 0.03), slit], START


CASES = {case.__name__: case for case in (two_decays, single_integral, double_integral, muon, latex)}


def assert_agrees(result, case):
    wanted = expected(case)
    assert (result.converged, result.engine, result.dof) == (True, "compiled", wanted["dof"])
    np.testing.assert_allclose(result.chi2, wanted["chi2"], rtol=1e-6)
    for name, value in wanted["values"].items():
        assert np.all(abs(result.values[name] - np.array(value)) <= 0.01 * np.array(wanted["stderr"][name])), name
        np.testing.assert_allclose(result.stderr[name], wanted["stderr"][name], rtol=0.01)


def _exponentials(x, b1, b2, b3, b4, b5, b6):
    return b1 * np.exp(-b2 * x) + b3 * np.exp(-b4 * x) + b5 * np.exp(-b6 * x)


def _peaks(x, b1, b2, b3, b4, b5, b6, b7, b8):
    return b1 * np.exp(-b2 * x) + b3 * np.exp(-((x - b4) ** 2) / b5**2) + b6 * np.exp(-((x - b7) ** 2) / b8**2)


def _cubic_ratio(x, b1, b2, b3, b4, b5, b6, b7):
    return (b1 + b2 * x + b3 * x**2 + b4 * x**3) / (1 + b5 * x + b6 * x**2 + b7 * x**3)


def _cycles(x, b1, b2, b3, b4, b5, b6, b7, b8, b9):
    angle = 2 * np.pi * x
    return b1 + sum(
        a * np.cos(angle / t) + b * np.sin(angle / t) for t, a, b in ((12, b2, b3), (b4, b5, b6), (b7, b8, b9))
    )


NIST_MODELS = {
    "Bennett5": lambda x, b1, b2, b3: b1 * (b2 + x) ** (-1 / b3),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda x, b1, b2, b3: np.exp(-b1 * x) / (b2 + b3 * x)),
    "DanWood": lambda x, b1, b2: b1 * x**b2,
    "ENSO": _cycles,
    "Eckerle4": lambda x, b1, b2, b3: b1 / b2 * np.exp(-0.5 * ((x - b3) / b2) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Thurber"], _cubic_ratio),
    "Kirby2": lambda x, b1, b2, b3, b4, b5: (b1 + b2 * x + b3 * x**2) / (1 + b4 * x + b5 * x**2),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _exponentials),
    "MGH09": lambda x, b1, b2, b3, b4: b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4),
    "MGH10": lambda x, b1, b2, b3: b1 * np.exp(b2 / (x + b3)),
    "MGH17": lambda x, b1, b2, b3, b4, b5: b1 + b2 * np.exp(-x * b4) + b3 * np.exp(-x * b5),
    "Misra1b": lambda x, b1, b2: b1 * (1 - (1 + b2 * x / 2) ** -2),
    "Misra1c": lambda x, b1, b2: b1 * (1 - (1 + 2 * b2 * x) ** -0.5),
    "Misra1d": lambda x, b1, b2: b1 * b2 * x / (1 + b2 * x),
    "Nelson": lambda x, b1, b2, b3: b1 - b2 * x[0] * np.exp(-b3 * x[1]),
    "Rat42": lambda x, b1, b2, b3: b1 / (1 + np.exp(b2 - b3 * x)),
    "Rat43": lambda x, b1, b2, b3, b4: b1 / (1 + np.exp(b2 - b3 * x)) ** (1 / b4),
    "Roszman1": lambda x, b1, b2, b3, b4: b1 - b2 * x - np.arctan(b3 / (x - b4)) / np.pi,
}


class Nist(NamedTuple):
    model: object
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    stderr: np.ndarray

    def params(self, start):
        return {f"b{index + 1}": float(value) for index, value in enumerate(self.starts[start])}


def nist(name):
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+ =", line)], dtype=float).T
    y, *x = np.loadtxt(lines[60:]).T
    return Nist(NIST_MODELS[name], np.squeeze(x), np.log(y) if name == "Nelson" else y, table[:2], table[2], table[3])
