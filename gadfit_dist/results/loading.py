"""Read a saved result, of any version."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..archive import FilePath, read_archive
from ..arrays import Floats
from ..engines.choice import DIFFERENCED
from ..errors import InputError, warn
from ..execution.protocol import WorkerLoad
from ..linalg.covariance import Covariance
from ..linalg.structure import Structure
from ..passes.chunk import Residuals
from ..passes.prepared_problem import PreparedProblem
from ..problem.dataset_table import names_of
from ..problem.layout import Layout
from ..problem.noise import Noises
from ..problem.parameters import Local, Param
from ..problem.values import all_values
from ..solvers.standard_errors import Errors
from ..solvers.state import Iteration
from .consistency import check_saved, digest_of
from .curves import Curves
from .freshness import first_changed
from .recipe import Recipe
from .saved_datasets import unpack_datasets
from .saved_derived import unpack_derived
from .saved_models import unpack_models, unpack_noises
from .storage import PLAIN_FIELDS, VERSION
from .uncertainty import TradeOff, Uncertainty, find_trade_off, local_errors

_SAME_IN_ANOTHER_RELEASE = 1e-3  # of the root of chi2; releases differ in their quadrature
_ADAPTIVE = {"interval", "square", "ode"}  # the operations that a later release may compute better
_MOST_CHECKED = 100  # datasets of one model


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


def _ran_scipys_solvers(saved: dict[str, Any], problem: PreparedProblem, values: Floats) -> bool:
    """Whether the fit did without the stand-ins that its model now has, and the difference shows."""
    if saved["engine"] != DIFFERENCED or not problem.has_stand_ins:
        return False
    in_memory = [number for number, dataset in enumerate(problem.datasets) if not dataset.is_lazy]
    return first_changed(problem, values, saved["chi2_per_dataset"], in_memory) is not None


def _fields(saved: dict[str, Any], model: Any, noise: Noises | None) -> dict[str, Any]:
    datasets, parameters, errors = (unpack_datasets(saved["datasets"]), saved["parameters"], saved["uncertainty"])
    declared = [entry for entry in parameters if entry["kind"] != "derived"]
    names = list(names_of(datasets))
    at_minimum = {entry["name"]: _spec(entry, "value") for entry in declared}
    layout = Layout(at_minimum, names)
    check_saved(saved, datasets, layout)
    values = all_values(layout.start, datasets, saved["loss"], saved["loss_scale"])
    recipe = Recipe.from_saved(saved["recipe"]) if "recipe" in saved else Recipe()

    @cache
    def problem() -> PreparedProblem:
        def fetch(read: Any) -> Any:
            try:
                return read()
            except (InputError, OSError):  # the data is gone; the tape can still predict
                return None

        models = model or unpack_models(saved, len(datasets))
        noises = noise or unpack_noises(saved, len(datasets))
        known = {**at_minimum, **unpack_derived(saved)}
        in_order = {entry["name"]: known[entry["name"]] for entry in parameters if entry["name"] in known}
        tables = recipe.options.get("tables") != "False"
        made = PreparedProblem(models, datasets, in_order, saved["loss"], fetch=fetch, tables=tables, noise=noises)
        if _ran_scipys_solvers(saved, made, values):
            made.drop_stand_ins()
        return made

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
        saved_derived=saved.get("derived", {}),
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
        **{name: saved[name] for name in PLAIN_FIELDS},
        "values": {entry["name"]: entry["value"] for entry in parameters},
        "stderr": {entry["name"]: entry["stderr"] for entry in parameters},
        "history": Iteration.from_table(saved["history"]),
        "starts": [tuple(outcome) for outcome in saved["starts"]],
        "workers": {name: WorkerLoad(**load) for name, load in saved["workers"].items()},
        "datasets": datasets,
        "_layout": _layout_at_start(declared, names),
        "_recipe": recipe,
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


def _check_tapes(saved: dict[str, Any], curves: Curves, path: FilePath) -> None:
    """A file of version 1 has no digest. But its tapes and values must still give its chi2."""
    if any(entry["tape"] is None for entry in saved["models"] + (saved.get("noises") or [])):
        return
    for entry in saved["models"]:
        some = entry["datasets"][:: 1 + len(entry["datasets"]) // _MOST_CHECKED].tolist()
        numbers = [number for number in some if not curves.datasets[number].is_lazy]
        try:
            changed = first_changed(curves.problem, curves.values, curves.chi2, numbers, _SAME_IN_ANOTHER_RELEASE)
        except ImportError:  # without the extra that its model needs, a result still has its numbers
            return
        if changed is None:
            continue
        complaint = f"the model and the values of {curves.datasets[changed].label(changed)} do not give its chi2."
        if _ADAPTIVE.isdisjoint(operation for operation, *_ in entry["tape"]["instructions"]):
            raise InputError(complaint)
        warn(f"In {path}, {complaint} The file was edited, or an integral or ODE of that fit was wrong. Fit again.")


def load_fields(path: FilePath, model: Any, noise: Noises | None) -> dict[str, Any]:
    saved = read_archive(path, "result", VERSION)
    try:
        digest = digest_of(saved)
        fields = _fields(saved, model, noise)  # first, since it can name what is wrong
        if "digest" not in saved and model is None:
            _check_tapes(saved, fields["_curves"], path)
        if saved.get("digest", digest) != digest:
            raise InputError("its content is not what was saved.")
        return fields
    except InputError as error:
        raise InputError(f"{path} is damaged, or has been edited: {error}") from error
    except (KeyError, TypeError, IndexError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error
