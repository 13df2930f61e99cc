"""The arguments of SciPy's `curve_fit`, checked as it checks them. Callers match its messages, so ours contain them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats

_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Start(NamedTuple):
    values: Floats
    lower: Floats
    upper: Floats

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())


class Observations(NamedTuple):
    x: object  # whatever the function takes
    y: Floats
    sigma: Floats | None  # one for all points, one for each, or their covariance matrix


def _parameter_count(f: Callable[..., object]) -> int:
    arguments = inspect.signature(f).parameters.values()
    count = sum(argument.kind in _BY_POSITION for argument in arguments) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    return count


def _default_start(lower: float, upper: float) -> float:
    if np.isfinite(lower) and np.isfinite(upper):
        return (lower + upper) / 2
    if np.isfinite(lower):
        return lower + 1
    if np.isfinite(upper):
        return upper - 1
    return 1.0


def checked_start(f: Callable[..., object], p0: ArrayLike | None, bounds: Any) -> Start:
    size = _parameter_count(f) if p0 is None else np.size(p0)
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.shape(side) not in ((), (1,), (size,)) for side in sides):
        raise ValueError(f"Inconsistent shapes between bounds and `x0`. Give (lower, upper), each 1 or {size} numbers.")
    lower, upper = (np.asarray(side, dtype=float) + np.zeros(size) for side in sides)
    if not (lower < upper).all():
        raise ValueError("Each lower bound must be strictly less than each upper bound.")
    if p0 is None:
        return Start(np.array(list(map(_default_start, lower, upper))), lower, upper)
    values = np.asarray(p0, dtype=float).ravel()
    outside = np.flatnonzero((values < lower) | (values > upper))
    if len(outside):
        raise ValueError(f"Initial guess is outside of provided bounds: p0[{outside[0]}] is {values[outside[0]]:g}.")
    return Start(values, lower, upper)


def checked_method(method: str | None, start: Start) -> str:
    if method is None:
        return "trf" if start.is_bounded else "lm"
    if method not in ("lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'trf', 'dogbox' or 'lm', not {method!r}.")
    if method == "lm" and start.is_bounded:
        raise ValueError("Method 'lm' only works for unconstrained problems. Leave method out, or give 'trf'.")
    return method


def _checked_sigma(sigma: ArrayLike | None, points: int) -> Floats | None:
    if sigma is None:
        return None
    array = np.asarray(sigma, dtype=float)
    if array.size == 1:
        return np.full(points, abs(array.item()))
    if array.shape == (points,):
        return np.asarray(np.abs(array))
    if array.shape == (points, points):
        return array
    raise ValueError(
        f"`sigma` has incorrect shape. It is {array.shape}, and must be a number, {points} numbers or a square "
        "matrix of that size."
    )


def _without_nan(data: Observations, nan_policy: str) -> Observations:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}.")
    x = np.asarray(data.x, dtype=float)
    if not (np.isnan(x).any() or np.isnan(data.y).any()):
        return data
    if nan_policy == "raise":
        raise ValueError("The input contains nan values.")
    kept = ~(np.isnan(data.y) | np.isnan(x).any(axis=tuple(range(x.ndim - 1))))
    sigma = data.sigma
    if sigma is not None:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return Observations(x[..., kept], data.y[kept], sigma)


def checked_observations(
    xdata: object, ydata: ArrayLike, sigma: ArrayLike | None, check_finite: bool | None, nan_policy: str | None
) -> Observations:
    if check_finite is None:
        check_finite = nan_policy is None
    convert = np.asarray_chkfinite if check_finite else np.asarray
    y = convert(ydata, float)
    x = convert(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    data = Observations(x, y, _checked_sigma(sigma, y.size))
    if check_finite or nan_policy is None:
        return data
    return _without_nan(data, nan_policy)
