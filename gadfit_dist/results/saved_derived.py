"""The derived parameters of a saved result. Samples need them, and so may a model that is given again."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from ..ad import serial
from ..ad.evaluate import evaluate
from ..ad.graph import constant, rebuild, rewrite
from ..engines.base import input_nodes
from ..engines.model import Signature
from ..engines.through_tape import takes_duals
from ..passes.prepared_problem import PreparedProblem
from ..problem.losses import Numbers
from ..problem.parameters import Derived
from ..tracing.recording import is_tracing
from ..tracing.tracer import Tracer, as_tracer
from .consistency import Document
from .saved_models import pack_model

_LARGEST = 100  # elements: each is traced on its own, through a tape that holds them all


def pack_derived(problem: PreparedProblem) -> dict[str, Document]:
    """Those that have a tape, which gives element x of the parameter from those that are not derived."""
    packed: dict[str, Document] = {}
    for name, (term, shape, _) in problem.derived_terms.items():
        entry = pack_model(term)
        if entry["tape"] is not None and math.prod(shape) <= _LARGEST:
            packed[name] = {"tape": entry["tape"], "parameters": entry["parameters"], "shape": shape}
    return packed


class _FromTape:
    """The function of a derived parameter."""

    def __init__(self, name: str, entry: Document) -> None:
        self._outputs = serial.from_json(entry["tape"]).outputs
        self._shape = tuple(entry["shape"])
        self._signature = Signature(None, False, tuple((other, tuple(shape)) for other, shape in entry["parameters"]))
        self.__name__ = name
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(other, inspect.Parameter.KEYWORD_ONLY) for other, _ in entry["parameters"]]
        )

    def _element(self, index: int, *numbers: Numbers) -> Any:
        (x,), uniforms = input_nodes(self._signature)
        if not is_tracing():
            return evaluate(self._outputs, {x: float(index), **dict(zip(uniforms, numbers, strict=True))})[0]
        traced = {node: as_tracer(number).nodes for node, number in zip(uniforms, numbers, strict=True)}
        traced[x] = constant(float(index))
        (node,) = rewrite(self._outputs, lambda node, args: traced.get(node) or rebuild(node, args))
        return Tracer(node)

    def __call__(self, /, **parameters: Numbers) -> Any:
        numbers: list[Numbers] = []
        for name, shape in self._signature.parameters:
            numbers.extend(np.ravel(parameters[name]) if shape else [parameters[name]])
        element = takes_duals()(self._element)
        if not self._shape:
            return element(0, *numbers)
        return np.stack([element(index, *numbers) for index in range(math.prod(self._shape))]).reshape(self._shape)


def unpack_derived(saved: Document) -> dict[str, Derived]:
    """Version 1 has none."""
    return {name: Derived(_FromTape(name, entry)) for name, entry in saved.get("derived", {}).items()}
