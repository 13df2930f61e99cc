"""Model functions that guess their start values, and add and multiply."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import Dataset

Value = Any  # a number, an array, or the tracer that stands in for either
Guess = Callable[[Floats, Floats], Sequence[float]]

_HELP = """{formula}

Parameters
----------
x : array
    Where the model is wanted.
{names} : float
    As above. `guess` gives start values for them.

Examples
--------
>>> x = np.linspace(1, 5, 40)
>>> list(gd.models.{model}.guess(x, np.exp(-x)))
{keys}
"""
_NO_GUESS = "To guess start values, x and y must be flat, equally long, and have three points that differ."
_LEAST_DIVISOR = 0.1  # of a factor's largest value: dividing the data by less would leave mostly noise


class Shape:
    """A model that guesses its start values. In a sum or product, a name that recurs is numbered: center_1, ...

    Parameters
    ----------
    function : callable
        Of x, and then of the parameters in order.
    guess : callable
        `guess(x, y)` returns their start values in that order, for finite data that is sorted by x.
    names : list of str, optional
        Of the parameters; by default, those of the function's arguments.
    is_baseline : bool
        In a sum, it is guessed from what the other terms leave.

    Examples
    --------
    >>> x = np.linspace(-5, 5, 101)
    >>> data = gd.Dataset(x, 3 * np.exp(-((x - 1) ** 2) / 2) + 0.5)
    >>> model = gd.models.gaussian + gd.models.constant
    >>> round(gd.fit(model, data, model.guess(data)).values["center"], 6)
    1.0
    """

    def __init__(
        self,
        function: Callable[..., Value],
        guess: Guess,
        names: Sequence[str] | None = None,
        is_baseline: bool = False,
    ) -> None:
        self._function = function
        self._guess = guess
        self.is_baseline = is_baseline
        self.names = tuple(list(inspect.signature(function).parameters)[1:] if names is None else names)
        self._stems = self.names
        self.__name__ = function.__name__
        self.__doc__ = function.__doc__
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in ("x", *self.names)])

    def __call__(self, *args: Value, **kwargs: Value) -> Value:
        x, *values = self.__signature__.bind(*args, **kwargs).args
        return self._function(np.asarray(x, dtype=float) if isinstance(x, list | tuple) else x, *values)

    def __repr__(self) -> str:
        return f"<model {self.__name__}{self.__signature__}>"

    def _safe_guess(self, x: Floats, y: Floats) -> list[float]:
        with np.errstate(all="ignore"):
            return [float(value) if np.isfinite(value) else 1.0 for value in self._guess(x, y)]

    def guess(self, x: ArrayLike | Dataset, y: ArrayLike | None = None) -> dict[str, float]:
        """Start values from the data: x and y, or a dataset."""
        if isinstance(x, Dataset):
            x, y = x.x, x.y
        x = np.asarray(x, dtype=float)
        y = np.asarray(y, dtype=float)
        if x.ndim != 1 or x.shape != y.shape:
            raise InputError(_NO_GUESS)
        kept = np.isfinite(x) & np.isfinite(y)
        if kept.sum() < 3 or not np.ptp(x[kept]):
            raise InputError(_NO_GUESS)
        order = np.argsort(x[kept], kind="stable")
        return dict(zip(self.names, self._safe_guess(x[kept][order], y[kept][order]), strict=True))

    def prefixed(self, prefix: str) -> Shape:
        """The same model, with this before the name of each parameter."""
        return Shape(self._function, self._guess, [prefix + name for name in self.names], self.is_baseline)

    def _combined(self, other: Shape, is_sum: bool) -> Shape:
        split = len(self.names)

        def function(x: Value, *values: Value) -> Value:
            a = self._function(x, *values[:split])
            b = other._function(x, *values[split:])
            return a + b if is_sum else a * b

        def guess(x: Floats, y: Floats) -> Sequence[float]:
            """One part on the data, and the other on what that leaves. A baseline goes second."""
            first, second = (other, self) if self.is_baseline and not other.is_baseline else (self, other)
            if is_sum:
                return in_order(first, second, x, y)
            # Which factor shapes a product most is not known beforehand.
            guesses = [in_order(first, second, x, y), in_order(second, first, x, y)]
            return min(guesses, key=lambda values: np.nan_to_num(np.sum((function(x, *values) - y) ** 2), nan=np.inf))

        def in_order(first: Shape, second: Shape, x: Floats, y: Floats) -> Sequence[float]:
            own = first._safe_guess(x, y)
            model = first._function(x, *own) + 0 * x
            kept = np.isfinite(model)
            if not is_sum:
                kept &= abs(model) >= _LEAST_DIVISOR * np.nanmax(abs(model))
            left = y - model if is_sum else y / model
            rest = second._safe_guess(x[kept], left[kept]) if kept.sum() > 2 else second._safe_guess(x, y)
            return [*own, *rest] if first is self else [*rest, *own]

        stems = self._stems + other._stems
        counts = Counter(stems)
        seen: Counter[str] = Counter()
        names = []
        for stem in stems:
            seen[stem] += 1
            names.append(stem if counts[stem] == 1 else f"{stem}_{seen[stem]}")
        function.__name__ = (
            f"{self.__name__} + {other.__name__}" if is_sum else f"({self.__name__}) * ({other.__name__})"
        )
        combined = Shape(function, guess, names, self.is_baseline and other.is_baseline)
        combined._stems = stems
        return combined

    def __add__(self, other: Shape) -> Shape:
        return self._combined(other, True) if isinstance(other, Shape) else NotImplemented

    def __mul__(self, other: Shape) -> Shape:
        return self._combined(other, False) if isinstance(other, Shape) else NotImplemented


def guessed_by(guess: Guess, is_baseline: bool = False) -> Callable[[Callable[..., Value]], Shape]:
    """Makes a built-in model of a function whose docstring gives its formula."""

    def make(function: Callable[..., Value]) -> Shape:
        shape = Shape(function, guess, is_baseline=is_baseline)
        shape.__doc__ = _HELP.format(
            formula=inspect.getdoc(function), names=", ".join(shape.names), model=shape.__name__, keys=list(shape.names)
        )
        return shape

    return make
