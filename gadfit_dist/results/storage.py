"""Write a result. docs/formats.md describes the format; `loading.py` must read every version ever written."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..archive import FilePath, write_archive
from ..problem.dataset_table import examples_of
from .consistency import digest_of
from .curves import Curves
from .saved_datasets import pack_datasets
from .saved_derived import pack_derived
from .saved_models import pack_model
from .summary import Summary

VERSION = 2

PLAIN_FIELDS = """chi2 cost dof points status message iterations evaluations engine method linear_solver loss
    loss_scale absolute_sigma chi2_per_dataset undetermined at_bounds omitted peak_memory warnings notes
    timings""".split()  # noqa: SIM905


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


def _pack_noises(curves: Curves) -> list[dict[str, Any]] | None:
    """One for each model, with that model in it."""
    if not curves.has_noise:
        return None
    return curves.saved_noises or [pack_model(term) for term in curves.problem.noise_terms]


def save(result: Summary, path: FilePath) -> None:
    curves, uncertainty = result._curves, result._uncertainty
    examples = examples_of(result.datasets)
    is_lazy = any(dataset.is_lazy for dataset in examples)
    needs_residuals = curves.has_noise or any(dataset.sigma_x is not None for dataset in examples)
    covariance = None
    if result.linear_solver != "scalapack":  # else it is too large, and is computed again on request
        unit = uncertainty.unit
        covariance = {"border": unit.border, "own": unit.own, "coupling": unit.coupling, "used": unit.structure.is_used}
    content = {
        **{name: getattr(result, name) for name in PLAIN_FIELDS},
        "history": np.array(result.history),
        "starts": result.starts,
        "workers": {name: dataclasses.asdict(load) for name, load in result.workers.items()},
        "parameters": [_pack_parameter(result, name) for name in result.values],
        "datasets": pack_datasets(result.datasets),
        "models": curves.saved_models or [pack_model(term) for term in curves.problem.data_terms],
        "derived": pack_derived(curves.problem) if curves.saved_derived is None else curves.saved_derived,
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
    write_archive(path, "result", VERSION, {**content, "digest": digest_of(content)})
