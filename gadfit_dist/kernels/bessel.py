"""The Bessel functions J0 and J1 over a row of values, together, since each is the other's derivative.

They are in every model of a cylinder, a disc or an aperture, and SciPy's take ten times as long as all else there.
Up to 8 they are polynomials. Beyond that, Jn(x) = sqrt(2 / (pi x)) (Pn cos(phase) - Qn sin(phase)) with
phase = x - (2 n + 1) pi / 4. The polynomials are Chebyshev fits (mpmath.chebyfit), and the error is within 1e-15.
"""

from __future__ import annotations

import math

from .elementary import polynomial, sincos_routine
from .ir import INTEGER, POINTER, Module
from .machine import GROUP, Routine, Target, compiled_once

_LARGEST_NEAR = 8

# fmt: off
_J0 = (  # J0(x), in x^2 / 32 - 1
    0.045829664859813754, 0.9303012472958572, -0.6484692830871821, -0.8080888076696872, 1.0383794611436883,
    -0.507468045847101, 0.14598884856785535, -0.028472718610877044, 0.00405807898810883, -0.0004435459224433769,
    3.8473200057927604e-05, -2.717749207626176e-06, 1.595584886623164e-07, -7.91533375368561e-09,
    3.3794624520643e-10, -1.2430166156640003e-11,
)
_J1 = (  # J1(x) / x, in the same
    -0.05814382795599107, 0.08105866038589796, 0.15151665143806636, -0.2595948652859303, 0.15858376432721838,
    -0.05474581821284725, 0.012456814392263375, -0.0020290394945704573, 0.00024949458135972767,
    -2.404574866003479e-05, 1.8684526037182737e-06, -1.196708182234105e-07, 6.43119017895857e-09,
    -2.943016833829492e-10, 1.1658971884036515e-11, -4.0037632815796753e-13,
)
_P0 = (  # P0(x), in 128 / x^2 - 1
    0.9994572757882519, -0.000536367319212998, 6.13741608125692e-06, -2.052744819908975e-07, 1.2803747958820875e-08,
    -1.212113319927827e-09, 1.5506348898107537e-10, -2.490341621088381e-11, 4.674986189266031e-12,
    -1.0238327024264009e-12, 3.4522133160706755e-13, -9.956789357075715e-14,
)
_Q0 = (  # x Q0(x), in the same
    -0.12444091103610802, 0.0005466519279474679, -1.1817110670086365e-05, 5.684971918787548e-07,
    -4.5349625953814164e-08, 5.146189381541954e-09, -7.580593880943547e-10, 1.3641381507528205e-10,
    -2.7923981952762326e-11, 6.607770877051606e-12, -2.4959955008932025e-12, 7.660588700004678e-13,
)
_P1 = (  # P1(x), in 128 / x^2 - 1
    1.0009070262780821, 0.0008988049416705508, -7.959694699656698e-06, 2.4536766267949663e-07,
    -1.4708498675907175e-08, 1.360300632416571e-09, -1.7137215568191013e-10, 2.722599260495964e-11,
    -5.072230977922283e-12, 1.104039648785332e-12, -3.6942891113569033e-13, 1.0611465423215105e-13,
)
_Q1 = (  # x Q1(x), in the same
    0.3742149922195917, -0.0007697167057643086, 1.4569614819268144e-05, -6.633568600166279e-07,
    5.1360951418540506e-08, -5.7208462898679e-09, 8.320596653849234e-10, -1.4835480609458966e-10,
    3.017315972619892e-11, -7.101699032519032e-12, 2.6631204358691402e-12, -8.143505271269731e-13,
)
# fmt: on


@compiled_once
def bessel_routine(target: Target) -> Routine:
    """(x, J0, J1, count)"""
    f = Module().function(POINTER, POINTER, POINTER, INTEGER)
    source, zeroth, first, count = f.parameters
    f.call(sincos_routine(target).address, source, zeroth, first, count)  # the results' rows hold these for a while
    with f.range(0, count, GROUP, nonempty=True) as i:
        x = (source + i).load(GROUP)
        size, sign = abs(x), f.intrinsic("copysign", 1.0, x)
        sine, cosine = sign * (zeroth + i).load(GROUP), (first + i).load(GROUP)
        is_near = size <= _LARGEST_NEAR
        with f.when(is_near.any()):
            t = f.fma(x * x, 2 / _LARGEST_NEAR**2, -1.0)
            zeroth[i] = x.equals(0).select(1.0, polynomial(t, _J0))
            first[i] = x * polynomial(t, _J1)
        with f.when((~is_near).any()):
            inverse = 1 / size
            t = f.fma(inverse * inverse, 2 * _LARGEST_NEAR**2, -1.0)
            amplitude = f.intrinsic("sqrt", inverse * (1 / math.pi))
            plus, minus = sine + cosine, sine - cosine  # sqrt(2) times the cosine and the sine of J0's phase
            far_zeroth = amplitude * (polynomial(t, _P0) * plus - polynomial(t, _Q0) * inverse * minus)
            far_first = amplitude * (polynomial(t, _P1) * minus + polynomial(t, _Q1) * inverse * plus)
            zeroth[i] = is_near.select((zeroth + i).load(GROUP), far_zeroth)
            first[i] = is_near.select((first + i).load(GROUP), sign * far_first)
    return Routine(f, target, "bessel")
