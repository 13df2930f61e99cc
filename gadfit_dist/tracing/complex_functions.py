"""NumPy's functions on complex tracers."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..ad.graph import ZERO
from .branches import outermost_scope
from .broadcasting import broadcast
from .complex_formulas import COMPLEX_VALUED, REAL_VALUED, Complex
from .dispatch import COMPLEX_RULES, FUNCTION_RULES, implements
from .dtypes import BOOL, COMPLEX, FLOAT
from .node_arrays import NodeArray, count_nodes
from .tracer import Tracer, as_tracer, call_ufunc, from_parts


def parts(z: object) -> tuple[Tracer, Tracer]:
    """The real and the imaginary part, as tracers that are no views."""
    tracer = as_tracer(z)
    if tracer.dtype is not COMPLEX:
        return tracer.astype(FLOAT, copy=False), Tracer(ZERO)
    real, imag = tracer.parts
    return from_parts([real], FLOAT), from_parts([imag], FLOAT)


def _elements(operands: Sequence[Tracer]) -> tuple[NodeArray, list[list[Complex]]]:
    """An array with the axes of the result, and for each of its cells the operands' elements."""
    arrays = [part for operand in operands for part in (*operand.parts, NodeArray(ZERO))[:2]]
    if all(array.single and not array.selection for array in arrays):
        like = next((array for array in arrays if array.axis), arrays[0])
    else:
        arrays = broadcast(arrays)
        like = arrays[0]
        count_nodes(len(arrays) * like.cells.size)
    cells = zip(*(array.flat() for array in arrays), strict=True)
    return like, [list(map(Complex, nodes[::2], nodes[1::2])) for nodes in cells]


def _complex_valued(ufunc: np.ufunc) -> Callable[..., Tracer]:
    def rule(*operands: Tracer) -> Tracer:
        like, elements = _elements(operands)
        results = [COMPLEX_VALUED[ufunc](*each) for each in elements]
        real = like.with_flat([result.real for result in results])
        imag = like.with_flat([result.imag for result in results])
        return from_parts([real, imag], COMPLEX)

    return rule


def _real_valued(ufunc: np.ufunc) -> Callable[..., Tracer]:
    def rule(*operands: Tracer) -> Tracer:
        like, elements = _elements(operands)
        result = like.with_flat([REAL_VALUED[ufunc](*each) for each in elements])
        return from_parts([result], FLOAT if ufunc is np.absolute else BOOL)

    return rule


COMPLEX_RULES.update({ufunc: _complex_valued(ufunc) for ufunc in COMPLEX_VALUED})
COMPLEX_RULES.update({ufunc: _real_valued(ufunc) for ufunc in REAL_VALUED})


def _always_complex(ufunc: np.ufunc) -> Callable[..., Tracer]:
    """`np.emath` turns complex only if some element needs it. A tape serves all values, so it always does."""

    def rule(first: object, *rest: object) -> Tracer:
        if scope := outermost_scope():
            scope.may_be_real = True
        return call_ufunc(ufunc, as_tracer(first).astype(COMPLEX), *rest)

    return rule


for _ufunc in (np.sqrt, np.log, np.log2, np.log10, np.power, np.arcsin, np.arccos, np.arctanh):
    FUNCTION_RULES[getattr(np.emath, _ufunc.__name__)] = _always_complex(_ufunc)
FUNCTION_RULES[np.emath.logn] = lambda n, x: _always_complex(np.log)(x) / _always_complex(np.log)(n)


@implements(np.angle)
def _angle(z: Tracer, deg: bool = False) -> Tracer:
    real, imag = parts(z)
    return call_ufunc(np.arctan2, imag, real) * (180 / np.pi if deg else 1)


FUNCTION_RULES[np.real] = lambda val: val.real
FUNCTION_RULES[np.imag] = lambda val: val.imag
FUNCTION_RULES[np.isreal] = lambda x: x.imag == 0
FUNCTION_RULES[np.iscomplex] = lambda x: x.imag != 0
FUNCTION_RULES[np.iscomplexobj] = lambda x: x.dtype is COMPLEX
FUNCTION_RULES[np.isrealobj] = lambda x: x.dtype is not COMPLEX
