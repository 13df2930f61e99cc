"""NumPy's functions that work element by element, beyond the ufuncs."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from ..ad.graph import apply
from . import composites, dtypes
from .branches import refuse
from .broadcasting import map_nodes
from .dispatch import FUNCTION_RULES, implements
from .dtypes import COMPLEX, FLOAT
from .indexing import Nonzero
from .node_arrays import NodeArray
from .shapes import Shape, copy_to, zeros_with_shape
from .tracer import Tracer, as_tracer, call_ufunc, choose, complex_from, elementwise


@implements(np.where)
def _where(condition: Tracer, *choices: object) -> object:
    return choose(condition, *choices) if choices else _nonzero(condition)


@implements(np.nonzero)
def _nonzero(a: Tracer) -> tuple[object, ...]:
    if (known := a.known()) is not None:
        return np.nonzero(known)
    if a.ndim != 1:
        refuse("the positions at which a condition holds are asked for", "index by the condition itself")
    return (Nonzero(a.astype(bool).array),)


@implements(np.select)
def _select(condlist: Sequence[object], choicelist: Sequence[object], default: object = 0) -> object:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = choose(condition, choice, default)
    return default


@implements(np.piecewise)
def _piecewise(
    x: object, condlist: Sequence[object] | Tracer, funclist: Sequence[object], *args: object, **kwargs: object
) -> Tracer:
    """The last true condition wins. Each function sees only its own points, so it must not reduce over them."""
    points = as_tracer(x)
    is_one = not isinstance(condlist, list | tuple) and as_tracer(condlist).ndim <= points.ndim
    conditions = [as_tracer(condition).astype(bool) for condition in ([condlist] if is_one else condlist)]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~functools.reduce(operator.or_, conditions))
    result = full_like(points, 0)
    for condition, piece in zip(conditions, funclist, strict=True):
        result[condition] = piece(points[condition], *args, **kwargs) if callable(piece) else piece
    return result


@implements(np.clip)
def _clip(
    a: object,
    a_min: object = None,
    a_max: object = None,
    out: Tracer | None = None,
    *,
    min: object = None,
    max: object = None,
) -> Tracer:
    result = as_tracer(a).copy()
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        if bound is not None:
            result = call_ufunc(ufunc, result, bound)
    if out is None:
        return result
    return copy_to(out, result)


@implements(np.polyval)
def _polyval(p: object, x: object) -> Tracer:
    variable = as_tracer(x)
    result = full_like(variable, 0)
    for place, coefficient in enumerate(as_tracer(p, as_table=True)):
        result = result * variable + coefficient if place else result + coefficient
    return result


def filled(like: NodeArray, value: object, dtype: DTypeLike) -> Tracer:
    return as_tracer(value).astype(dtype).map_parts(lambda part: map_nodes(lambda node, _: node, [part, like]))


@implements(np.full_like)
def full_like(a: object, fill_value: object, dtype: DTypeLike | None = None, *, shape: Shape | None = None) -> Tracer:
    tracer = as_tracer(a)
    like = tracer.array if shape is None else zeros_with_shape(shape)
    return filled(like, fill_value, tracer.dtype if dtype is None else dtype)


def unset(dtype: DTypeLike) -> float:
    """What `np.empty` holds: NaN, so that reading it shows."""
    return np.nan if dtypes.required(dtype) in (FLOAT, COMPLEX) else 0


@implements(np.empty_like)
def _empty_like(prototype: object, dtype: DTypeLike | None = None, *, shape: Shape | None = None) -> Tracer:
    tracer = as_tracer(prototype)
    return full_like(tracer, unset(tracer.dtype if dtype is None else dtype), dtype, shape=shape)


@implements(np.nan_to_num)
def _nan_to_num(x: Tracer, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Tracer:
    if x.dtype is COMPLEX:
        return complex_from(*(_nan_to_num(part, nan=nan, posinf=posinf, neginf=neginf) for part in (x.real, x.imag)))
    if x.dtype is not FLOAT:
        return x.copy()
    largest = np.finfo(float).max
    result = choose(x == np.inf, largest if posinf is None else posinf, x)
    result = choose(x == -np.inf, -largest if neginf is None else neginf, result)
    return choose(x != x, nan, result)


@implements(np.round, np.around)
def _round(a: Tracer, decimals: int = 0) -> Tracer:
    if a.dtype is COMPLEX:
        return complex_from(_round(a.real, decimals), _round(a.imag, decimals))
    scale = 10.0 ** abs(decimals)
    rounded = call_ufunc(np.rint, a * scale) / scale if decimals >= 0 else call_ufunc(np.rint, a / scale) * scale
    return rounded.astype(a.dtype)


@implements(np.isclose)
def _is_close(a: object, b: object, rtol: float = 1e-5, atol: float = 1e-8) -> Tracer:
    other = as_tracer(b)
    return ((abs(a - other) <= atol + rtol * abs(other)) & np.isfinite(other)) | (other == a)


@implements(np.sinc)
def _sinc(x: Tracer) -> Tracer:
    if x.dtype is COMPLEX:
        return choose(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x))
    return elementwise(composites.sinc, x)


@implements(np.modf)
def _fraction_and_whole(x: Tracer) -> tuple[Tracer, Tracer]:
    whole = call_ufunc(np.trunc, x * 1.0)
    return call_ufunc(np.copysign, choose(np.isinf(x), 0.0, x - whole), x), whole


FUNCTION_RULES[np.zeros_like] = lambda a, dtype=None, *, shape=None: full_like(a, 0, dtype, shape=shape)
FUNCTION_RULES[np.ones_like] = lambda a, dtype=None, *, shape=None: full_like(a, 1, dtype, shape=shape)
FUNCTION_RULES[np.divmod] = lambda a, b: (call_ufunc(np.floor_divide, a, b), call_ufunc(np.remainder, a, b))
FUNCTION_RULES[np.allclose] = lambda a, b, rtol=1e-5, atol=1e-8: np.all(_is_close(a, b, rtol, atol))
FUNCTION_RULES[np.flatnonzero] = lambda a: _nonzero(a.reshape(-1))[0]
FUNCTION_RULES[np.fix] = lambda x: np.trunc(x)
FUNCTION_RULES[np.i0] = lambda x: elementwise(functools.partial(apply, "i0"), x)
FUNCTION_RULES[np.astype] = lambda x, dtype, *, copy=True: x.astype(dtype, copy)
FUNCTION_RULES[np.result_type] = lambda *items: np.result_type(
    *(item.dtype if isinstance(item, Tracer) else item for item in items)
)
