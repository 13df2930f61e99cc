"""Built-in models: plain functions that guess their start values, and add and multiply.

model = gd.models.gaussian + gd.models.line
result = gd.fit(model, data, model.guess(data))
"""

from __future__ import annotations

import functools
import operator
import re

from . import library
from .library import (
    bloch_gruneisen,
    constant,
    convolved_exponential,
    damped_oscillation,
    debye,
    exponential,
    gaussian,
    hill,
    line,
    logistic,
    lorentzian,
    polynomial,
    power_law,
    spheres,
    stretched_exponential,
    voigt,
)
from .shape import Shape

__all__ = [
    "Shape",
    "bloch_gruneisen",
    "constant",
    "convolved_exponential",
    "damped_oscillation",
    "debye",
    "exponential",
    "gaussian",
    "hill",
    "line",
    "logistic",
    "lorentzian",
    "polynomial",
    "power_law",
    "spheres",
    "stretched_exponential",
    "voigt",
]

_SHAPES = {name: value for name, value in vars(library).items() if isinstance(value, Shape)}
NAMES = (*_SHAPES, "polynomial2")
_MOST_TERMS = 100


def by_name(text: str) -> Shape | None:
    """The model for a text such as "gaussian + polynomial2"; None if it holds anything but such names, + and *."""

    def single(name: str) -> Shape | None:
        match = re.fullmatch(r"polynomial\(?(\d{1,2})\)?", name)
        return polynomial(int(match[1])) if match else _SHAPES.get(name)

    if text.count("+") + text.count("*") >= _MOST_TERMS:
        return None
    terms = []
    for term in text.split("+"):
        factors = [single(name.strip().lower()) for name in term.split("*")]
        if None in factors:
            return None
        terms.append(functools.reduce(operator.mul, filter(None, factors)))
    return functools.reduce(operator.add, terms)
