"""The last part of an integral at an end where it converges too slowly for doubles to get there.

t^-0.98 holds a tenth of its integral over (0, 1) below 1e-50. That far down, though, an integrand is a power of t, a
sum of two, or a power times a logarithm, and nothing else. Its integrals over ranges of equal ratio then follow a
linear recurrence of the first or second order, which gives the sum of all those still to come.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

TERMS = 5
# In u, for t = u^4.
TERM_RATIO = 2.0**6
DEEPEST = 2.0**-42  # t is 1e-50 of the first panel, so that its sixth power does not overflow or vanish
SHALLOWEST_TERM = DEEPEST * TERM_RATIO**TERMS

_SLOWEST_DECAY = 1e-6  # from term to term; an integrand that falls less is taken for 1 / t

# Whatever has arithmetic and comparisons: an array, or a value in code being written.
Number = Any
Select = Callable[[Number, Number, Number], Number]


def _by_first_order(before: Number, last: Number) -> Number:
    return last * last / (before - last)


def _by_second_order(a: Number, b: Number, c: Number, d: Number) -> tuple[Number, Number]:
    """For terms with next = p last + q (the one before): the sum of those after d, and whether it converges."""
    determinant = b * b - a * c
    p, q = (c * b - d * a) / determinant, (d * b - c * c) / determinant
    return (p * d + q * (c + d)) / (1 - p - q), (1 - p - q > 0) & (abs(q) < 1)


def remainder(terms: Sequence[Number], select: Select) -> tuple[Number, Number]:
    """The sum of the terms that would follow these, and its error: how it differs from that of one term earlier."""
    size = sum(abs(term) for term in terms[1:]) + abs(terms[0])
    scale = select(size > 0, size, size + 1)
    a, b, c, d, e = (term / scale for term in terms)

    first = _by_first_order(d, e)
    first_error = abs(first + e - _by_first_order(c, d))
    second, converges = _by_second_order(b, c, d, e)
    second_error = abs(second + e - _by_second_order(a, b, c, d)[0])
    is_second_better = converges & (second_error < first_error)
    value = select(is_second_better, second, first)
    error = select(is_second_better, second_error, first_error)

    decay = 1 - abs(e / d)
    is_known = (decay > _SLOWEST_DECAY) & (error < 1)
    return select(is_known, value * scale, 0 * size), select(is_known, error * scale / decay, size)
