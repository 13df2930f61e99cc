"""A model in a saved result: its tape, and the function that stands for that once it is loaded."""

from __future__ import annotations

import dataclasses
import inspect
from typing import Any

import numpy as np

from ..ad import serial
from ..ad.evaluate import evaluate
from ..ad.graph import rebuild, rewrite
from ..ad.tape import Tape
from ..engines.base import input_nodes
from ..engines.compiled import CompiledEngine
from ..engines.model import Signature
from ..engines.numeric import run_compiled
from ..errors import InputError
from ..integrals.evaluation import SKETCH
from ..integrals.plain_calls import is_sketching
from ..passes.problem import Term
from ..problem.noise import SavedNoise
from ..tracing.tracer import Tracer, as_tracer


class TapeModel:
    """A saved tape, as a model function. It is only ever traced, or checked against its own tape."""

    def __init__(self, tape: Tape, signature: Signature) -> None:
        self._tape, self._signature, self.__name__ = tape, signature, "saved model"
        names = [
            inspect.Parameter("_x_", inspect.Parameter.POSITIONAL_ONLY),
            inspect.Parameter("_all_", inspect.Parameter.VAR_KEYWORD),
        ]
        self.__signature__ = inspect.Signature(names)

    def _real(self, rows: list[Any], parameters: dict[str, Any]) -> Any:
        nodes, uniforms = input_nodes(self._signature)
        values = [
            value
            for name, shape in self._signature.parameters
            for value in (np.ravel(parameters[name]) if shape else [parameters[name]])
        ]
        inputs = dict(zip([*nodes, *uniforms], [*rows, *values], strict=True))
        if isinstance(rows[0], Tracer):
            traced = {node: as_tracer(value).nodes for node, value in inputs.items()}
            return Tracer(
                rewrite(self._tape.outputs, lambda node, args: traced.get(node) or rebuild(node, args))[0], -1
            )
        return (
            evaluate(self._tape.outputs, inputs, SKETCH) if is_sketching() else run_compiled(self._tape.outputs, inputs)
        )[0]

    def __call__(self, x: Any, /, **parameters: Any) -> Any:
        rows = [x] if self._signature.variables is None else list(x)
        if self._signature.is_complex:
            return self._real([*rows, 0.0], parameters) + 1j * self._real([*rows, 1.0], parameters)
        return self._real(rows, parameters)


def pack_model(term: Term) -> dict[str, Any]:
    engine = term.choice.engine
    is_saved = isinstance(engine, CompiledEngine) and serial.is_portable(engine.tape)
    tape = serial.to_json(engine.tape) if is_saved and isinstance(engine, CompiledEngine) else None
    return {"datasets": term.numbers, "tape": tape, **dataclasses.asdict(term.model.signature)}


def _tape_model(entry: dict[str, Any]) -> TapeModel:
    shapes = tuple((name, tuple(shape)) for name, shape in entry["parameters"])
    return TapeModel(serial.from_json(entry["tape"]), Signature(entry["variables"], entry["is_complex"], shapes))


def unpack_models(saved: dict[str, Any], count: int) -> list[Any]:
    models: list[Any] = [None] * count
    for entry in saved["models"]:
        if entry["tape"] is None:
            raise InputError(
                "This result's model was not compiled, so it was not saved. Give it again: gd.load(path, model)."
            )
        model = _tape_model(entry)
        for number in entry["datasets"]:
            models[number] = model
    return models


def unpack_noises(saved: dict[str, Any], count: int) -> list[SavedNoise] | None:
    if not saved.get("noises"):
        return None
    noises = {}
    for entry, of_model in zip(saved["noises"], saved["models"], strict=True):
        if entry["tape"] is None:
            raise InputError(
                "This result's noise was not compiled, so it was not saved. Give it again: gd.load(path, model, noise)."
            )
        noise = SavedNoise(_tape_model(entry), takes_sigma=entry["variables"] != of_model["variables"])
        noises.update(dict.fromkeys(entry["datasets"].tolist(), noise))
    return [noises[number] for number in range(count)]
