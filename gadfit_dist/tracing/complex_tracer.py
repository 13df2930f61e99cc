"""Complex values while tracing: a pair of real tracers, so that tapes and kernels stay real."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from ..ad import operations as op
from .branches import refuse
from .tracer import ARRAY_FUNCTIONS, Arithmetic, elementwise, is_complex


class ComplexTracer(Arithmetic):
    dtype = np.dtype(np.complex128)

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = (elementwise(lambda node, _: node, a, b) for a, b in ((real, imag), (imag, real)))

    def __getitem__(self, key: Any) -> ComplexTracer:
        return ComplexTracer(self.real[key], self.imag[key])

    def conjugate(self) -> ComplexTracer:
        return ComplexTracer(self.real, -self.imag)

    conj = conjugate

    def sum(self, axis: int | None = None) -> ComplexTracer:
        return ComplexTracer(np.sum(self.real, axis), np.sum(self.imag, axis))

    def __complex__(self) -> complex:
        return complex(float(self.real))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        refuse("a traced complex value is put in a plain array", "add the terms up one by one")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            refuse(f"{ufunc.__name__}.{method} of complex values")
        return _call(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if function not in _FUNCTIONS:
            refuse(f"np.{function.__name__} of complex values")
        return _FUNCTIONS[function](*args, **kwargs)


def parts(value: Any) -> tuple[Any, Any]:
    """The real and imaginary part; the latter is None for a real value, so that nothing is multiplied by it."""
    if isinstance(value, ComplexTracer):
        return value.real, value.imag
    return (np.real(value), np.imag(value)) if is_complex(value) else (value, None)


def _times(a: Any, b: Any) -> Any:
    return None if a is None or b is None or any(isinstance(v, float) and v == 0 for v in (a, b)) else a * b


def _plus(a: Any, b: Any, sign: int = 1) -> Any:
    return (0.0 if a is None else a) if b is None else sign * b if a is None else a + sign * b


def _add(z: Any, w: Any, sign: int = 1) -> ComplexTracer:
    return ComplexTracer(*(_plus(a, b, sign) for a, b in zip(parts(z), parts(w), strict=True)))


def _multiply(z: Any, w: Any) -> ComplexTracer:
    (a, b), (c, d) = parts(z), parts(w)
    return ComplexTracer(_plus(_times(a, c), _times(b, d), -1), _plus(_times(a, d), _times(b, c)))


def _divide(z: Any, w: Any) -> ComplexTracer:
    (c, d), (a, b) = parts(w), parts(z)
    if d is None:
        return ComplexTracer(a / c, b / c)
    size = np.hypot(c, d)  # the square of a part may overflow
    return _divide(_multiply(z, ComplexTracer(c / size, -d / size)), size)


def _exp(z: ComplexTracer) -> ComplexTracer:
    return ComplexTracer(np.exp(z.real) * np.cos(z.imag), np.exp(z.real) * np.sin(z.imag))


def _log(z: Any) -> ComplexTracer:
    a, b = parts(z)
    b = 0.0 if b is None else b
    return ComplexTracer(np.log(np.hypot(a, b)), np.arctan2(b, a))


def _sqrt(z: ComplexTracer) -> ComplexTracer:
    larger = np.sqrt((np.hypot(z.real, z.imag) + abs(z.real)) / 2)
    smaller = np.where(larger == 0, 0, z.imag / (2 * larger))
    sign = np.copysign(1, z.imag)
    return ComplexTracer(np.where(z.real >= 0, larger, sign * smaller), np.where(z.real >= 0, smaller, sign * larger))


def _power(z: Any, w: Any) -> Any:
    if isinstance(w, int | float) and w in range(-16, 17):
        product = ComplexTracer(1.0, 0.0)
        for count in range(abs(int(w))):
            product = product * z if count else z
        return product if w >= 0 else 1 / product
    return _where(abs(z) == 0, 0.0, _exp(_log(z) * w))


def _tanh(z: ComplexTracer) -> ComplexTracer:
    real, imag = np.tanh(z.real), np.tan(z.imag)
    return _divide(ComplexTracer(real, imag), ComplexTracer(1.0, real * imag))


def _where(condition: Any, z: Any, w: Any) -> ComplexTracer:
    return ComplexTracer(
        *(np.where(condition, _plus(a, None), _plus(b, None)) for a, b in zip(parts(z), parts(w), strict=True))
    )


_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda z, w: _add(z, w, -1),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.negative: lambda z: ComplexTracer(-z.real, -z.imag),
    np.positive: lambda z: z,
    np.conjugate: ComplexTracer.conjugate,
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.square: lambda z: z * z,
    np.reciprocal: lambda z: 1 / z,
    np.exp: _exp,
    np.log: _log,
    np.log10: lambda z: _log(z) / np.log(10),
    np.sqrt: _sqrt,
    np.sinh: lambda z: ComplexTracer(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    np.cosh: lambda z: ComplexTracer(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    np.tanh: _tanh,
    np.sin: lambda z: -1j * np.sinh(1j * z),
    np.cos: lambda z: np.cosh(1j * z),
    np.tan: lambda z: -1j * _tanh(1j * z),
    special.wofz: lambda z: ComplexTracer(
        *(elementwise(part, z.real, z.imag) for part in (op.wofz_real, op.wofz_imag))
    ),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.real: lambda z: z.real,
    np.imag: lambda z: z.imag,
    np.angle: lambda z, deg=False: np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1),
    np.where: _where,
    np.sum: ComplexTracer.sum,
    np.iscomplexobj: lambda z: True,
    np.ndim: lambda z: z.real.ndim,
}


def _call(ufunc: np.ufunc, *values: Any) -> Any:
    if ufunc not in _UFUNCS:
        refuse(f"{ufunc.__name__} of complex values has no derivative rule", "write it with exp, log and sqrt")
    return _UFUNCS[ufunc](*values)


ARRAY_FUNCTIONS.update({"complex": _call, "complex where": _where, special.wofz: lambda z: special.wofz(z + 0j)})
