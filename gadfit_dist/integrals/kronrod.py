"""The Gauss-Kronrod rules on [-1, 1].

The n + 1 Kronrod nodes are the zeros of the Stieltjes polynomial, the one of degree n + 1 that is orthogonal to
P_n(x) x^k for k <= n. The weights make the rule exact for the polynomials that its nodes can interpolate.
kronrod_rules.json holds `computed_rows(size, 40)` for each rule, so that doubles need no mpmath.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

RULES = (15, 21, 31, 41, 51, 61)
CLOSED_RULE = 17  # not for users to choose: see `_closed_rule`
STORED_DIGITS = 40
KRONROD_GAIN = 200  # QUADPACK's: a rule's relative error is about (200 x its difference from Gauss's)^1.5


class Rule(NamedTuple):
    """Nodes, their Kronrod weights, and those less the Gauss weights."""

    nodes: Any
    weights: Any
    differences: Any


def computed_rows(size: int, digits: int) -> list[str]:
    """For each node from 0 up: the node, its Kronrod weight and its Gauss weight."""
    import mpmath

    mp, n = mpmath.mp.clone(), size // 2
    mp.dps = digits + 110  # the monomial basis loses many

    def moment(power: int) -> Any:
        return mp.zero if power % 2 else mp.mpf(2) / (power + 1)

    def zeros(coefficients: list[Any]) -> list[Any]:
        companion = mp.matrix(len(coefficients) - 1)
        for row, coefficient in enumerate(coefficients[:-1]):
            companion[row, companion.cols - 1] = -coefficient / coefficients[-1]
            if row:
                companion[row, row - 1] = 1
        return sorted(root.real for root in mp.eig(companion, right=False))

    def weights(nodes: list[Any]) -> Any:
        powers = range(len(nodes))
        return mp.lu_solve(mp.matrix([[x**k for x in nodes] for k in powers]), [moment(k) for k in powers])

    legendre = [mp.zero] * (n + 1)
    for k in range(n // 2 + 1):
        legendre[n - 2 * k] = (-1) ** k * mp.binomial(n, k) * mp.binomial(2 * n - 2 * k, n)
    products = [mp.fsum(c * moment(power + k) for k, c in enumerate(legendre)) for power in range(2 * n + 2)]
    lower = mp.lu_solve(mp.matrix([products[k : k + n + 1] for k in range(n + 1)]), [-p for p in products[n + 1 :]])
    gauss = zeros(legendre)
    nodes = sorted(gauss + zeros([*lower, mp.one]))
    gauss_weight = dict(zip(gauss, weights(gauss), strict=True))
    table = [(x, w, gauss_weight.get(x, mp.zero)) for x, w in zip(nodes, weights(nodes), strict=True)]
    return [" ".join(mp.nstr(mp.chop(value, mp.mpf(10) ** -digits), digits) for value in row) for row in table[n:]]


@cache
def _rows(size: int, digits: int) -> list[str]:
    if digits > STORED_DIGITS:
        return computed_rows(size, digits)
    return list(json.loads(Path(__file__).with_name("kronrod_rules.json").read_text())[str(size)])


def _closed_rule() -> Rule:
    """Clenshaw and Curtis's 17 points against their 9, the outer two just inside the ends.

    A Kronrod rule is blind to a jump in the outer half percent of its panel, and in thirty bisections a jump often
    lands there. This one serves integrands that are known to jump, at places that are not known.
    """
    nodes = np.sin(np.linspace(-1, 1, CLOSED_RULE) * np.pi / 2).clip(-1 + 1e-12, 1 - 1e-12)
    fine, coarse = (
        np.linalg.solve(np.polynomial.legendre.legvander(x, len(x) - 1).T, 2 * np.eye(len(x))[0])
        for x in (nodes, nodes[::2])
    )
    return Rule(nodes, fine, fine - np.insert(coarse, range(1, len(coarse)), 0))


@cache
def kronrod_rule(size: int, number: Callable[[str], Any] = float, digits: int = 16) -> Rule:
    if size == CLOSED_RULE:
        return _closed_rule() if number is float else kronrod_rule(21, number, digits)
    rows = _rows(size, max(digits + 3, STORED_DIGITS))
    nodes, kronrod, gauss = np.array([[number(word) for word in row.split()] for row in rows]).T
    halves = (-1, nodes), (1, kronrod), (1, kronrod - gauss)
    return Rule(*(np.concatenate([sign * half[:0:-1], half]) for sign, half in halves))
