"""The built-in models."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..arrays import Floats
from ..calculus.integration import integrate
from ..errors import InputError
from .guesses import oscillation, peak, scales, scan
from .shape import Shape, Value, guessed_by

_HALF_WIDTH = np.sqrt(2 * np.log(2))  # of a Gaussian, in standard deviations
_LARGEST_EXPONENT = 700  # exp overflows just beyond it
_SERIES_BELOW = 0.01  # of (q r)^2: there the closed form of a sphere's amplitude cancels
_VOIGT_SHARE = 0.55  # of a peak's half width: equal sigma and gamma of this size give that width
_HIGHEST_DEGREE = 100
_GUESSED_POINTS = 100
_FROZEN_OUT = 80.0  # beyond this theta / T, the integrals of Debye and Bloch no longer change


@guessed_by(lambda x, y: np.array(peak(x, y)) / [1, 1, _HALF_WIDTH])
def gaussian(x: Value, amplitude: Value, center: Value, sigma: Value) -> Value:
    """amplitude exp(-(x - center)^2 / (2 sigma^2))"""
    return amplitude * np.exp(-0.5 * ((x - center) / sigma) ** 2)


@guessed_by(peak)
def lorentzian(x: Value, amplitude: Value, center: Value, gamma: Value) -> Value:
    """amplitude / (1 + ((x - center) / gamma)^2)"""
    return amplitude / (1 + ((x - center) / gamma) ** 2)


def _guess_voigt(x: Floats, y: Floats) -> list[float]:
    height, center, width = peak(x, y)
    each = _VOIGT_SHARE * width
    return [height / special.voigt_profile(0, each, each), center, each, each]


@guessed_by(_guess_voigt)
def voigt(x: Value, area: Value, center: Value, sigma: Value, gamma: Value) -> Value:
    """A Gaussian of deviation sigma convolved with a Lorentzian of half width gamma."""
    return area * special.voigt_profile(x - center, abs(sigma), abs(gamma))


@guessed_by(lambda x, y: scan(x, y, lambda t, tau: np.exp(-t / tau), [*scales(x), *(-tau for tau in scales(x))]))
def exponential(x: Value, amplitude: Value, tau: Value) -> Value:
    """amplitude exp(-x / tau)"""
    return amplitude * np.exp(-x / tau)


@guessed_by(lambda x, y: scan(x, y, lambda t, tau, beta: np.exp(-((t / tau) ** beta)), scales(x), [0.4, 0.7, 1, 1.6]))
def stretched_exponential(x: Value, amplitude: Value, tau: Value, beta: Value) -> Value:
    """amplitude exp(-(x / tau)^beta)"""
    return amplitude * np.exp(-((x / tau) ** beta))


def _convolved(x: Value, tau: Value, center: Value, sigma: Value) -> Value:
    """In one of two equal forms, whichever does not overflow."""
    z = (x - center) / sigma
    ratio = sigma / tau
    lag = (ratio - z) / np.sqrt(2)
    before = np.exp(-0.5 * z * z) * special.erfcx(np.maximum(lag, 0))
    after = np.exp(np.minimum(ratio * (0.5 * ratio - z), _LARGEST_EXPONENT)) * special.erfc(lag)
    return 0.5 * np.where(lag >= 0, before, after)


def _guess_convolved(x: Floats, y: Floats) -> list[float]:
    _, top, width = peak(x, y)
    return scan(
        x, y, _convolved, scales(x, 15), [top - k * width for k in (0.5, 1, 1.5)], [0.25 * width, 0.5 * width, width]
    )


@guessed_by(_guess_convolved)
def convolved_exponential(x: Value, amplitude: Value, tau: Value, center: Value, sigma: Value) -> Value:
    """A decay amplitude exp(-(x - center) / tau) from center on, convolved with a Gaussian of unit area."""
    return amplitude * _convolved(x, tau, center, abs(sigma))


@guessed_by(oscillation)
def damped_oscillation(x: Value, amplitude: Value, tau: Value, frequency: Value, phase: Value) -> Value:
    """amplitude exp(-x / tau) cos(2 pi frequency x + phase)"""
    return amplitude * np.exp(-x / tau) * np.cos(2 * np.pi * frequency * x + phase)


@guessed_by(lambda x, y: scan(x, y, np.power, list(np.arange(-5.875, 6, 0.25))))
def power_law(x: Value, amplitude: Value, exponent: Value) -> Value:
    """amplitude x^exponent"""
    return amplitude * x**exponent


def polynomial(degree: int) -> Shape:
    """The model c0 + c1 x + c2 x^2 + ...

    Parameters
    ----------
    degree : int
        The highest power.

    Examples
    --------
    >>> float(gd.models.polynomial(2)(3.0, c0=1, c1=0, c2=2))
    19.0
    """
    if degree not in range(_HIGHEST_DEGREE + 1):
        raise InputError(
            f"The degree of a polynomial must be a whole number from 0 to {_HIGHEST_DEGREE}, not {degree!r}."
        )

    def function(x: Value, *coefficients: Value) -> Value:
        return np.polyval(coefficients[::-1], x + 0 * coefficients[0])

    def guess(x: Floats, y: Floats) -> list[float]:
        fitted, _ = np.polynomial.Polynomial.fit(x, y, min(degree, len(x) - 1), full=True)  # full: no warning of rank
        found = fitted.convert().coef
        return [*found, *[0.0] * (degree + 1 - len(found))]

    function.__name__ = f"polynomial{degree}"
    return Shape(function, guess, [f"c{power}" for power in range(degree + 1)], is_baseline=True)


@guessed_by(lambda x, y: [np.median(y)], is_baseline=True)
def constant(x: Value, offset: Value) -> Value:
    """offset"""
    return offset + 0 * x


@guessed_by(lambda x, y: list(polynomial(1).guess(x, y).values()), is_baseline=True)
def line(x: Value, offset: Value, slope: Value) -> Value:
    """offset + slope x"""
    return offset + slope * x


def _direction(y: Floats) -> int:
    """1 for a rise and -1 for a fall. They differ only by a constant, so the end nearer to zero is the foot."""
    return 1 if abs(np.median(y[-3:])) >= abs(np.median(y[:3])) else -1


def _guess_logistic(x: Floats, y: Floats) -> list[float]:
    centers = np.quantile(x, np.linspace(0, 1, 21))
    widths = _direction(y) * np.ptp(x) * np.geomspace(0.005, 0.5, 7)
    return scan(x, y, lambda t, center, width: special.expit((t - center) / width), list(centers), list(widths))


@guessed_by(_guess_logistic)
def logistic(x: Value, amplitude: Value, center: Value, width: Value) -> Value:
    """amplitude / (1 + exp(-(x - center) / width))"""
    return amplitude * special.expit((x - center) / width)


def _hill(x: Value, half: Value, exponent: Value) -> Value:
    with np.errstate(divide="ignore"):
        return special.expit(exponent * (np.log(x) - np.log(half)))


def _guess_hill(x: Floats, y: Floats) -> list[float]:
    halves = np.geomspace(np.min(x, where=x > 0, initial=abs(x).max()), abs(x).max(), 20)
    return scan(x, y, _hill, list(halves), [_direction(y) * exponent for exponent in (0.5, 1, 2, 4)])


@guessed_by(_guess_hill)
def hill(x: Value, amplitude: Value, half: Value, exponent: Value) -> Value:
    """amplitude x^exponent / (half^exponent + x^exponent)"""
    return amplitude * _hill(x, half, exponent)


def _phonons(temperature: Value, theta: Value, power: int) -> Value:
    """(T / theta)^(n - 1) Int_0^(theta / T) u^n e^u / (e^u - 1)^2 du"""
    with np.errstate(divide="ignore"):
        upper = np.minimum(np.divide(theta, temperature), _FROZEN_OUT)
    return (temperature / theta) ** (power - 1) * integrate(
        lambda u: u**power * np.exp(-u) / np.expm1(-u) ** 2, 0, upper
    )


def _temperatures(x: Floats) -> list[float]:
    return list(abs(x).max() * np.geomspace(0.1, 30, 16))


@guessed_by(lambda x, y: scan(x, y, lambda t, theta: 3 * _phonons(t, theta, 4), _temperatures(x)))
def debye(x: Value, amplitude: Value, theta: Value) -> Value:
    """Debye's heat capacity at temperature x. It tends to the amplitude, which is 3 n R."""
    return 3 * amplitude * _phonons(x, theta, 4)


@guessed_by(lambda x, y: scan(x, y, lambda t, theta: t / theta * _phonons(t, theta, 5), _temperatures(x)))
def bloch_gruneisen(x: Value, amplitude: Value, theta: Value) -> Value:
    """The resistivity from phonons: amplitude (x / theta)^5 Int_0^(theta / x) u^5 / ((e^u - 1)(1 - e^-u)) du."""
    return amplitude * x / theta * _phonons(x, theta, 5)


def _spheres(q: Value, radius: Value, spread: Value) -> Value:
    def one_size(u: Value) -> Value:
        size = 1 + spread * u
        z = q * radius * size
        series = 1 - z**2 / 10 * (1 - z**2 / 28 * (1 - z**2 / 54 * (1 - z**2 / 88)))
        with np.errstate(all="ignore"):
            form = np.where(z * z < _SERIES_BELOW, series, 3 * (np.sin(z) - z * np.cos(z)) / z**3)
        return np.exp(-0.5 * u * u) * (size**3 * form) ** 2

    return integrate(one_size, -4, 4, rtol=1e-9) / np.sqrt(2 * np.pi)


def _guess_spheres(x: Floats, y: Floats) -> list[float]:
    """By the logarithm, since the intensity spans decades."""
    kept = np.flatnonzero((y > 0) & (x > 0))
    if len(kept) < 3:
        return [1, 1, 0.1]
    kept = kept[:: math.ceil(len(kept) / _GUESSED_POINTS)]
    trials = [
        (radius, spread)
        for radius in np.geomspace(1 / x[kept[-1]], min(5 / x[kept[0]], 100 / x[kept[-1]]), 120)
        for spread in (0.05, 0.15)
    ]
    radii, spreads = np.transpose(trials)
    gaps = np.log(y[kept] / _spheres(x[kept], radii[:, None], spreads[:, None]))
    best = int(np.argmin(gaps.var(axis=1)))
    return [np.exp(gaps[best].mean()), *trials[best]]


@guessed_by(_guess_spheres)
def spheres(x: Value, scale: Value, radius: Value, spread: Value) -> Value:
    """Small-angle scattering at q = x by spheres whose radii are normal, with this mean and relative deviation.

    It is scale times the mean, over four deviations either way, of (r / radius)^6 (3 (sin qr - qr cos qr) / (qr)^3)^2.
    """
    return scale * _spheres(x, radius, spread)
