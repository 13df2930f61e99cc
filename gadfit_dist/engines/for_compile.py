"""What `gd.compile` runs for one set of argument shapes: machine code, unless its audit at the first call fails."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Floats
from ..duals.dual import Value
from ..equations.staged import is_compilable
from ..errors import EngineWarning, InputError, warn
from ..integrals.shortfall import shortfall
from ..tracing.branches import Scope, Untraceable
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.recording import trace
from ..tracing.tracer import Tracer
from .audit import find_mismatch
from .choice import COMPILED, as_cause
from .compiled_vectors import uniform_runner
from .finite_difference import means_undefined
from .for_vectors import VectorSubject, rejection_for
from .plain import accept, placeholders
from .setbacks import describe_setback
from .traits import ROUNDING, traits_of
from .vectors import as_real_values

_NEARBY = 1e-2  # a second point for the audit, where no term that is zero at the first is switched off


class CompiledCall:
    def __init__(self, function: Callable[..., Value], first: Sequence[Floats]) -> None:
        self._function = function
        self._shapes = [array.shape for array in first]
        inputs = [placeholders(f"x{position}_", shape) for position, shape in enumerate(self._shapes)]
        copy = FOR_TRACERS.rebind(function)
        scope = Scope()
        try:
            nodes = trace(lambda: copy(*(Tracer(array.copy()) for array in inputs)), scope).grid()
            if not is_compilable(list(nodes.flat), ()):
                raise Untraceable("an ODE is inside an integral or a loop", "solve it outside")
        except Untraceable as error:
            raise InputError(
                f"The function cannot be compiled, because {error.reason} (at {error.place}): {error.remedy}."
            ) from error
        outputs = list(nodes.flat)
        self._shape = nodes.shape
        self._traits = traits_of(outputs, scope)
        self._can_fail = self._traits.accuracy > ROUNDING
        if self._can_fail:
            outputs += map(shortfall, nodes.flat)
        self._run = uniform_runner([node for array in inputs for node in array.flat], outputs)
        self._is_trusted = self._passes_audit(np.concatenate([np.empty(0), *(array.ravel() for array in first)]))

    def _plain(self, vector: Floats) -> Value:
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in self._shapes])[:-1])
        return self._function(*(part.reshape(shape)[()] for part, shape in zip(parts, self._shapes, strict=False)))

    def _passes_audit(self, first: Floats) -> bool:
        nearby = first + _NEARBY * np.cos(np.arange(len(first))) ** 2 * np.where(first == 0, 1, first)
        bounds = np.outer([-np.inf, np.inf], np.ones(len(first)))
        for point in (first, nearby):
            subject = VectorSubject(
                lambda vector: as_real_values(self._plain(vector)),
                lambda vector: self._run(vector)[: math.prod(self._shape)],
                None,
                point,
                bounds,
                self._traits,
            )
            try:
                mismatch = find_mismatch(subject)
            except (ArithmeticError, ValueError) as error:
                if point is first and not means_undefined(error):
                    raise
                continue
            if mismatch:
                cause = as_cause(rejection_for(COMPILED, mismatch))
                warn(f"The function {describe_setback(self._function, cause, 'NumPy')}", EngineWarning)
                return False
        return True

    def __call__(self, vector: Floats) -> Value:
        """`vector` holds all arguments, flat."""
        if not self._is_trusted:
            return self._plain(vector.copy())
        values = self._run(vector)
        if not self._can_fail:
            return values.reshape(self._shape)[()]
        if not np.isfinite(values).all():
            with np.errstate(all="ignore"):
                self._plain(vector.copy())  # if an integral or an ODE has failed, this raises its error
        return accept(*values.reshape(2, *self._shape))
