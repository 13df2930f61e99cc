"""Whether a tape can be trusted, and what to tell the user when it cannot."""

from __future__ import annotations

import linecache
import traceback
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ad.graph import Node, bodies, bound_variables, postorder
from ..arrays import EPSILON, Floats
from ..integrals.breaks import hidden_jumps
from ..integrals.integral import DOMAINS, quadrature_of
from ..tracing.branches import Untraceable


def function_name(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def agree(a: Floats, b: Floats, tolerance: float, slack: Any = 0) -> bool:
    size = np.max(np.abs(b), where=np.isfinite(b), initial=0.0)
    with np.errstate(all="ignore"):
        is_near = abs(a - b) <= tolerance * (abs(b) + 1e-3 * size + 100 * slack)
    return bool(((a == b) | (is_near & np.isfinite(b)) | (np.isnan(a) & np.isnan(b))).all())


def accuracy_of(outputs: Sequence[Node]) -> tuple[float, float]:
    """The relative accuracy of the values, and that below which columns of the Jacobian count as dependent."""
    nodes = postorder(outputs)
    tolerances = [max(quadrature_of(node).rtol, 1e-14) for node in nodes if node.op in DOMAINS]
    tolerances += [100 * node.attr.options[0] for node in nodes if node.op == "ode"]  # its errors add up over the steps
    accuracy = max(tolerances, default=4 * EPSILON)
    return accuracy, min(max(accuracy, 1e-11), 1e-6)


def has_hidden_jumps(outputs: Sequence[Node]) -> bool:
    """Whether an integrand has a step that derivatives do not see. It matters if that step moves."""
    binders = [node for node in postorder(outputs) if node.op in DOMAINS]
    return any(hidden_jumps(body, bound_variables(binder)) for binder in binders for body in bodies(binder))


def describe_setback(function: Any, error: Exception, engine: str) -> str:
    """Why a function is not compiled, with the line that caused it and the way back."""
    if isinstance(error, Untraceable):
        reason, remedy, place = error.reason, error.remedy, error.place
    else:
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if "site-packages" not in f.filename and "gadfit_dist" not in f.filename] or frames
        reason, remedy = f"tracing it fails with {type(error).__name__}: {error}", ""
        place = f"{own[-1].filename}:{own[-1].lineno}"
    if not place and (code := getattr(function, "__code__", None)):
        place = f"{code.co_filename}:{code.co_firstlineno}"
    file, _, number = place.rpartition(":")
    line = linecache.getline(file, int(number)).strip() if place else ""
    where = f" At {place}{': ' + line if line else ''}" if place else ""
    remedy = remedy or "use only NumPy and scipy.special functions of x and the parameters"
    return (
        f"{function_name(function)} runs on the slower {engine} engine, because {reason}.{where}\nTo compile it, "
        f"{remedy}."
    )
