"""Integrals with known values, and how often a method gets them wrong. `python -m tests.integrals.battery` counts.

The fixed ones are from D. K. Kahaner, "Comparison of numerical quadrature formulas" (1971), and from Piessens et al.,
"QUADPACK" (1983). The first six families are those of Lyness and Kaganove (1977), with wider ranges; the others are
the same idea for Gaussians, edges, infinite ranges and places with no closed form.
"""

import warnings
from collections import Counter
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import integrate, special

import gadfit_dist as gd

inf, pi = np.inf, np.pi
RTOL = 1e-10
SLOPE_RTOL = 100 * RTOL
ROUNDING = 50 * np.finfo(float).eps


class Fixed(NamedTuple):
    """`f(t, m)` takes NumPy or mpmath as m. Without `exact`, mpmath integrates it, between these cuts."""

    f: object
    lower: float
    upper: float
    exact: float | None = None
    cuts: object = ()


def _three_peaks(t, m):
    return 1 / m.cosh(10 * (t - 0.2)) ** 2 + 1 / m.cosh(100 * (t - 0.4)) ** 4 + 1 / m.cosh(1000 * (t - 0.6)) ** 6


def _wavy_phase(t, m):
    return m.cos(m.cos(t) + 3 * m.sin(t) + 2 * m.cos(2 * t) + 3 * m.sin(2 * t) + 3 * m.cos(3 * t))


KAHANER = [
    Fixed(lambda t, m: m.exp(t), 0, 1, np.e - 1),
    Fixed(lambda t, m: 1.0 * (t >= 0.3), 0, 1, 0.7),
    Fixed(lambda t, m: m.sqrt(t), 0, 1, 2 / 3),
    Fixed(lambda t, m: 0.92 * m.cosh(t) - m.cos(t), -1, 1, 1.84 * np.sinh(1) - 2 * np.sin(1)),
    Fixed(lambda t, m: 1 / (t**4 + t**2 + 0.9), -1, 1),
    Fixed(lambda t, m: t * m.sqrt(t), 0, 1, 0.4),
    Fixed(lambda t, m: 1 / m.sqrt(t), 0, 1, 2),
    Fixed(lambda t, m: 1 / (1 + t**4), 0, 1),
    Fixed(lambda t, m: 2 / (2 + m.sin(10 * pi * t)), 0, 1, 2 / np.sqrt(3)),
    Fixed(lambda t, m: 1 / (1 + t), 0, 1, np.log(2)),
    Fixed(lambda t, m: 1 / (1 + m.exp(t)), 0, 1, 1 + np.log(2 / (1 + np.e))),
    Fixed(lambda t, m: t / m.expm1(t), 0, 1),
    Fixed(
        lambda t, m: m.sin(100 * pi * t) / (pi * t), 0.1, 1, (special.sici(100 * pi)[0] - special.sici(10 * pi)[0]) / pi
    ),
    Fixed(lambda t, m: 50**0.5 * m.exp(-50 * pi * t * t), 0, 10, 0.5),
    Fixed(lambda t, m: 25 * m.exp(-25 * t), 0, 10, 1),
    Fixed(lambda t, m: 50 / (pi * (2500 * t * t + 1)), 0, 10, np.arctan(500) / pi),
    Fixed(lambda t, m: 50 * (m.sin(50 * pi * t) / (50 * pi * t)) ** 2, 0.01, 1, cuts=np.arange(1, 10) / 10),
    Fixed(_wavy_phase, 0, pi, cuts=[1, 2]),
    Fixed(lambda t, m: m.log(t), 0, 1, -1),
    Fixed(lambda t, m: 1 / (t * t + 1.005), -1, 1, 2 * np.arctan(1.005**-0.5) / 1.005**0.5),
    Fixed(_three_peaks, 0, 1, (np.tanh(8) + np.tanh(2)) / 10 + 4 / 300 + 16 / 15000),
]
QUADPACK = [
    Fixed(lambda t, m: -(t**-0.9) * m.log(t), 0, 1, 100),
    Fixed(
        lambda t, m: 4.0**-10 / ((t - pi / 4) ** 2 + 16.0**-10), 0, 1, np.arctan((4 - pi) * 4**9) + np.arctan(pi * 4**9)
    ),
    Fixed(lambda t, m: m.cos(2**8 * m.sin(t)), 0, pi, pi * special.j0(2**8)),
    Fixed(lambda t, m: abs(t - 1 / 3) ** -0.8, 0, 1, ((2 / 3) ** 0.2 + (1 / 3) ** 0.2) / 0.2),
    Fixed(lambda t, m: abs(t - pi / 4) ** -0.5, 0, 1, 2 * ((1 - pi / 4) ** 0.5 + (pi / 4) ** 0.5)),
    Fixed(lambda t, m: 1 / (m.sqrt(1 - t * t) * (t + 1 + 2.0**-15)), -1, 1, pi / np.sqrt(2.0**-14 + 2.0**-30)),
    Fixed(lambda t, m: m.sin(t) ** -0.8, 0, pi / 2, special.beta(0.1, 0.5) / 2),
    Fixed(lambda t, m: (-m.log(t)) ** -0.7, 0, 1, special.gamma(0.3)),
    Fixed(
        lambda t, m: m.exp(20 * (t - 1)) * m.sin(2**9 * t), 0, 1, (np.exp(-20) * np.expm1(20 + 512j) / (20 + 512j)).imag
    ),
    Fixed(lambda t, m: m.cos(2**6 * t) / m.sqrt(t * (1 - t)), 0, 1, pi * np.cos(2**5) * special.j0(2**5)),
    Fixed(lambda t, m: t * t * m.exp(-(2.0**-5) * t), 0, inf, 2.0**16),
    Fixed(lambda t, m: t**-0.9 / (1 + 10 * t) ** 2, 0, inf, 10**-0.1 * 0.9 * pi / np.sin(0.1 * pi)),
    Fixed(lambda t, m: t**0.9 / (1 + 10 * t) ** 2, 0, inf, 10**-1.9 * 0.9 * pi / np.sin(0.9 * pi)),
    Fixed(lambda t, m: m.exp(-t / 64) * m.cos(t) / m.sqrt(t), 0, inf, (np.sqrt(pi / (1 / 64 - 1j))).real),
    Fixed(lambda t, m: m.cos(pi * t / 2) / m.sqrt(t), 0, inf, 1),
    Fixed(lambda t, m: m.log(t) / (1 + 100 * t * t), 0, inf, -pi * np.log(10) / 20),
    Fixed(lambda t, m: t**3 * m.log(abs((t * t - 1) * (t * t - 2))), 0, 3, 61 * np.log(2) + 77 * np.log(7) / 4 - 27),
]


class Family(NamedTuple):
    """`f(t, place, shape)`. `exact(place, shape)` is in mpmath. The place is drawn evenly, and so is the shape.

    No tolerance is tighter than the rounding of what cancels in an integral.
    """

    f: object
    lower: float
    upper: float
    exact: object
    places: tuple
    shapes: tuple
    size: object = lambda p, s: 0  # the integral of |f|, where that cancels to far less
    sharpness: object = lambda p, s: 0  # of a peak: the integral of |df / d place| over that of f


def _lorentzian(t, place, shape):
    return 10**shape / ((t - place) ** 2 + 10 ** (2 * shape))


def _under_lorentzian(place, shape):
    return mp.atan((2 - place) / 10**shape) - mp.atan((1 - place) / 10**shape)


def _under_gaussian(place, width):
    return mp.sqrt(mp.pi) / 2 * (mp.erf((1 - place) / width) + mp.erf(place / width))


def _under_edges(place, width):
    return width * (mp.log1p(mp.exp(place / width)) - mp.log1p(mp.exp((place - 1e-3) / width)))


def _one_over_width(place, shape):
    return 10**-shape


_OFFSETS = (0, 0.11, 0.29, 0.47)
FAMILIES = {
    "singularity": Family(
        lambda t, p, s: abs(t - p) ** s,
        0,
        1,
        lambda p, s: (p ** (s + 1) + (1 - p) ** (s + 1)) / (s + 1),
        (0, 1),
        (-0.95, 0),
    ),
    "jump": Family(
        lambda t, p, s: (t > p) * np.exp(s * t), 0, 1, lambda p, s: (mp.exp(s) - mp.exp(s * p)) / s, (0, 1), (0, 1)
    ),
    "kink": Family(
        lambda t, p, s: np.exp(-s * abs(t - p)),
        0,
        1,
        lambda p, s: (2 - mp.exp(-s * p) - mp.exp(s * (p - 1))) / s,
        (0, 1),
        (0, 4),
    ),
    "peak": Family(_lorentzian, 1, 2, _under_lorentzian, (1, 2), (-9, -3), sharpness=_one_over_width),
    "four peaks": Family(
        lambda t, p, s: sum(_lorentzian(t, p + offset, s) for offset in _OFFSETS),
        1,
        2,
        lambda p, s: sum(_under_lorentzian(p + offset, s) for offset in _OFFSETS),
        (1, 1.5),
        (-5, -3),
        sharpness=_one_over_width,
    ),
    "chirp": Family(
        lambda t, p, s: 2 * 10**s * (t - p) * np.cos(10**s * (t - p) ** 2),
        0,
        1,
        lambda p, s: mp.sin(10**s * (1 - p) ** 2) - mp.sin(10**s * p**2),
        (0, 1),
        (1.8, 2.6),
        size=lambda p, s: 10**s,
    ),
    "Gaussian on a background": Family(
        lambda t, p, s: 1 + p * np.exp(-(((t - p) / 10**s) ** 2)) / 10**s,
        0,
        1,
        lambda p, s: 1 + p * _under_gaussian(p, 10**s),
        (0, 1),
        (-12, -1),
        sharpness=_one_over_width,
    ),
    "far Gaussian": Family(
        lambda t, p, s: np.exp(-(((t - 10**p) / 10**s) ** 2)) * t,
        -inf,
        inf,
        lambda p, s: mp.sqrt(mp.pi) * 10 ** (p + s),
        (0, 9),
        (-3, 1),
        sharpness=lambda p, s: 10 ** (p - s),
    ),
    "two edges": Family(
        lambda t, p, s: 1 / (1 + np.exp((t - p) / 10**s)) - 1 / (1 + np.exp((t - p + 1e-3) / 10**s)),
        0,
        inf,
        lambda p, s: _under_edges(p, 10**s),
        (0, 1),
        (-8, -3),
    ),
    "two decays": Family(
        lambda t, p, s: np.exp(-t / 10**p) / 10**p + s * np.exp(-t / 10**s) / 10**s,
        0,
        inf,
        lambda p, s: 1 + s,
        (-20, 0),
        (0, 20),
    ),
    "searched jumps": Family(
        lambda t, p, s: np.sin(s * t) > p, 0, 2 * pi, lambda p, s: _time_above(p, s), (-0.9999, 0.9999), (1, 20)
    ),
    "slow tail": Family(
        lambda t, p, s: (t + p) ** -s, 0, inf, lambda p, s: p ** (1 - s) / (s - 1), (0, 1), (1.02, 1.5)
    ),
    "oscillating tail": Family(
        lambda t, p, s: np.cos(p * t) / (t * t + s * s),
        0,
        inf,
        lambda p, s: mp.pi / (2 * s) * mp.exp(-p * s),
        (0, 3),
        (0, 3),
    ),
}


def _time_above(level, rate):
    """How long sin(rate t) exceeds the level, for t up to 2 pi."""
    end, rise = 2 * mp.pi * rate, mp.asin(level)
    spans = [(rise + 2 * mp.pi * k, mp.pi - rise + 2 * mp.pi * k) for k in range(int(rate) + 2)]
    return sum(max(min(last, end) - max(first, 0), 0) for first, last in spans) / rate


def verdict(compute, exact, allowed):
    try:
        return "right" if np.all(abs(compute() - exact) <= allowed) else "wrong"
    except (gd.IntegrationError, integrate.IntegrationWarning):
        return "refused"


def by_scipy(f, lower, upper):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", integrate.IntegrationWarning)
        return integrate.quad(lambda t: f(np.float64(t)), lower, upper, epsabs=0, epsrel=RTOL, limit=2000)[0]


def _value_of(case):
    return case.exact or float(mp.quad(lambda t: case.f(t, mp), [case.lower, *case.cuts, case.upper]))


def judge_fixed(case):
    """The value; and the derivative with respect to a stretching of t and of the bounds, which moves every place."""
    exact = _value_of(case)

    def stretched(p):
        bounds = [bound if np.isinf(bound) or bound == 0 else bound * p for bound in (case.lower, case.upper)]
        return gd.integrate(lambda t: case.f(t / p, np), *bounds)

    both = gd.compile(lambda p: [stretched(p), gd.grad(stretched)(p)])
    return Counter(
        [
            ("value", verdict(lambda: both(1.0)[0], exact, RTOL * abs(exact))),
            ("derivative", verdict(lambda: both(1.0)[1], exact, SLOPE_RTOL * abs(exact))),
        ]
    )


def draws(family, count):
    generator = np.random.default_rng(0)
    return generator.uniform(*family.places, count), generator.uniform(*family.shapes, count)


def exact_with_slopes(family, place, shape):
    with mp.workdps(50):
        at = mp.mpf(place), mp.mpf(shape)
        return [float(mp.diff(family.exact, at, order)) for order in ((0, 0), (1, 0), (0, 1))]


def allowed_error(family, draw, value):
    return max(RTOL * abs(value), ROUNDING * family.size(*draw))


def judge_family(family, count):
    """Each draw alone, with both derivatives; and all of them as one array, which takes them in another order."""
    places, shapes = draws(family, count)
    exact = np.array([exact_with_slopes(family, *draw) for draw in zip(places, shapes, strict=True)])

    def integral(place, shape):
        return gd.integrate(lambda t: family.f(t, place, shape), family.lower, family.upper)

    alone = gd.compile(lambda p: [integral(*p), *gd.grad(lambda p: integral(*p))(p)])
    together = integral(places, shapes)
    counts = Counter()
    for index, (value, *slopes) in enumerate(exact):
        draw = [places[index], shapes[index]]
        allowed = allowed_error(family, draw, value)
        slope_allowed = SLOPE_RTOL * np.abs(slopes) + abs(value) * (SLOPE_RTOL + ROUNDING * family.sharpness(*draw))
        counts["value", verdict(lambda draw=draw: alone(draw)[0], value, allowed)] += 1
        counts["in an array", verdict(lambda index=index: together[index], value, allowed)] += 1
        counts["derivative", verdict(lambda draw=draw: alone(draw)[1:], slopes, slope_allowed)] += 1
    return counts


def scipy_counts(count):
    counts = Counter()
    for case in KAHANER + QUADPACK:
        exact = _value_of(case)
        counts[verdict(lambda c=case: by_scipy(lambda t: c.f(t, np), c.lower, c.upper), exact, RTOL * abs(exact))] += 1
    for family in FAMILIES.values():
        for draw in zip(*draws(family, count), strict=True):
            exact = exact_with_slopes(family, *draw)[0]
            compute = lambda f=family, d=draw: by_scipy(lambda t: f.f(t, *d), f.lower, f.upper)  # noqa: E731
            counts[verdict(compute, exact, allowed_error(family, draw, exact))] += 1
    return counts


if __name__ == "__main__":
    ours = sum(map(judge_fixed, KAHANER + QUADPACK), Counter())
    ours += sum((judge_family(family, 100) for family in FAMILIES.values()), Counter())
    for (what, outcome), number in sorted(ours.items()):
        print(f"gd.integrate, {what}: {number} {outcome}")
    for outcome, number in sorted(scipy_counts(100).items()):
        print(f"scipy.integrate.quad, value: {number} {outcome}")
