"""Saved results. docs/formats.md describes the format; every version ever written must stay readable."""

from __future__ import annotations

import dataclasses
import inspect
from functools import cache
from typing import Any

import numpy as np

from ..ad import serial
from ..ad.evaluate import evaluate
from ..ad.graph import rebuild, rewrite
from ..ad.tape import Tape
from ..archive import FilePath, read_archive, write_archive
from ..engines.base import input_nodes
from ..engines.compiled import CompiledEngine
from ..engines.model import Signature
from ..engines.numeric import run_compiled
from ..errors import InputError
from ..execution.protocol import WorkerLoad
from ..integrals.evaluation import SKETCH
from ..integrals.plain_calls import is_sketching
from ..linalg.covariance import Covariance
from ..linalg.structure import Structure
from ..passes.chunk import Residuals
from ..passes.problem import Problem, Term
from ..problem.dataset import Dataset, RuleColumn
from ..problem.layout import Layout
from ..problem.noise import Noises, SavedNoise
from ..problem.origin import Origin
from ..problem.parameters import Local, Param
from ..problem.sources import AbsentColumn, HdfColumn, NpyColumn, ParquetColumn, RowNumbers, Source
from ..problem.values import all_values
from ..solvers.standard_errors import Errors
from ..solvers.state import Iteration
from ..tracing.tracer import Tracer, as_tracer
from .consistency import check_saved
from .curves import Curves
from .recipe import Recipe
from .summary import Summary
from .uncertainty import TradeOff, Uncertainty, find_trade_off, local_errors

VERSION = 2

_PLAIN_FIELDS = """chi2 cost dof points status message iterations evaluations engine method linear_solver loss
    loss_scale absolute_sigma chi2_per_dataset undetermined at_bounds omitted peak_memory warnings notes
    timings""".split()  # noqa: SIM905
_FILE_COLUMNS: dict[str, Any] = {"npy": NpyColumn, "parquet": ParquetColumn, "hdf5": HdfColumn, "rows": RowNumbers}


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


def _pack_column(column: Any) -> Any:
    if isinstance(column, RuleColumn):
        return column.rule
    for kind, cls in _FILE_COLUMNS.items():
        if isinstance(column, cls):
            return {"source": kind, **dataclasses.asdict(column)}
    return {"source": "absent", "length": len(column)} if isinstance(column, Source) else column


def _pack_datasets(datasets: Any) -> dict[str, Any]:
    """Arrays go end to end into one, since ten thousand members would be slow; a span stands for each."""
    pool, size = [np.empty(0)], 0

    def pack(column: Any) -> Any:
        nonlocal size
        if not isinstance(column, np.ndarray):
            return _pack_column(column)
        pool.append(np.ascontiguousarray(column).ravel().view(np.float64))
        size += len(pool[-1])
        return {"start": size - len(pool[-1]), "shape": column.shape, "complex": column.dtype.kind == "c"}

    entries = [
        {
            "name": d.name,
            "x": [pack(row) for row in d.x] if isinstance(d.x, list) else pack(d.x),
            "y": pack(d.y),
            "sigma": pack(d.sigma),
            "origin": d.origin and vars(d.origin),
            "sigma_x": pack(d.sigma_x),
        }
        for d in datasets
    ]
    return {"entries": entries, "numbers": np.concatenate(pool)}


def _unpack_datasets(saved: dict[str, Any]) -> list[Dataset]:
    def unpack(column: Any) -> Any:
        if not isinstance(column, dict):
            return [unpack(row) for row in column] if isinstance(column, list) else column
        if "source" in column:
            kind = column.pop("source")
            return AbsentColumn(**column) if kind == "absent" else _FILE_COLUMNS[kind](**column)
        words = saved["numbers"][column["start"] :][: int(np.prod(column["shape"])) << column["complex"]]
        return (words.view(np.complex128) if column["complex"] else words).reshape(column["shape"])

    datasets = []
    for entry in saved["entries"]:
        x, y, sigma = (unpack(entry[role]) for role in ("x", "y", "sigma"))
        dataset = Dataset(x, y, sigma, entry["name"], unpack(entry.get("sigma_x")))
        if entry.get("origin"):  # version 1 has none
            dataset.origin = Origin.from_saved(entry["origin"], len(dataset.x_rows))
        datasets.append(dataset)
    return datasets


def _pack_parameter(result: Summary, name: str) -> dict[str, Any]:
    layout = result._layout
    entry = {"name": name, "value": result.values[name], "stderr": result.stderr[name]}
    if name not in layout.slots:
        return {**entry, "kind": "derived", "local": name in result._derived_locals}
    slots = layout.slots[name]
    vectors = {
        "start": layout.start,
        "min": layout.lower,
        "max": layout.upper,
        "fixed": ~layout.is_free,
        "phase": layout.phase,
    }
    prior = [slots.pick(layout.prior_mean), slots.pick(layout.prior_deviation)] if name in layout.with_priors else None
    kind = "shared" if slots.group_of is None else "local"
    return {
        **entry,
        "kind": kind,
        "groups": slots.group_of,
        "prior": prior,
        "lacks_start": bool(layout.lacks_start[slots.span].any()),
        **{key: slots.pick(v) for key, v in vectors.items()},
    }


def _spec(entry: dict[str, Any], value: str) -> Param | Local:
    common = {key: entry[key] for key in ("min", "max", "fixed", "prior", "phase")}
    return (
        Param(entry[value], **common)
        if entry["kind"] == "shared"
        else Local(entry[value], groups=entry["groups"].tolist(), **common)
    )


def _layout_at_start(declared: list[dict[str, Any]], dataset_names: list[str | None]) -> Layout:
    layout = Layout({entry["name"]: _spec(entry, "start") for entry in declared}, dataset_names)
    for entry in declared:
        layout.lacks_start[layout.slots[entry["name"]].span] = entry.get("lacks_start", False)
    return layout


def _pack_model(term: Term) -> dict[str, Any]:
    engine = term.choice.engine
    is_saved = isinstance(engine, CompiledEngine) and serial.is_portable(engine.tape)
    tape = serial.to_json(engine.tape) if is_saved and isinstance(engine, CompiledEngine) else None
    return {"datasets": term.numbers, "tape": tape, **dataclasses.asdict(term.model.signature)}


def _pack_noises(curves: Curves) -> list[dict[str, Any]] | None:
    """One for each model, with that model in it."""
    if not curves.has_noise:
        return None
    return curves.saved_noises or [_pack_model(term) for term in curves.problem.noise_terms]


def save(result: Summary, path: FilePath) -> None:
    curves, uncertainty = result._curves, result._uncertainty
    is_lazy = any(dataset.is_lazy for dataset in result.datasets)
    needs_residuals = curves.has_noise or any(dataset.sigma_x is not None for dataset in result.datasets)
    covariance = None
    if result.linear_solver != "scalapack":  # else it is too large, and is computed again on request
        unit = uncertainty.unit
        covariance = {"border": unit.border, "own": unit.own, "coupling": unit.coupling, "used": unit.structure.is_used}
    content = {
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        "history": np.array(result.history),
        "starts": result.starts,
        "workers": {name: dataclasses.asdict(load) for name, load in result.workers.items()},
        "parameters": [_pack_parameter(result, name) for name in result.values],
        "datasets": _pack_datasets(result.datasets),
        "models": curves.saved_models or [_pack_model(term) for term in curves.problem.data_terms],
        "fitted": curves.stored if is_lazy else curves.all_fitted(),
        "noises": _pack_noises(curves),
        "residuals": curves.stored_residuals if is_lazy or not needs_residuals else curves.all_residuals(),
        "scale": result._scale,
        "recipe": vars(result.recipe),
        "uncertainty": {
            "slots": uncertainty.slots,
            "covariance": covariance,
            "variance": uncertainty.variance,
            "undetermined": uncertainty.undetermined,
            "dead": uncertainty.dead,
            "condition": uncertainty.condition,
            "trade_off": uncertainty.known_trade_off(),
        },
    }
    write_archive(path, "result", VERSION, content)


def _tape_model(entry: dict[str, Any]) -> TapeModel:
    shapes = tuple((name, tuple(shape)) for name, shape in entry["parameters"])
    return TapeModel(serial.from_json(entry["tape"]), Signature(entry["variables"], entry["is_complex"], shapes))


def _models(saved: dict[str, Any], count: int) -> list[Any]:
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


def _noises(saved: dict[str, Any], count: int) -> list[SavedNoise] | None:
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


def _fields(saved: dict[str, Any], model: Any, noise: Noises | None) -> dict[str, Any]:
    datasets, parameters, errors = (_unpack_datasets(saved["datasets"]), saved["parameters"], saved["uncertainty"])
    declared = [entry for entry in parameters if entry["kind"] != "derived"]
    names = [dataset.name for dataset in datasets]
    at_minimum = {entry["name"]: _spec(entry, "value") for entry in declared}
    layout = Layout(at_minimum, names)
    check_saved(saved, datasets, layout)
    values = all_values(layout.start, datasets, saved["loss"], saved["loss_scale"])

    @cache
    def problem() -> Problem:
        def fetch(read: Any) -> Any:
            try:
                return read()
            except (InputError, OSError):  # the data is gone; the tape can still predict
                return None

        models = model or _models(saved, len(datasets))
        noises = noise or _noises(saved, len(datasets))
        return Problem(models, datasets, at_minimum, saved["loss"], fetch=fetch, noise=noises)

    curves = Curves(
        datasets=datasets,
        values=values,
        chi2=saved["chi2_per_dataset"],
        make_problem=problem,
        stored=saved["fitted"],
        saved_models=saved["models"],
        is_model_given=model is not None or noise is not None,
        has_noise=bool(saved.get("noises")),
        stored_residuals=Residuals(*saved["residuals"]) if saved.get("residuals") else None,
        saved_noises=saved.get("noises"),
    )

    @cache
    def computed_anew() -> Errors:
        is_dense = len(errors["slots"]) > 0 and bool((np.diff(errors["slots"]) > 0).all())
        problem().arrange(dense=is_dense)
        return local_errors(curves.checked_problem(), values)

    def covariance() -> Covariance:
        parts = errors["covariance"]
        if parts is None:
            return computed_anew().factor.covariance()
        structure = Structure(len(parts["border"]), parts["used"])
        return Covariance(structure, parts["border"], parts["own"], parts["coupling"])

    def trade_off() -> TradeOff | None:
        """Version 1 did not store it."""
        if "trade_off" in errors:
            return None if errors["trade_off"] is None else TradeOff(*errors["trade_off"])
        is_any_traded = (errors["undetermined"] & ~errors["dead"]).any()
        return find_trade_off(problem(), computed_anew()) if is_any_traded else None

    return {
        **{name: saved[name] for name in _PLAIN_FIELDS},
        "values": {entry["name"]: entry["value"] for entry in parameters},
        "stderr": {entry["name"]: entry["stderr"] for entry in parameters},
        "history": Iteration.from_table(saved["history"]),
        "starts": [tuple(outcome) for outcome in saved["starts"]],
        "workers": {name: WorkerLoad(**load) for name, load in saved["workers"].items()},
        "datasets": datasets,
        "_layout": _layout_at_start(declared, names),
        "_recipe": Recipe.from_saved(saved["recipe"]) if "recipe" in saved else Recipe(),
        "_uncertainty": Uncertainty(
            errors["slots"],
            covariance,
            errors["variance"],
            errors["undetermined"],
            errors["dead"],
            errors["condition"],
            trade_off,
        ),
        "_curves": curves,
        "_scale": saved["scale"],
        "_derived_locals": [entry["name"] for entry in parameters if entry.get("local")],
    }


def load_fields(path: FilePath, model: Any, noise: Noises | None) -> dict[str, Any]:
    saved = read_archive(path, "result", VERSION)
    try:
        return _fields(saved, model, noise)
    except InputError as error:
        raise InputError(f"{path} is damaged, or has been edited: {error}") from error
    except (KeyError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error
