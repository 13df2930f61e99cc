"""Functions of one vector, with their derivatives, on the best engine that the function allows."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np

from ..ad.graph import ONE, ZERO, Node, postorder
from ..ad.modes import forward, reverse
from ..arrays import EPSILON, Floats
from ..equations.staged import Staged, has_stage, is_compilable
from ..errors import EngineWarning, InputError, IntegrationError, OdeError, warn
from ..integrals.shortfall import shortfall
from ..kernels.kernel import FlatKernel, Segments
from ..tracing.branches import Scope, TooManyBranches, Untraceable
from ..tracing.recording import is_tracing, trace
from ..tracing.tracer import Tracer
from . import derivatives
from .differences import (
    SLOPE_ACCURACY,
    VALUE_ACCURACY,
    is_out_of_range,
    partial_derivative,
    second_directional_derivative,
)
from .plain import accept, placeholders, trace_over_arrays
from .setbacks import accuracy_of, agree, describe_setback, has_hidden_jumps

_SHORTEST_BATCH = 32  # shorter arrays are cheap as constants


class VectorFunction(ABC):
    """Its value is flat. Where it cannot be evaluated, that is NaN."""

    engine: str
    accuracy, slope_accuracy = 4 * EPSILON, 1e-11

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def plain(self, x: Floats) -> Floats:
        value = np.asarray(self.function(x.copy()))
        if value.dtype.kind not in "biuf":
            raise InputError(
                f"The function must return real numbers, not {value.dtype}. Split complex ones into their parts."
            )
        return value.astype(np.float64).ravel()

    def value(self, x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return self.plain(x)
        except Exception as error:
            if isinstance(error, IntegrationError | OdeError) or is_out_of_range(error):
                return np.array([np.nan])
            raise

    @abstractmethod
    def jacobian(self, x: Floats) -> Floats: ...

    def products(self, x: Floats) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        """v -> J v and u -> J^T u."""
        matrix = self.jacobian(x)
        return lambda v: matrix @ v, lambda u: u @ matrix

    def second(self, x: Floats, direction: Floats) -> Floats:
        return second_directional_derivative(self.value, x, direction)

    @abstractmethod
    def gradient_function(self) -> VectorFunction:
        """Of a function with one value."""


class Differenced(VectorFunction):
    engine, accuracy = "finite-difference", VALUE_ACCURACY

    def __init__(self, function: Callable[[Any], Any], scheme: str, lower: Floats, upper: Floats) -> None:
        super().__init__(function)
        self._scheme, self._lower, self._upper, self.slope_accuracy = (scheme, lower, upper, SLOPE_ACCURACY[scheme])

    def jacobian(self, x: Floats) -> Floats:
        value, bounds = self.value(x), zip(self._lower, self._upper, strict=True)
        columns = [
            partial_derivative(self.value, x, value, i, b, self._scheme) if b[0] < b[1] else 0 * value
            for i, b in enumerate(bounds)
        ]
        return np.array(columns).T

    def gradient_function(self) -> VectorFunction:
        return _DifferencedGradient(self, self._lower, self._upper)


class _DifferencedGradient(Differenced):
    """The noise of a differenced gradient calls for far longer steps than that of a function does."""

    def __init__(self, original: Differenced, lower: Floats, upper: Floats) -> None:
        super().__init__(lambda x: original.jacobian(x)[0], "central", lower, upper)
        self._original, self.slope_accuracy = original, 1e-3

    def jacobian(self, x: Floats) -> Floats:
        size, rows = abs(self._original.value(x)[0]), []
        for index, unit in enumerate(np.eye(len(x))):
            step = 1e-4 * (abs(x[index]) or 1.0)
            for _ in range(6):
                ahead, behind = (np.minimum(x + step * unit, self._upper), np.maximum(x - step * unit, self._lower))
                change = self.value(ahead) - self.value(behind)
                if not abs(change[index % len(change)]) * step < 1e-9 * size:
                    break
                step *= 10
            rows.append(change / ((ahead - behind)[index] or 1.0) * np.ones(len(x)))
        return np.array(rows)


class Followed(VectorFunction):
    """Traced anew at each point."""

    engine, accuracy = "interpreted", 1e-10

    def jacobian(self, x: Floats) -> Floats:
        return np.reshape(derivatives.jacobian(self.function)(x), (-1, len(x)))

    def second(self, x: Floats, direction: Floats) -> Floats:
        return np.ravel(derivatives.fvv(self.function)(x, direction))

    def gradient_function(self) -> VectorFunction:
        return Followed(derivatives.jacobian(self.function))


def _uniform_runner(uniforms: Sequence[Node], outputs: Sequence[Node]) -> Callable[[Floats], Floats]:
    if not has_stage(outputs):
        return FlatKernel(uniforms, outputs)
    kernel, segments = Staged(uniforms, (), outputs), Segments.single((), 1, len(uniforms))
    return lambda values: kernel.evaluate(segments, values)[:, 0]


class Compiled(VectorFunction):
    """Either one node for each value, or one node over arrays that hold a value per point."""

    engine = "compiled"

    def __init__(
        self,
        function: Callable[[Any], Any],
        size: int,
        outputs: list[Node],
        arrays: dict[Node, Floats],
        can_raise: bool = False,
    ) -> None:
        super().__init__(function)
        self._x, self._v = (list(placeholders(name, (size,))) for name in "xv")
        self._outputs, self._arrays, self._can_raise = outputs, arrays, can_raise
        self.accuracy, self.slope_accuracy = accuracy_of(outputs)
        self._missed = (
            [node for node in dict.fromkeys(map(shortfall, outputs)) if node is not ZERO]
            if self.accuracy > 4 * EPSILON
            else []
        )

    def _runner(self, uniforms: Sequence[Node], outputs: Sequence[Node]) -> Callable[[Floats], Floats]:
        if not self._arrays:
            return _uniform_runner(uniforms, outputs)
        rows = [row.ravel() for row in np.broadcast_arrays(*self._arrays.values())]
        kernel, segments = (
            Staged(uniforms, list(self._arrays), outputs),
            Segments.single(rows, len(rows[0]), len(uniforms)),
        )
        return lambda values: kernel.evaluate(segments, values)

    @cached_property
    def _value(self) -> Callable[[Floats], Floats]:
        return self._runner(self._x, [*self._outputs, *self._missed])

    def value(self, x: Floats) -> Floats:
        results, count = self._value(x), len(self._outputs)
        if self._can_raise and np.isnan(results).any():
            super().value(x)
        return results[:count].ravel() * (np.nan if (results[count:] > 0).any() else 1)

    def _tangents(self, outputs: Sequence[Node]) -> list[Node]:
        return forward(outputs, dict(zip(self._x, self._v, strict=True)))

    @cached_property
    def _jacobian(self) -> Callable[[Floats], Floats]:
        if len(self._outputs) == 1:
            run = self._runner(self._x, reverse({self._outputs[0]: ONE}, self._x))
            return lambda x: np.atleast_2d(run(x).T)
        # The lanes of the vectors are directions, so the code is no longer than for one of them.
        kernel = Staged(self._x, self._v, self._tangents(self._outputs))
        directions = Segments.single(list(np.eye(len(self._x))), len(self._x), len(self._x))
        return lambda x: kernel.evaluate(directions, x)

    def jacobian(self, x: Floats) -> Floats:
        return self._jacobian(x)

    @cached_property
    def _products(self) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        weights = list(placeholders("u", (len(self._outputs),)))
        seeds: dict[Node, Node] = {}
        for output, weight in zip(self._outputs, weights, strict=True):
            seeds[output] = seeds.get(output, ZERO) + weight
        return self._runner([*self._x, *self._v], self._tangents(self._outputs)), self._runner(
            [*self._x, *weights], reverse(seeds, self._x)
        )

    def products(self, x: Floats) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        if self._arrays:
            return super().products(x)
        ahead, back = self._products
        return lambda v: ahead(np.concatenate([x, v])), lambda u: back(np.concatenate([x, u]))

    @cached_property
    def _second(self) -> Callable[[Floats], Floats]:
        return self._runner([*self._x, *self._v], self._tangents(self._tangents(self._outputs)))

    def second(self, x: Floats, direction: Floats) -> Floats:
        return self._second(np.concatenate([x, direction])).ravel()

    def gradient_function(self) -> VectorFunction:
        return Compiled(self.function, len(self._x), reverse({self._outputs[0]: ONE}, self._x), {})


def _compile_checked(function: Callable[[Any], Any], x: Floats, over_arrays: bool) -> Compiled:
    def call() -> Any:
        return function(Tracer(placeholders("x", x.shape)))

    if over_arrays:
        result, scope = trace_over_arrays(
            call, lambda array: np.size(array) >= _SHORTEST_BATCH and np.shape(array) != x.shape
        )
    else:
        result = trace(call, scope := Scope())
    outputs = list(result.grid().flat)
    present = set(postorder(outputs))
    arrays = {node: np.array(array, dtype=np.float64) for node, array in scope.arrays().items() if node in present}
    if not is_compilable(outputs, list(arrays)):
        raise TooManyBranches("an ODE is inside an integral or a loop", "solve it outside")
    compiled = Compiled(function, len(x), outputs, arrays, scope.can_raise)
    nearby = x + 0.01 * np.cos(np.arange(len(x))) ** 2 * np.where(x == 0, 1, x)
    for point in (x, nearby):
        try:
            plain, taped = VectorFunction.value(compiled, point), compiled.value(point)
        except Exception:
            if point is x:
                raise
            continue
        is_unusable = np.isnan(plain).all() and np.isnan(taped).any()
        # A residual near zero is a difference of larger terms, whose rounding the other point shows.
        slack = abs(compiled.value(nearby if point is x else x) - taped) if plain.shape == taped.shape else 0
        if not is_unusable and not (
            plain.shape == taped.shape and agree(taped, plain, max(1e-9, 100 * compiled.accuracy), np.nan_to_num(slack))
        ):
            raise Untraceable(
                "its tape does not give the values that it gives itself",
                "it must not keep state or draw random numbers",
            )
    if has_hidden_jumps(outputs):
        open_ = np.full(len(x), np.inf)
        if not agree(
            compiled.jacobian(nearby), Differenced(compiled.value, "central", -open_, open_).jacobian(nearby), 1e-3
        ):
            raise Untraceable("an integrand or an ODE jumps at a place that depends on a parameter", "split it there")
    return compiled


def vector_function(
    function: Callable[[Any], Any], x: Floats, scheme: str, lower: Floats, upper: Floats
) -> VectorFunction:
    if scheme != "exact":
        return Differenced(function, scheme, lower, upper)
    fallback: VectorFunction = Differenced(function, "central", lower, upper)
    size = fallback.value(x).size  # a function that is simply wrong raises its own error here
    cause: Exception | None = None
    for over_arrays in (True, False) if size <= 20_000 else (True,):
        try:
            return _compile_checked(function, x, over_arrays)
        except Exception as error:
            cause = error
    assert cause is not None
    if isinstance(cause, TooManyBranches):
        try:
            Followed(function).jacobian(x)
            fallback = Followed(function)
        except Exception as error:
            cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
    warn(f"The function {describe_setback(function, cause, fallback.engine)}", EngineWarning)
    return fallback


def compile(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f` as machine code, for calling many times: `gd.compile(gd.grad(f))` is a compiled gradient.

    It is traced once for each set of argument shapes, so whatever it closes over keeps the value that it had then.
    """
    built: dict[tuple[tuple[int, ...], ...], Any] = {}
    lock = threading.Lock()

    def build(shapes: tuple[tuple[int, ...], ...]) -> Any:
        inputs = [placeholders(f"x{position}_", shape) for position, shape in enumerate(shapes)]
        try:
            nodes = trace(lambda: f(*(Tracer(array.copy()) for array in inputs))).grid()
            if not is_compilable(list(nodes.flat), ()):
                raise Untraceable("an ODE is inside an integral or a loop", "solve it outside")
        except Untraceable as error:
            raise InputError(
                f"The function cannot be compiled, because {error.reason} (at {error.place}): {error.remedy}."
            ) from error
        has_integrals = accuracy_of(list(nodes.flat))[0] > 4 * EPSILON
        outputs = [*nodes.flat, *(map(shortfall, nodes.flat) if has_integrals else ())]
        return (_uniform_runner([node for array in inputs for node in array.flat], outputs), nodes.shape, has_integrals)

    @wraps(f)
    def compiled(*args: Any) -> Any:
        if is_tracing():
            return f(*args)
        arrays = [np.asarray(arg, dtype=np.float64) for arg in args]
        shapes = tuple([array.shape for array in arrays])
        if shapes not in built:
            with lock:
                built[shapes] = build(shapes)
        run, shape, has_integrals = built[shapes]
        values = run(arrays[0].ravel() if len(arrays) == 1 else np.concatenate([array.ravel() for array in arrays]))
        return accept(*values.reshape(2, *shape)) if has_integrals else values.reshape(shape)[()]

    return compiled
