"""The 35 problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 17, 1981), and a table of each method on them.

Each comes with its start and with the sums of squares at its known minima.

    python -m benchmarks.mgh
"""

import warnings

import numpy as np
from scipy.optimize import least_squares

import gadfit_dist as gd
from gadfit_dist.solvers.settings import METHODS


def count(n):
    return np.arange(1.0, n + 1)


def numbers(text):
    return np.array(text.split(), dtype=float)


BARD = numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
GAUSSIAN = numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989 .3521 .2420 .1295 .0540 .0175 .0044 .0009")
MEYER = numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872")
KOWALIK_Y = numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
KOWALIK_U = numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
OSBORNE_1 = 1e-3 * numbers(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 467 457 448 438 "
    "431 424 420 414 411 406"
)
OSBORNE_2 = 1e-3 * numbers(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 694 644 624 661 "
    "612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708 633 668 645 632 591 559 597 "
    "625 739 710 729 720 636 581 428 292 162 98 54"
)


def rosenbrock(x):
    return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def powell_singular(x):
    a, b, c, d = (x[i::4] for i in range(4))
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + np.where(x[0] < 0, 0.5, 0)
    return [10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def gulf(x):
    t = count(10) / 100
    return np.exp(-(abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x):
    t = count(10) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def wood(x):
    a, b, c, d = x
    return [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne_1(x):
    t = 10 * np.arange(33)
    return OSBORNE_1 - (x[0] + x[1] * np.exp(-t * x[3]) + x[2] * np.exp(-t * x[4]))


def biggs(x):
    t = count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


def osborne_2(x):
    t = np.arange(65) / 10
    peaks = sum(x[k] * np.exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return OSBORNE_2 - x[0] * np.exp(-t * x[4]) - peaks


def watson(x):
    powers = (count(29)[:, None] / 29) ** np.arange(len(x))
    return [*(powers[:, :-1] @ (count(len(x) - 1) * x[1:]) - (powers @ x) ** 2 - 1), x[0], x[1] - x[0] ** 2 - 1]


def penalty_2(x):
    n, grown, y = len(x), np.exp(x / 10), np.exp(count(len(x)) / 10)
    pairs, singles = grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - np.exp(-0.1)
    return [x[0] - 0.2, *(1e-5**0.5 * pairs), *(1e-5**0.5 * singles), count(n)[::-1] @ x**2 - 1]


def boundary_value(x):
    h, padded = 1 / (len(x) + 1), np.concatenate([[0], x, [0]])
    return 2 * x - padded[:-2] - padded[2:] + h * h * (x + h * count(len(x)) + 1) ** 3 / 2


def integral_equation(x):
    t = count(len(x)) / (len(x) + 1)
    return x + t[0] / 2 * (np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))) @ (x + t + 1) ** 3


def broyden_tridiagonal(x):
    padded = np.concatenate([[0], x, [0]])
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    offsets = count(len(x)) - count(len(x))[:, None]
    return x * (2 + 5 * x * x) + 1 - ((offsets >= -5) & (offsets <= 1) & (offsets != 0)) @ (x * (1 + x))


def chebyquad(x):
    polynomials = [1 + 0 * x, 2 * x - 1]
    for _ in range(len(x) - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    return [np.mean(p) + (0 if i % 2 else 1 / (i * i - 1)) for i, p in enumerate(polynomials) if i]


_GRID = count(10) / 11
_U, _V = count(15), 16 - count(15)

PROBLEMS = {
    "Rosenbrock": (rosenbrock, [-1.2, 1], 0),
    "Freudenstein and Roth": (
        lambda x: [-13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1], -29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]],
        [0.5, -2],
        0,
        48.9842,
    ),
    "Powell badly scaled": (lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001], [0, 1], 0),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "Beale": (lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** count(3)), [1, 1], 0),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * count(10) - np.exp(count(10) * x[0]) - np.exp(count(10) * x[1]),
        [0.3, 0.4],
        124.362,
    ),
    "Helical valley": (helical_valley, [-1, 0, 0], 0),
    "Bard": (lambda x: BARD - x[0] - _U / (_V * x[1] + np.minimum(_U, _V) * x[2]), [1, 1, 1], 8.21487e-3),
    "Gaussian": (lambda x: x[0] * np.exp(-x[1] * ((8 - _U) / 2 - x[2]) ** 2 / 2) - GAUSSIAN, [0.4, 1, 0], 1.12793e-8),
    "Meyer": (lambda x: x[0] * np.exp(x[1] / (45 + 5 * count(16) + x[2])) - MEYER, [0.02, 4000, 250], 87.9458),
    "Gulf": (gulf, [5, 2.5, 0.15], 0),
    "Box 3-D": (box, [0, 10, 20], 0),
    "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Kowalik and Osborne": (
        lambda x: KOWALIK_Y - x[0] * KOWALIK_U * (KOWALIK_U + x[1]) / (KOWALIK_U * (KOWALIK_U + x[2]) + x[3]),
        [0.25, 0.39, 0.415, 0.39],
        3.07505e-4,
    ),
    "Brown and Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "Osborne 1": (osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    "Biggs EXP6": (biggs, [1, 2, 1, 1, 1, 1], 0, 5.65565e-3),
    "Osborne 2": (osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "Watson": (watson, np.zeros(9), 1.39976e-6),
    "Extended Rosenbrock": (rosenbrock, [-1.2, 1] * 5, 0),
    "Extended Powell singular": (powell_singular, [3, -1, 0, 1] * 3, 0),
    "Penalty 1": (lambda x: [*(1e-5**0.5 * (x - 1)), x @ x - 0.25], count(10), 7.08765e-5),
    "Penalty 2": (penalty_2, [0.5] * 10, 2.93660e-4),
    "Variably dimensioned": (
        lambda x: [*(x - 1), count(10) @ (x - 1), (count(10) @ (x - 1)) ** 2],
        1 - count(10) / 10,
        0,
    ),
    "Trigonometric": (
        lambda x: 10 - np.cos(x).sum() + count(10) * (1 - np.cos(x)) - np.sin(x),
        [0.1] * 10,
        0,
        2.79506e-5,
    ),
    "Brown almost linear": (lambda x: [*(x[:-1] + x.sum() - 11), np.prod(x) - 1], [0.5] * 10, 0, 1),
    "Discrete boundary value": (boundary_value, _GRID * (_GRID - 1), 0),
    "Discrete integral equation": (integral_equation, _GRID * (_GRID - 1), 0),
    "Broyden tridiagonal": (broyden_tridiagonal, [-1] * 10, 0),
    "Broyden banded": (broyden_banded, [-1] * 10, 0),
    "Linear, full rank": (lambda x: np.concatenate([x, np.zeros(5)]) - x.sum() / 5 - 1, [1] * 5, 5),
    "Linear, rank 1": (lambda x: count(10) * (count(5) @ x) - 1, [1] * 5, 90 / 42),
    "Linear, rank 1, zero edges": (
        lambda x: np.append(np.arange(9), 0) * (count(4)[1:] @ x[1:4]) - 1,
        [1] * 5,
        124 / 34,
    ),
    "Chebyquad": (chebyquad, count(8) / 9, 3.51687e-3),
}


def is_at_a_minimum(result, minima):
    return any(abs(result.chi2 - minimum) <= 1e-5 * minimum + 1e-18 for minimum in minima)


def solve(name, **options):
    function, start, *minima = PROBLEMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.FitWarning)
        result = gd.least_squares(function, start, **options)
    return result, is_at_a_minimum(result, minima)


def can_be_improved(name, result):
    """A minimum that the paper does not list is still one, unless SciPy gets further from there."""
    return 2 * least_squares(PROBLEMS[name][0], result.x, x_scale="jac", ftol=1e-15).cost < result.chi2 * (1 - 1e-6)


def main():
    variants = {f"`{method}`": {"method": method} for method in METHODS}
    variants |= {f"`lm`, `{damping}`": {"damping": damping} for damping in ("nielsen", "fixed", "umrigar")}
    print(
        "| method | solved of 35 | false successes | median evaluations | total evaluations | not solved "
        "|\n|---|---|---|---|---|---|"
    )
    for label, options in variants.items():
        outcomes = {name: solve(name, **options) for name in PROBLEMS}
        failed = [name for name, (result, is_right) in outcomes.items() if not (result.converged and is_right)]
        false = sum(outcomes[name][0].converged and can_be_improved(name, outcomes[name][0]) for name in failed)
        evaluations = [result.evaluations["chi2"] for result, _ in outcomes.values()]
        print(
            f"| {label} | {35 - len(failed)} | {false} | {np.median(evaluations):.0f} | {sum(evaluations)} | "
            f"{', '.join(failed)} |"
        )


if __name__ == "__main__":
    main()
