"""Whether the parts of a saved result fit each other. One that was edited must not give wrong numbers in silence."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..ad.graph import postorder
from ..ad.serial import from_json
from ..errors import InputError
from ..problem.dataset import Dataset
from ..problem.dataset_table import DatasetTable, real_points_of
from ..problem.layout import Layout

Document = Mapping[str, Any]  # a part of the file, as it was read

_NOT_IN_DIGEST = ("format", "version", "digest")


def digest_of(content: Document) -> str:
    """The same before the content is written and after it is read."""

    def encode(value: np.generic | NDArray[np.generic]) -> object:
        if isinstance(value, np.generic):
            return value.item()
        return [value.dtype.str, value.shape, hashlib.sha256(np.ravel(value).data).hexdigest()]

    covered = {key: value for key, value in content.items() if key not in _NOT_IN_DIGEST}
    return hashlib.sha256(json.dumps(covered, default=encode).encode()).hexdigest()


def _require(holds: object, what: str) -> None:
    if not holds:
        raise InputError(what)


def _check_model(entry: Document, datasets: Sequence[Dataset], layout: Layout) -> None:
    are_alike = isinstance(datasets, DatasetTable)
    for number in entry["datasets"][:1] if are_alike else entry["datasets"]:
        dataset = datasets[number]
        is_same_kind = (dataset.variables, dataset.is_complex) == (entry["variables"], entry["is_complex"])
        _require(is_same_kind, f"{dataset.label(number)} is not of the kind that its model takes.")
    _check_tape(entry, layout)


def _check_tape(entry: Document, layout: Layout) -> None:
    for name, shape in entry["parameters"]:
        is_declared = name in layout.slots and layout.slots[name].shape == tuple(shape)
        _require(is_declared, f"a model takes {name!r} with shape {tuple(shape)}, and no parameter is that.")
    if entry["tape"] is None:
        return
    counts = {
        "x": (entry["variables"] or 1) + entry["is_complex"],
        "p": sum(math.prod(shape) for _, shape in entry["parameters"]),
    }
    tape = from_json(entry["tape"])
    _require(len(tape.outputs) == 1 and not tape.outputs[0].free, "a model's tape does not give one value.")
    for node in postorder(tape.outputs):
        if node.op == "input" and node.attr[0] in counts:
            _require(0 <= node.attr[1] < counts[node.attr[0]], "a model's tape reads an input that it does not have.")


def _check_uncertainty(errors: Document, layout: Layout) -> None:
    size = len(layout.start)
    is_each_free_value = np.array_equal(np.sort(errors["slots"]), np.flatnonzero(layout.is_free))
    _require(is_each_free_value, "the columns of the covariance are not the free parameters.")
    vectors = [errors["undetermined"], errors["dead"], *(errors.get("trade_off") or ())]
    _require(all(np.shape(vector) == (size,) for vector in vectors), "its flags do not match the parameters.")
    if (parts := errors["covariance"]) is None:
        return
    border, (width, blocks) = len(parts["border"]), parts["used"].shape
    expected = {"border": (border, border), "own": (width, width, blocks), "coupling": (width, border, blocks)}
    has_shapes = all(parts[name].shape == shape for name, shape in expected.items())
    _require(has_shapes and border + parts["used"].sum() == len(errors["slots"]), "its covariance has the wrong size.")


def check_saved(saved: Document, datasets: Sequence[Dataset], layout: Layout) -> None:
    points = int(real_points_of(datasets).sum())
    priors = np.count_nonzero(layout.is_free & np.isfinite(layout.prior_deviation))
    _require(
        points + priors == saved["points"], f"its datasets have {points} points, but {saved['points']} were fitted."
    )
    _require(saved["fitted"] is None or np.shape(saved["fitted"]) == (points,), "the fit is not as long as the data.")
    _require(np.shape(saved["chi2_per_dataset"]) == (len(datasets),), "it lacks a chi2 for each dataset.")
    _require(np.shape(saved["scale"]) == layout.start.shape, "its scales do not match the parameters.")
    for entry in saved["parameters"]:
        is_alike = np.shape(entry["value"]) == np.shape(entry["stderr"])
        _require(is_alike, f"the value and the error of {entry['name']!r} differ in shape.")
    modelled = np.sort(np.concatenate([entry["datasets"] for entry in saved["models"]]))
    _require(np.array_equal(modelled, np.arange(len(datasets))), "not every dataset has exactly one model.")
    for entry in saved["models"]:
        _check_model(entry, datasets, layout)
    for noise, model in zip(saved.get("noises") or (), saved["models"], strict=bool(saved.get("noises"))):
        _require(np.array_equal(noise["datasets"], model["datasets"]), "a noise is not that of its model's datasets.")
        _check_tape(noise, layout)
    are_whole = all(np.shape(column) == (points,) for column in saved.get("residuals") or ())
    _require(are_whole, "the residuals are not as long as the data.")
    _check_uncertainty(saved["uncertainty"], layout)
