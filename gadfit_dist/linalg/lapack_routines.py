"""SciPy's wrappers of LAPACK, without the rest of `scipy.linalg`, which takes longer to import than many a fit."""

from __future__ import annotations

import importlib
import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from types import ModuleType

import scipy

_PUBLIC_MODULE = "scipy.linalg.lapack"
_EXTENSION = "scipy.linalg._flapack"  # where that module takes its routines from


@cache
def lapack() -> ModuleType:
    """The public module serves if it is loaded already, or if this SciPy keeps its routines elsewhere."""
    spec = PathFinder.find_spec(_EXTENSION, [os.path.join(folder, "linalg") for folder in scipy.__path__])
    if "scipy.linalg" in sys.modules or spec is None or spec.loader is None:
        return importlib.import_module(_PUBLIC_MODULE)
    extension = module_from_spec(spec)
    spec.loader.exec_module(extension)
    sys.modules.pop(_EXTENSION, None)  # so that a later import of scipy.linalg goes as it always does
    return extension
