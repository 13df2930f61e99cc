"""Large global nonlinear least-squares fits of plain NumPy models, on a laptop or on a Dask cluster."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Each name is imported when it is first used, so that the command starts quickly.
_HOMES = {
    "tracing.custom_operation": "operation",
    "calculus.checking": "check_derivatives",
    "calculus.compiling": "compile",
    "calculus.densities": "logsumexp lognormal_logpdf normal_logpdf",
    "calculus.derivatives": "fvv grad hessian hvp jacobian jvp show_tape stop_gradient vjp",
    "calculus.integration": "integrate integrate2d",
    "calculus.iteration": "while_loop",
    "calculus.odes": "odeint",
    "calculus.roots": "find_root",
    "errors": "ClusterError EngineWarning FitWarning InputError IntegrationError ModelError OdeError",
    "execution.connect": "connect",
    "fitting.curve_fit": "curve_fit",
    "fitting.fitter": "Fitter fit",
    "fitting.least_squares": "least_squares",
    "fitting.minimize": "minimize",
    "io.datasets": "read read_many",
    "problem.dataset": "Dataset",
    "problem.dataset_table": "datasets",
    "problem.parameters": "Derived Local Param",
    "results.result": "FitResult load",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

if TYPE_CHECKING:
    from . import models as models
    from .calculus.checking import check_derivatives as check_derivatives
    from .calculus.compiling import compile as compile
    from .calculus.densities import lognormal_logpdf as lognormal_logpdf
    from .calculus.densities import logsumexp as logsumexp
    from .calculus.densities import normal_logpdf as normal_logpdf
    from .calculus.derivatives import fvv as fvv
    from .calculus.derivatives import grad as grad
    from .calculus.derivatives import hessian as hessian
    from .calculus.derivatives import hvp as hvp
    from .calculus.derivatives import jacobian as jacobian
    from .calculus.derivatives import jvp as jvp
    from .calculus.derivatives import show_tape as show_tape
    from .calculus.derivatives import stop_gradient as stop_gradient
    from .calculus.derivatives import vjp as vjp
    from .calculus.integration import integrate as integrate
    from .calculus.integration import integrate2d as integrate2d
    from .calculus.iteration import while_loop as while_loop
    from .calculus.odes import odeint as odeint
    from .calculus.roots import find_root as find_root
    from .errors import ClusterError as ClusterError
    from .errors import EngineWarning as EngineWarning
    from .errors import FitWarning as FitWarning
    from .errors import InputError as InputError
    from .errors import IntegrationError as IntegrationError
    from .errors import ModelError as ModelError
    from .errors import OdeError as OdeError
    from .execution.connect import connect as connect
    from .fitting.curve_fit import curve_fit as curve_fit
    from .fitting.fitter import Fitter as Fitter
    from .fitting.fitter import fit as fit
    from .fitting.least_squares import least_squares as least_squares
    from .fitting.minimize import minimize as minimize
    from .io.datasets import read as read
    from .io.datasets import read_many as read_many
    from .problem.dataset import Dataset as Dataset
    from .problem.dataset_table import datasets as datasets
    from .problem.parameters import Derived as Derived
    from .problem.parameters import Local as Local
    from .problem.parameters import Param as Param
    from .results.result import FitResult as FitResult
    from .results.result import load as load
    from .tracing.custom_operation import operation as operation
else:
    __all__ = sorted([*_MODULE_OF, "models"])

    def __getattr__(name: str) -> Any:
        if name == "models":
            return importlib.import_module(".models", __name__)
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
