"""Ufuncs on duals. Their derivatives come from the one table of operations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy import special

from ..ad.graph import ONE, ZERO, Node, placeholder, postorder
from ..ad.modes import reverse
from ..ad.operations import OPERATIONS, TRUTH_VALUED, operation_of
from ..tracing.branches import Untraceable, isolated
from ..tracing.recording import trace
from ..tracing.tracer import Tracer, as_tracer, complex_from
from .dual import (
    Dispatch,
    Dual,
    Function,
    Value,
    aligned,
    as_constant,
    gathered,
    held,
    refuse,
    value_of,
    varies,
)
from .opaque import difference_call
from .rules import RULES, call_function
from .run import Condition, current_run
from .sparse_slopes import SHORTEST_SPARSE, SparseSlopes

Terms = list[tuple[int, int | None]]

# A real rule that is made of these holds for complex arguments too.
_ANALYTIC = frozenset({"add", "sub", "mul", "mulz", "div", "neg", "pow", "exp", "log", "sqrt", "sin", "cos", "pi"})
# From the argument z and the result w. Written with w, they are on the side of a cut that NumPy took.
_COMPLEX_PARTIALS: dict[np.ufunc, Function] = {
    np.sinh: lambda z, w: np.cosh(z),
    np.cosh: lambda z, w: np.sinh(z),
    np.tanh: lambda z, w: 1 - w * w,
    np.arcsin: lambda z, w: 1 / np.cos(w),
    np.arccos: lambda z, w: -1 / np.sin(w),
    np.arcsinh: lambda z, w: 1 / np.cosh(w),
    np.arccosh: lambda z, w: 1 / np.sinh(w),
    special.wofz: lambda z, w: 2j / np.sqrt(np.pi) - 2 * z * w,
    special.erfcx: lambda z, w: 2 * z * w - 2 / np.sqrt(np.pi),
}
_FUNCTION_OF_REDUCTION: dict[tuple[np.ufunc, str], Function] = {
    (np.add, "reduce"): np.sum,
    (np.add, "accumulate"): np.cumsum,
    (np.multiply, "reduce"): np.prod,
    (np.multiply, "accumulate"): np.cumprod,
    (np.maximum, "reduce"): np.max,
    (np.minimum, "reduce"): np.min,
}


class _Partials:
    """The derivatives of a ufunc's results with respect to some of its arguments, as a list of NumPy calls.

    Values have places in one list: the results, the arguments, the constants, and then what each step computes.
    """

    def __init__(self, arguments: Sequence[Node], results: Sequence[Node], varying: Sequence[int]) -> None:
        sources = [arguments[index] for index in varying]
        known = [*results, *arguments]
        partials = [reverse({result: ONE}, sources) for result in results]
        order = postorder([node for row in partials for node in row], leaves=set(known))
        constants = [node for node in order if node.op == "const" and node not in known]
        steps = [node for node in order if node.op != "const" and node not in known]
        place = {node: index for index, node in enumerate([*known, *constants, *steps])}
        self.is_analytic = all(node.op in _ANALYTIC for node in steps)
        self.is_differenced = any(node.op not in OPERATIONS for node in steps)
        self._constants = [np.float64(node.attr) for node in constants]
        self._steps = [(_function_of(node), [place[arg] for arg in node.args]) for node in steps]
        # For each result: which of the varying arguments move it, and the place of that partial, or None for 1.
        self.terms = [
            [(index, None if node is ONE else place[node]) for index, node in enumerate(row) if node is not ZERO]
            for row in partials
        ]

    def __call__(self, arguments: Sequence[Value], results: Sequence[Value]) -> list[Value]:
        values = [*results, *arguments, *self._constants]
        for function, places in self._steps:
            values.append(function(*[values[place] for place in places]))
        return values


def _function_of(node: Node) -> Function:
    if node.op == "mulz":
        return times
    function: Function = operation_of(node).value
    return (lambda *args: function(*args) * 1.0) if node.op in TRUTH_VALUED else function


@lru_cache(maxsize=1024)
def _partials_of(ufunc: np.ufunc, varying: tuple[int, ...]) -> _Partials | None:
    arguments = [placeholder("operand", index) for index in range(ufunc.nin)]
    try:
        with isolated(0):
            results = list(trace(lambda: ufunc(*map(Tracer, arguments))).grid().flat)
    except Untraceable:
        return None
    return _Partials(arguments, results, varying)


def times(partial: Value, slopes: Value) -> Value:
    """The product of the chain rule."""
    run = current_run()
    if run is None or not run.is_careful:
        return partial * slopes
    if type(slopes) is SparseSlopes:
        return SparseSlopes(len(slopes), {direction: times(partial, row) for direction, row in slopes.rows.items()})
    return np.where((partial == 0) | (slopes == 0), 0, partial * slopes)


def for_elementwise(result: Value, operands: Sequence[tuple[Value, Value]]) -> list[Value]:
    """From the operands as they are `held`, slopes that can be added up to the result's: all sparse, or all dense."""
    is_sparse = result.size >= SHORTEST_SPARSE
    for value, slopes in operands:
        if type(slopes) is np.ndarray and value.ndim:
            is_sparse = False
    prepared = []
    for value, slopes in operands:
        if type(slopes) is np.ndarray:
            slopes = SparseSlopes.of_number(slopes) if is_sparse else aligned(slopes, result.ndim)
        elif slopes is not None and not is_sparse:
            slopes = aligned(slopes.dense(value), result.ndim)
        prepared.append(slopes)
    return prepared


def with_own_slopes(value: Value, slopes: Value) -> Dual:
    """From new slopes. Dense ones may yet have to take the value's shape and type."""
    if type(slopes) is SparseSlopes:
        return Dual(value, slopes)
    if slopes.size == len(slopes) * value.size and slopes.dtype == value.dtype:
        return Dual(value, slopes)
    full = np.empty((len(slopes), *value.shape), dtype=value.dtype)
    full[...] = slopes
    return Dual(value, full)


def _chain(result: Value, terms: Terms, known: Sequence[Value], slopes: Sequence[Value]) -> Value:
    """The sum over the arguments of the partial derivative times the argument's slopes."""
    if not terms:
        return as_constant(result)
    total: Value = None
    for argument, place in terms:
        term = slopes[argument] if place is None else times(known[place], slopes[argument])
        total = term if total is None else total + term
    is_new_array = len(terms) > 1 or place is not None
    return with_own_slopes(result, total if is_new_array else total.copy())


def _of_complex(ufunc: np.ufunc, z: Value, result: Value, slopes: Value) -> Value:
    """The slopes of a function of one complex argument, where the real rule does not carry over."""
    if ufunc is np.conjugate:
        return slopes.conj()
    if ufunc is np.absolute:
        return times(np.where(result == 0, 0, np.conj(z) / result), slopes).real.copy()
    if ufunc is np.sign:
        return 1j * result * times(1 / z, slopes).imag
    return times(_COMPLEX_PARTIALS[ufunc](z, result), slopes)


@lru_cache(maxsize=256)
def _partials_of_parts(ufunc: np.ufunc, are_complex: tuple[bool, ...], varying: tuple[int, ...]) -> _Partials | None:
    """Of the result's real and imaginary part, with respect to the real parts of the arguments."""
    real, imag = ([placeholder(part, index) for index in range(ufunc.nin)] for part in ("operand", "imaginary"))

    def parts() -> list[Value]:
        pairs = zip(map(Tracer, real), map(Tracer, imag), are_complex, strict=True)
        result = ufunc(*(complex_from(a, b) if is_complex else a for a, b, is_complex in pairs))
        return [result.real, result.imag]

    try:
        with isolated(0):
            return _Partials([*real, *imag], list(trace(parts).grid().flat), varying)
    except Untraceable:
        return None


def _of_analytic(ufunc: np.ufunc, values: list[Value], result: Value, varying: list[int], slopes: list[Value]) -> Value:
    """The derivative of an analytic function is that along the real axis. None if the table has no rule."""
    partials = _partials_of_parts(ufunc, tuple(map(np.iscomplexobj, values)), tuple(varying))
    if partials is None:
        return None
    _note_differences(partials)
    known = partials([*map(np.real, values), *map(np.imag, values)], (result.real, result.imag))
    derivatives: list[Value] = [0j] * len(slopes)
    for unit, terms in zip((1, 1j), partials.terms, strict=True):
        for argument, place in terms:
            derivatives[argument] = derivatives[argument] + unit * (1 if place is None else known[place])
    return _chain(result, [(argument, argument) for argument in range(len(slopes))], derivatives, slopes)


def _note_differences(partials: _Partials) -> None:
    if partials.is_differenced and (run := current_run()) is not None:
        run.findings.has_differenced_ufunc = True


def call_ufunc(ufunc: np.ufunc, *operands: Value) -> Value:
    values, moving, varying = [], [], []
    for index, operand in enumerate(operands):
        kind = type(operand)
        if kind is Tracer:
            return ufunc(*(as_tracer(each) if type(each) is Dual else each for each in operands))
        value, own = (operand, None) if kind is float or kind is int else held(operand)
        values.append(value)
        if own is not None:
            moving.append((value, own))
            varying.append(index)
    if varying and ufunc.signature:
        return call_function(ufunc, operands, {})
    result = ufunc(*values)
    results = result if ufunc.nout > 1 else (result,)
    if not isinstance(results[0], np.ndarray | np.generic):  # a sparse matrix, for one
        refuse(f"a {type(results[0]).__name__} meets a value that depends on x or the parameters", "use NumPy's arrays")
    of_result = results[0].dtype.kind
    if of_result == "b" and result.ndim and (run := current_run()) is not None and run.in_step is not None:
        return result.view(Condition)
    if not varying or of_result not in "fc":
        return as_constant(result)

    is_real = of_result == "f" and values[varying[0]].dtype.kind == "f"
    if not is_real and (ufunc in _COMPLEX_PARTIALS or ufunc in (np.conjugate, np.absolute, np.sign)):
        return Dual(result, _of_complex(ufunc, values[0], result, gathered(operands[0]).slopes))
    slopes = for_elementwise(results[0], moving)
    partials = _partials_of(ufunc, tuple(varying))
    if not is_real and ufunc.nout == 1 and not (partials and partials.is_analytic):
        if (analytic := _of_analytic(ufunc, values, result, varying, slopes)) is not None:
            return analytic
    if partials is None or not (is_real or partials.is_analytic):
        arguments = [gathered(operand) if index in varying else values[index] for index, operand in enumerate(operands)]
        return difference_call(ufunc, ufunc.__name__, arguments, {}, len(slopes[0]))
    if not is_real and ufunc is np.power:
        values[0] = values[0] + 0j  # the logarithm of a negative base is complex
    _note_differences(partials)
    known = partials(values, results)
    if ufunc.nout == 1:
        return _chain(result, partials.terms[0], known, slopes)
    return tuple(_chain(part, terms, known, slopes) for part, terms in zip(results, partials.terms, strict=True))


def _fold(ufunc: np.ufunc, method: str, array: Value, axis: int | None = 0, keepdims: bool = False) -> Value:
    """Any reduction or accumulation, one element of the axis at a time."""
    parts = list(array.ravel() if axis is None else np.moveaxis(array, axis, 0))
    if method == "reduce":
        total = reduce(ufunc, parts)
        return np.reshape(total, ufunc.reduce(array.value, axis, keepdims=keepdims).shape)
    for index in range(1, len(parts)):
        parts[index] = ufunc(parts[index - 1], parts[index])
    return np.moveaxis(gathered(parts), 0, axis or 0)


def call_ufunc_method(ufunc: np.ufunc, method: str, *inputs: Value, out: Value = None, **options: Value) -> Value:
    if out is not None:
        (target,) = out
        mask = options.pop("where", True)
        result = call_ufunc_method(ufunc, method, *inputs, **options)
        if mask is not True:
            result = np.where(mask, result, target)
        if type(target) is not Dual and varies(result):
            return result  # `plain += dual` binds the name anew
        target[...] = result if type(target) is Dual else value_of(result)
        return target
    if options.get("dtype") is None or np.dtype(options["dtype"]).kind == "f":
        options.pop("dtype", None)
    if method == "__call__" and not options:
        return call_ufunc(ufunc, *inputs)
    if method == "outer":
        first, second = inputs
        return call_ufunc(ufunc, np.reshape(first, np.shape(first) + (1,) * np.ndim(second)), second)
    if (ufunc, method) in _FUNCTION_OF_REDUCTION:
        return _FUNCTION_OF_REDUCTION[ufunc, method](*inputs, **{"axis": 0, **options})
    if method in ("reduce", "accumulate") and varies(inputs[0]):
        return _fold(ufunc, method, *inputs, **options)
    if method == "at" and ufunc is np.add and type(inputs[0]) is Dual:
        return RULES["numpy.add.at"](np.add.at, *inputs)
    if method == "reduceat" and ufunc is np.add and varies(inputs[0]):
        return RULES["numpy.add.reduceat"](np.add.reduceat, *inputs, **options)
    if method == "at":
        refuse(f"{ufunc.__name__}.at has no derivative rule", "assign to the elements")
    return call_function(getattr(ufunc, method), inputs, options)


Dispatch.ufunc_method = staticmethod(call_ufunc_method)
