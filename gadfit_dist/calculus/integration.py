"""`gd.integrate` and `gd.integrate2d`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from scipy import special

from ..ad.evaluate import DOUBLES
from ..ad.numbers import numbers_of
from ..engines.plain import interpret
from ..engines.through_tape import takes_duals
from ..errors import InputError, IntegrationError, require_choice
from ..integrals.integral import MOST_PANELS, Quadrature
from ..integrals.kronrod import RULES
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.recording import is_tracing
from ..tracing.tracer import is_complex
from .plain_integrals import StatedIntegral, of_numbers

Integrand = Callable[[Any], Any]

_DEFAULT_RTOL = 1e-10
_WAVES = {"cos": np.cos, "sin": np.sin, "j0": special.j0, "j1": special.j1}


def _settings(rtol: float | None, atol: float, rule: int | None, max_panels: int) -> Quadrature:
    has_default_rtol = rtol is None
    rtol = _DEFAULT_RTOL if rtol is None else rtol
    if rule is not None and rule not in RULES:
        raise InputError(f"rule must be one of {', '.join(map(str, RULES))}, not {rule!r}.")
    if not (0 <= float(rtol) < 1 and 0 <= float(atol) < math.inf):
        raise InputError(f"An integral needs 0 <= rtol < 1 and a finite atol >= 0, not rtol={rtol}, atol={atol}.")
    if not 1 <= max_panels <= MOST_PANELS:
        raise InputError(f"max_panels must be between 1 and {MOST_PANELS}, not {max_panels}.")
    return Quadrature(float(rtol), float(atol), int(rule or 0), int(max_panels), int(has_default_rtol))


def _with_stand_ins(f: Callable[..., Any]) -> Callable[..., Any]:
    """While it is traced, SciPy's names in it lead to ours. Within a model, they already do."""
    if is_tracing():
        return f
    return lambda *variables: (FOR_TRACERS.rebind(f) if is_tracing() else f)(*variables)


@takes_duals()
def integrate(
    f: Integrand,
    lower: Any,
    upper: Any,
    rtol: float | None = None,
    atol: float = 0,
    rule: int | None = None,
    points: Sequence[Any] = (),
    *,
    max_panels: int = 2000,
    weight: Literal["cauchy", "cos", "sin", "j0", "j1"] | None = None,
    wvar: Any = None,
) -> Any:
    """The integral of `f` from `lower` to `upper`, by adaptive Gauss-Kronrod quadrature.

    It works inside a model, and on plain numbers and arrays. Peaks, jumps, singularities and oscillating tails are
    found from the expression of `f`, so they need no hint.

    Parameters
    ----------
    f : callable
        The integrand, a function of one variable. It may be complex, and may hold further integrals.
    lower, upper : float or array
        The bounds. They may be infinite, and may depend on x, parameters and outer variables.
    rtol : float, optional
        The relative tolerance. By default it is 1e-10.
    atol : float
        The absolute tolerance. The estimated error must fall below `max(atol, rtol * abs(integral))`.
    rule : int, optional
        The points per panel: 15, 21, 31, 41, 51 or 61. By default it is chosen for the integrand.
    points : sequence
        Further places at which to cut the range, for an integrand that cannot be traced.
    max_panels : int
        The most panels that the range is split into.
    weight : str, optional
        "cos", "sin", "j0" or "j1" multiplies `f(t)` by that function of `wvar * t`. "cauchy" gives the principal
        value of `f(t) / (t - wvar)`.
    wvar : float or array
        The frequency, or the pole. It may depend on x and the parameters.

    Returns
    -------
    float, complex or array

    Raises
    ------
    IntegrationError
        If the tolerance is missed, or the integrand is not finite at some node.

    Examples
    --------
    >>> round(float(gd.integrate(lambda t: np.exp(-((t - 531) ** 2)), -np.inf, np.inf)) ** 2, 8)
    3.14159265
    >>> round(float(gd.integrate(lambda t: 1 / t, 0, np.inf, weight="sin", wvar=3)), 8)
    1.57079633
    """
    settings = _settings(rtol, atol, rule, max_panels)
    f = _with_stand_ins(f)
    if (weight is None) != (wvar is None):
        raise InputError("weight and wvar go together: weight names the factor, and wvar is its frequency or pole.")
    if weight is None:
        return _of_complex(StatedIntegral(f, lower, upper, tuple(points), settings))
    require_choice("weight", weight, ("cauchy", *_WAVES))
    if weight == "cauchy":
        return _principal_value(StatedIntegral(f, lower, upper, tuple(points), settings), wvar)
    wave = _WAVES[weight]
    return _of_complex(StatedIntegral(lambda t: f(t) * wave(wvar * t), lower, upper, tuple(points), settings, wvar))


@takes_duals()
def integrate2d(
    f: Callable[[Any, Any], Any],
    first: tuple[Any, Any],
    second: tuple[Any, Any],
    rtol: float | None = None,
    atol: float = 0,
    rule: int | None = None,
    *,
    max_panels: int = 2000,
) -> Any:
    """The integral of `f(s, t)` over both variables: one `integrate` within another.

    Parameters
    ----------
    f : callable
        The integrand, a function of s and t.
    first : pair
        The bounds of s.
    second : pair
        The bounds of t. Each may be a function of s.
    rtol, atol, rule, max_panels
        As for `integrate`.

    Returns
    -------
    float, complex or array

    Examples
    --------
    >>> round(float(gd.integrate2d(lambda s, t: s * t, (0, 1), (0, lambda s: s))), 8)
    0.125
    """
    f = _with_stand_ins(f)

    def over_second(s: Any) -> Any:
        lower, upper = (bound(s) if callable(bound) else bound for bound in second)
        return integrate(lambda t: f(s, t), lower, upper, rtol, 0, rule, max_panels=max_panels)

    return integrate(over_second, *first, rtol, atol, rule, max_panels=max_panels)


def _principal_value(stated: StatedIntegral, pole: Any) -> Any:
    """Around the pole the two sides are folded onto each other, so that its infinities cancel before they are summed.

    The fold alone would be nothing but rounding for an integrand that is even about the pole. So the mean of f around
    the pole is added to it, and taken off the rest.
    """
    f, lower, upper = stated.f, stated.lower, stated.upper
    if not is_tracing() and np.any((np.asarray(pole) == lower) | (np.asarray(pole) == upper)):
        raise IntegrationError("A principal value does not exist where the pole, wvar, is at a bound of the integral.")
    is_inside = (pole - lower) * (upper - pole) > 0
    room = np.minimum(abs(pole - lower), abs(upper - pole))
    radius = np.where(room < np.inf, room / 2, abs(pole) + 1)
    reach = np.where(is_inside, radius, 0.0)
    direction = np.where(upper < lower, -1.0, 1.0)

    def folded(u: Any) -> Any:
        right, left = f(pole + u), f(pole - u)
        return (right - left) / u + (right + left) / radius

    def rest(t: Any) -> Any:
        return f(t) * np.where(abs(t - pole) < reach, -1 / radius, 1 / (t - pole))

    settings = stated.settings._replace(atol=stated.settings.atol / 2)
    near = StatedIntegral(folded, 0.0, reach, tuple(abs(point - pole) for point in stated.points), settings)
    far = StatedIntegral(rest, lower, upper, stated.points, settings, cuts=(pole - reach, pole + reach))
    return direction * _of_complex(near) + _of_complex(far)


def _of_complex(stated: StatedIntegral) -> Any:
    """The integral of the real part, and of the imaginary part if the integrand turns out to have one."""
    has_been_complex = False

    def real_part(t: Any) -> Any:
        nonlocal has_been_complex
        value = stated.f(t)
        if not is_complex(value):
            return value
        has_been_complex = True
        return value.real

    real = _of_real(stated._replace(f=real_part))
    if not has_been_complex:
        return real
    return real + 1j * _of_real(stated._replace(f=lambda t: np.imag(stated.f(t))))


def _of_real(stated: StatedIntegral) -> Any:
    if is_tracing():
        return stated.traced().result
    places = [stated.lower, stated.upper, *stated.points]
    if numbers_of(places) is DOUBLES:
        return of_numbers(stated)

    def in_finer_numbers(traced: Any) -> Any:
        lower, upper, *points = traced
        return stated._replace(lower=lower, upper=upper, points=tuple(points)).traced().result

    return interpret(in_finer_numbers, [np.array(places)])
