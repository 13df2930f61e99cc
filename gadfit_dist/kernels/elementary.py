"""exp, log, sin and cos over a row of values, within about one unit in the last place.

These four take most of the time of most models. Unlike libmvec's, they work on several vectors at once, so that
their long chains of dependent operations overlap, and exp has no slow path for underflow. Each value's result
never depends on its neighbours. The polynomials are Chebyshev fits (mpmath.chebyfit) on the reduced ranges.
"""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Sequence

import numpy as np

from .foreign import call_ufunc
from .ir import DOUBLE, INTEGER, POINTER, Function, Module, Value, vector_of
from .machine import GROUP, Routine, Target, compiled_once

_ROUNDER = 1.5 * 2.0**52  # adding this rounds to an integer, and leaves that in the low bits
_LN2 = (0.6931471805592082, 7.371002565167799e-13)  # the first part times any exponent is exact
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_FRACTION_BITS, _SIGN_BIT, _EXPONENT_BIAS = 52, 63, 1023  # of a double
_EXP_UNDERFLOWS, _EXP_OVERFLOWS = -760, 720  # beyond these, exp is 0 or infinity already
_LARGEST_REDUCED_ANGLE = 1e6  # up to here, multiples of the first two parts are exact

# fmt: off
_EXP = (  # exp(r), |r| <= ln(2) / 2
    1.0, 1.0, 0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05, 2.7557268459997064e-06,
    2.7620088445409746e-07, 2.510038549551032e-08,
)
_LOG = (  # (2 atanh(s) / s - 2) / s^2, in s^2
    0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259878, 0.18182889455674947,
    0.15331710618210773, 0.14616585424888623,
)
_SIN = (  # (sin(r) / r - 1) / r^2, in r^2, |r| <= pi / 4
    -0.16666666666666666, 0.008333333333330948, -0.00019841269836756774, 2.7557316101617874e-06,
    -2.505113165023518e-08, 1.5918115263265974e-10,
)
_COS = (  # cos(r), in r^2
    1.0, -0.5, 0.041666666666666664, -0.0013888888888887398, 2.480158729876456e-05, -2.7557317271145144e-07,
    2.087614614655837e-09, -1.138262364746036e-11,
)
# fmt: on


def _bits(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.function.constant(coefficients[-1], lanes=x.lanes)
    for coefficient in coefficients[-2::-1]:
        total = x.function.fma(total, x, coefficient)
    return total


def _redo_with_numpy(f: Function, ufunc: np.ufunc, source: Value, result: Value, is_special: Value) -> None:
    spare = f.allocate(f"[{GROUP} x double]")
    call_ufunc(f, ufunc, [source, spare], f.constant(GROUP, INTEGER))
    result[0] = is_special.select(spare.load(GROUP), result.load(GROUP))


def _times_power_of_two(x: Value, exponent: Value, target: Target) -> Value:
    """By AVX-512's own instruction."""
    f = x.function
    kind = vector_of(DOUBLE, target.lanes)
    name = "@llvm.x86.avx512.mask.scalef.pd.512"
    f.module.globals[f"declare {kind} {name}({kind}, {kind}, {kind}, i8, i32)"] = None
    all_lanes, usual_rounding = "i8 -1", "i32 4"
    halves = []
    for lanes in (range(target.lanes), range(target.lanes, GROUP)):
        part = x.shuffle(lanes)
        arguments = f"{part}, {exponent.shuffle(lanes)}, {part}, {all_lanes}, {usual_rounding}"
        halves.append(f.emit(f"call {kind} {name}({arguments})", DOUBLE, target.lanes))
    low, high = halves
    return low.shuffle(range(GROUP), high)


@compiled_once
def exp_routine(target: Target) -> Routine:
    """(x, result, count). exp(x) = 2^k exp(r)."""
    f = Module().function(POINTER, POINTER, INTEGER)
    source, result, count = f.parameters
    with f.range(0, count, GROUP, nonempty=True) as i:
        x = (source + i).load(GROUP)
        x = f.constant(_EXP_UNDERFLOWS).max(f.constant(_EXP_OVERFLOWS).min(x))  # NaN passes through
        shift = _ROUNDER + 2 * _EXPONENT_BIAS  # leaves the sum of both factors' biased exponents in the low bits
        shifted = f.fma(x, 1 / math.log(2), shift)
        k = shifted - shift
        r = f.fma(k, -_LN2[1], f.fma(k, -_LN2[0], x))
        if target.name == "avx512":
            result[i] = _times_power_of_two(polynomial(r, _EXP), k, target)
        else:  # the same bits: 2^k is applied in two factors, to overflow and underflow rightly
            half = shifted.bits() >> 1
            first_factor = (half << _FRACTION_BITS).as_double()
            second_factor = ((shifted.bits() - half) << _FRACTION_BITS).as_double()
            result[i] = polynomial(r, _EXP) * first_factor * second_factor
    return Routine(f, target, "exp")


@compiled_once
def log_routine(target: Target) -> Routine:
    """(x, result, count). x = 2^k (1 + m), and log(1 + m) = 2 atanh(s) = m - s (m - s^2 P(s^2)), s = m / (2 + m)."""
    f = Module().function(POINTER, POINTER, INTEGER)
    source, result, count = f.parameters
    with f.range(0, count, GROUP, nonempty=True) as i:
        x = (source + i).load(GROUP)
        offset = x.bits() + (_bits(1.0) - _bits(math.sqrt(0.5)))  # so that 1 + m is within a factor sqrt(2) of 1
        whole = 2.0**_FRACTION_BITS  # an integer put in the low bits of this is added to it
        k = ((offset >> _FRACTION_BITS) | _bits(whole)).as_double() - (whole + _EXPONENT_BIAS)
        fraction = offset & (2**_FRACTION_BITS - 1)
        m = (fraction + _bits(math.sqrt(0.5))).as_double() - 1
        s = m / (m + 2)
        square = s * s
        small = f.fma(s, f.fma(square, polynomial(square, _LOG), -m), f.fma(k, _LN2[1], m))
        result[i] = f.fma(k, _LN2[0], small)
        is_special = ~((x >= sys.float_info.min) & (x < math.inf))
        with f.when(is_special.any()):
            _redo_with_numpy(f, np.log, source + i, result + i, is_special)
    return Routine(f, target, "log")


@compiled_once
def sincos_routine(target: Target) -> Routine:
    """(x, sines, cosines, count). x = k pi / 2 + r, and k mod 4 swaps and negates sin(r) and cos(r)."""
    f = Module().function(POINTER, POINTER, POINTER, INTEGER)
    source, sines, cosines, count = f.parameters
    with f.range(0, count, GROUP, nonempty=True) as i:
        x = (source + i).load(GROUP)
        shifted = f.fma(x, 2 / math.pi, _ROUNDER)
        k = shifted - _ROUNDER
        r = x
        for part in _HALF_PI:
            r = f.fma(k, -part, r)
        square = r * r
        sine = f.fma(r * square, polynomial(square, _SIN), r)
        cosine = polynomial(square, _COS)
        quadrant = shifted.bits()
        is_odd = (quadrant << _SIGN_BIT) < 0
        for row, value, turns in (
            (sines, is_odd.select(cosine, sine), quadrant),
            (cosines, is_odd.select(sine, cosine), quadrant + 1),
        ):
            sign = (turns >> 1) << _SIGN_BIT  # negative in the third and fourth quadrant
            row[i] = (value.bits() ^ sign).as_double()
        is_large = abs(x) > _LARGEST_REDUCED_ANGLE
        with f.when(is_large.any()):
            _redo_with_numpy(f, np.sin, source + i, sines + i, is_large)
            _redo_with_numpy(f, np.cos, source + i, cosines + i, is_large)
    return Routine(f, target, "sincos")


@compiled_once
def search_routine(target: Target) -> Routine:
    """(x, result, count, knots, number of knots). How many knots are <= x, by bisection without branches."""
    f = Module().function(POINTER, POINTER, INTEGER, POINTER, INTEGER)
    source, result, count, knots, size = f.parameters
    with f.range(0, count) as i:
        x = source[i]
        below = f.variable(0, INTEGER)  # knots known to be <= x
        left = f.variable(size)  # knots not yet ruled in or out
        with f.loop() as leave_if:
            leave_if(left.get() <= 1)
            half = left.get() >> 1
            below.add((knots[below.get() + half - 1] <= x).select(half, 0))
            left.set(left.get() - half)
        result[i] = (below.get() + (knots[below.get()] <= x).to_integer()).to_double()
    return Routine(f, target, "search")
