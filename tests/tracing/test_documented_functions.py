"""The manual's list of what compiles is that of the tables."""

import importlib
import re

import numpy as np
from scipy import special

from gadfit_dist.ad.operations import BY_UFUNC
from gadfit_dist.ad.special_functions import KNOWN_SLOPES
from gadfit_dist.tracing import composites, recording, special_equivalents  # noqa: F401
from gadfit_dist.tracing.dispatch import FUNCTION_RULES
from gadfit_dist.tracing.families import FAMILIES
from gadfit_dist.tracing.rebinding import FOR_TRACERS
from tests.support import ROOT


def with_stand_ins(module_name):
    module = importlib.import_module(module_name)
    FOR_TRACERS.look_up_imported()
    return {
        name
        for name, value in vars(module).items()
        if id(value) in FOR_TRACERS.by_identity or (isinstance(value, type) and value in FOR_TRACERS.by_type)
    }


def tables():
    with_rules = {*BY_UFUNC, *composites._FORMULAS}
    names = {
        module: {u.__name__ for u in with_rules if getattr(module, u.__name__, None) is u} for module in (np, special)
    }
    special_names = names[special] | KNOWN_SLOPES | set(special_equivalents._RECURRENCES) | {"zeta"}
    return {
        "numpy": names[np],
        "scipy.special": special_names | with_stand_ins("scipy.special"),
        "scipy.stats": set(FAMILIES),
        **{name: with_stand_ins(name) for name in ("scipy.integrate", "scipy.optimize", "scipy.interpolate", "math")},
    }


def test_the_list_in_the_manual():
    rows = dict(re.findall(r"^\| `([\w.]+)` \| (.*) \|$", (ROOT / "docs" / "models.md").read_text(), re.MULTILINE))
    for module, names in tables().items():
        assert set(rows[module].split(", ")) == names, f"The row of {module} must read: {', '.join(sorted(names))}"


def test_the_list_of_array_functions():
    text = (ROOT / "docs" / "models.md").read_text()
    for kind, module in (("arrays", np), ("`np.linalg`", np.linalg)):
        ruled = [function.__name__ for function in FUNCTION_RULES if vars(module).get(function.__name__) is function]
        row = f"| {kind} | {', '.join(sorted(ruled))} |"
        assert row in text, f"The row must read: {row}"
