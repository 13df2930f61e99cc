"""How operations of the table are computed by a function of SciPy's that is more than a ufunc from reals to a real."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class UfuncCall(NamedTuple):
    """Each of the ufunc's inputs is the position of one of the function's arguments, or else a constant."""

    ufunc: np.ufunc
    inputs: tuple[int | np.float64, ...]


class _Probe:
    """An argument that reports which ufunc it is handed to, through NumPy's public protocol."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        return ufunc, inputs


_PROBING_INTEGER = 12345  # integers are converted on the way, so they are known again by their value


class LibraryCall(NamedTuple):
    """`inputs` and `outputs` are NumPy's letters: d is a double, D a complex number, and l an integer."""

    name: str
    function: Callable[..., Any]
    inputs: str
    outputs: str
    siblings: tuple[str, ...]  # the operation for each real part of the results

    @property
    def arity(self) -> int:
        """Of its operations, which take a complex number as two arguments."""
        return len(self.inputs) + self.inputs.count("D")

    def part(self, index: int, *reals: ArrayLike) -> ArrayLike:
        """The value of one sibling."""
        given = iter(reals)
        arguments = []
        for kind in self.inputs:
            if kind == "D":  # a + 1j * b would lose the sign of a zero, which picks the side of a cut
                parts = np.stack(np.broadcast_arrays(next(given), next(given)), axis=-1, dtype=np.float64)
                arguments.append(parts.view(np.complex128)[..., 0])
            else:
                arguments.append(np.asarray(next(given)).astype(kind))
        results = self.function(*arguments)
        found: list[ArrayLike] = []
        for kind, result in zip(self.outputs, results if len(self.outputs) > 1 else [results], strict=True):
            found += [result.real, result.imag] if kind == "D" else [result]
        return found[index]

    def ufunc_call(self) -> UfuncCall | None:
        """The ufunc that does the function's work, found without naming it. None if there is no such."""
        if isinstance(self.function, np.ufunc):
            return UfuncCall(self.function, tuple(range(len(self.inputs))))
        probes = [_PROBING_INTEGER if kind == "l" else _Probe() for kind in self.inputs]
        try:
            ufunc, inputs = self.function(*probes)
        except (TypeError, ValueError):  # it does more than hand its arguments on
            return None
        sources = [probes.index(value) if value in probes else np.float64(value) for value in inputs]
        return UfuncCall(ufunc, tuple(sources))
