"""Write gadfit_dist/ad/kronrod_rules.json: the Gauss-Kronrod rules on [-1, 1], to 40 digits.

The n + 1 Kronrod nodes are the zeros of the Stieltjes polynomial, the one of degree n + 1 that is orthogonal to
P_n(x) x^k for k <= n. The weights make the rule exact for the polynomials that its nodes can interpolate.
"""

import json
from pathlib import Path

import mpmath as mp

mp.mp.dps = 150


def moment(power):
    return mp.mpf(0) if power % 2 else mp.mpf(2) / (power + 1)


def legendre_coefficients(n):
    coefficients = [mp.mpf(0)] * (n + 1)
    for k in range(n // 2 + 1):
        coefficients[n - 2 * k] = (-1) ** k * mp.binomial(n, k) * mp.binomial(2 * n - 2 * k, n)
    return coefficients


def zeros(coefficients):
    return sorted(root.real for root in mp.polyroots(coefficients, maxsteps=2000, extraprec=600, asc=True))


def weights(nodes):
    powers = range(len(nodes))
    return mp.lu_solve(mp.matrix([[x**k for x in nodes] for k in powers]), [moment(k) for k in powers])


def rule(n):
    legendre = legendre_coefficients(n)

    def product(power):
        return mp.fsum(c * moment(power + k) for k, c in enumerate(legendre))

    rows = range(n + 1)
    lower = mp.lu_solve(mp.matrix([[product(j + k) for j in rows] for k in rows]), [-product(n + 1 + k) for k in rows])
    gauss = zeros(legendre)
    nodes = sorted(gauss + zeros([*lower, 1]))
    gauss_weight = dict(zip(gauss, weights(gauss), strict=True))
    table = [(x, w, gauss_weight.get(x, mp.mpf(0))) for x, w in zip(nodes, weights(nodes), strict=True)]
    return [" ".join(mp.nstr(mp.chop(value, 1e-60), 40) for value in row) for row in table[n:]]


if __name__ == "__main__":
    rules = {2 * n + 1: rule(n) for n in (7, 10, 15, 20, 25, 30)}
    path = Path(__file__).parent.parent / "gadfit_dist" / "ad" / "kronrod_rules.json"
    path.write_text(json.dumps(rules, indent=1) + "\n")
