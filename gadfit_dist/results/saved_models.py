"""A model in a saved result: its tape, and the function that stands for that once it is loaded."""

from __future__ import annotations

import dataclasses
import inspect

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
from ..passes.prepared_problem import Term
from ..problem.losses import Numbers
from ..problem.noise import SavedNoise
from ..tracing.tracer import Tracer, as_tracer
from .consistency import Document

_TAKES_ALL_BY_NAME = inspect.Signature(
    [
        inspect.Parameter("_x_", inspect.Parameter.POSITIONAL_ONLY),
        inspect.Parameter("_all_", inspect.Parameter.VAR_KEYWORD),
    ]
)


class TapeModel:
    """A saved tape, as a model function. It is only ever traced, or checked against its own tape."""

    def __init__(self, tape: Tape, signature: Signature) -> None:
        self._tape = tape
        self._signature = signature
        self.__name__ = "saved model"
        self.__signature__ = _TAKES_ALL_BY_NAME

    def _real(self, rows: list[Numbers], parameters: dict[str, Numbers]) -> Numbers:
        numbers = list(rows)
        for name, shape in self._signature.parameters:
            numbers.extend(np.ravel(parameters[name]) if shape else [parameters[name]])
        x, uniforms = input_nodes(self._signature)
        inputs = dict(zip([*x, *uniforms], numbers, strict=True))
        outputs = self._tape.outputs
        if isinstance(rows[0], Tracer):
            traced = {node: as_tracer(value).nodes for node, value in inputs.items()}
            (node,) = rewrite(outputs, lambda node, args: traced.get(node) or rebuild(node, args))
            return Tracer(node, -1)
        (value,) = evaluate(outputs, inputs, SKETCH) if is_sketching() else run_compiled(outputs, inputs)
        return value

    def __call__(self, x: Numbers, /, **parameters: Numbers) -> Numbers:
        rows = [x] if self._signature.variables is None else list(x)
        if self._signature.is_complex:
            return self._real([*rows, 0.0], parameters) + 1j * self._real([*rows, 1.0], parameters)
        return self._real(rows, parameters)


def pack_model(term: Term) -> dict[str, object]:
    engine = term.choice.engine
    tape = None
    if isinstance(engine, CompiledEngine) and serial.is_portable(engine.tape):
        tape = serial.to_json(engine.tape)
    return {"datasets": term.numbers, "tape": tape, **dataclasses.asdict(term.model.signature)}


def _tape_model(entry: Document) -> TapeModel:
    shapes = tuple((name, tuple(shape)) for name, shape in entry["parameters"])
    return TapeModel(serial.from_json(entry["tape"]), Signature(entry["variables"], entry["is_complex"], shapes))


def unpack_models(saved: Document, count: int) -> list[TapeModel]:
    """One for each dataset."""
    models = {}
    for entry in saved["models"]:
        if entry["tape"] is None:
            raise InputError(
                "This result's model was not compiled, so it was not saved. Give it again: gd.load(path, model)."
            )
        models.update(dict.fromkeys(entry["datasets"].tolist(), _tape_model(entry)))
    return [models[number] for number in range(count)]


def unpack_noises(saved: Document, count: int) -> list[SavedNoise] | None:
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
