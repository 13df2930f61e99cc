"""All that a function can read, as a key: two functions with equal keys trace to the same graph.

Only what is known to depend on nothing else has a place in a key: the user's own functions, numbers, strings, short
arrays and containers, and the mathematical functions that the engines have rules for. A function that can reach
anything more, such as an object, a file, a clock or random numbers, has no key, and is traced for every fit.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Hashable, Sequence
from functools import lru_cache
from itertools import chain
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import numpy as np
from scipy import special

from .dispatch import COUPLING, FUNCTION_RULES
from .rebinding import FOR_TRACERS, is_library, names_in

_MOST_ITEMS = 64  # of a container
_MOST_BYTES = 2**15  # of an array; a key holds a copy
_MOST_INGREDIENTS = 2000  # beyond this, reading them takes as long as tracing
_MATHEMATICAL_PACKAGES = frozenset({"numpy", "scipy", "math", "cmath", "gadfit_dist"})
_MODULES_OF_PURE_FUNCTIONS = ("gadfit_dist.calculus.", "numpy.fft", "numpy.linalg", "scipy.signal.", "scipy.ndimage.")
_FUNCTION_TYPES = (FunctionType, type(np.sum))
_HARMLESS_BUILTINS = (abs, bool, dict, list, pow, reversed, round, tuple, ValueError)  # besides those with equivalents


class _Unknown(Exception):
    """The function can reach something that may change unseen."""


@lru_cache(maxsize=1024)
def _reaches_beyond_its_names(code: CodeType) -> bool:
    """By an import, or by an attribute such as `__globals__`."""
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2] or any(name.startswith("__") for name in code.co_names):
        return True
    return any(_reaches_beyond_its_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))


def _is_mathematical(value: object) -> bool:
    """Whether this is a library's function, and its result depends on its arguments alone."""
    if isinstance(value, np.ufunc):  # one from np.frompyfunc calls Python
        return any(vars(module).get(value.__name__) is value for module in (np, special))
    if id(value) in FOR_TRACERS.by_identity:
        return not hasattr(value, "rvs")  # a distribution draws random numbers
    if id(value) in map(id, chain(_HARMLESS_BUILTINS, FUNCTION_RULES, COUPLING)):
        return True
    if isinstance(value, _FUNCTION_TYPES) and (value.__module__ or "").startswith(_MODULES_OF_PURE_FUNCTIONS):
        return vars(sys.modules[value.__module__]).get(value.__name__) is value  # and is no closure, as gd.grad(f) is
    return False


class _Reader:
    def __init__(self) -> None:
        self.found: list[object] = []
        self._places: dict[int, int] = {}  # by identity: where in `found` each object that could change begins
        self._modules: list[ModuleType] = []
        self._names: dict[str, None] = {}  # the globals and attributes that any of the functions names

    def read(self, value: Any) -> None:
        kind = type(value)
        if len(self.found) > _MOST_INGREDIENTS:
            raise _Unknown
        if kind in (float, complex):
            self.found.append(repr(value))  # which tells 0.0 from -0.0
        elif kind in (int, bool, str, NoneType):
            self.found.append((kind, value))
        elif isinstance(value, np.number | np.bool_):
            self.found.append((kind, value.tobytes()))
        elif kind is tuple:
            self._read_items(kind, value)
        elif id(value) in self._places:
            self.found.append(("again", self._places[id(value)]))
        else:
            self._places[id(value)] = len(self.found)
            self._read_object(value)

    def _read_items(self, kind: type, items: Sequence[object]) -> None:
        if len(items) > _MOST_ITEMS:
            raise _Unknown
        self.found.append((kind, len(items)))
        for item in items:
            self.read(item)

    def _read_object(self, value: Any) -> None:
        kind = type(value)
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            self._read_function(value)
        elif kind is np.vectorize:
            self._read_items(kind, (value.pyfunc, value.otypes, value.signature, tuple(value.excluded)))
        elif kind is np.ndarray and not value.dtype.hasobject and value.nbytes <= _MOST_BYTES:
            self.found.append((value.dtype, value.shape, value.strides, value.tobytes()))
        elif kind is list:
            self._read_items(kind, value)
        elif kind is dict and len(value) <= _MOST_ITEMS:
            self._read_items(kind, tuple(value.items()))
        elif kind is ModuleType and value.__name__.partition(".")[0] in _MATHEMATICAL_PACKAGES:
            self.found.append((kind, value.__name__))
            self._modules.append(value)
        elif _is_mathematical(value):
            self.found.append(id(value))  # its module keeps it alive
        else:
            raise _Unknown

    def _read_function(self, function: FunctionType) -> None:
        code = function.__code__
        if _reaches_beyond_its_names(code) or vars(function):
            raise _Unknown
        try:
            closure = tuple([cell.cell_contents for cell in function.__closure__ or ()])
        except ValueError:  # a cell is not assigned yet
            raise _Unknown from None
        self.found.append(code)
        self.read((function.__defaults__, function.__kwdefaults__, closure))
        self._names.update(dict.fromkeys(names_in(code)))
        self._read_names(names_in(code), function.__globals__)
        not_global = [name for name in names_in(code) if name not in function.__globals__]
        self._read_names(not_global, getattr(function, "__builtins__"))  # noqa: B009  (unknown to mypy)

    def _read_names(self, names: Sequence[str], namespace: dict[str, object]) -> None:
        present = tuple([name for name in names if name in namespace])
        self.found.append(present)
        for name in present:
            self.read(namespace[name])

    def read_modules(self) -> None:
        """Any of the functions may be handed any of the modules, so each name is looked for in each of them."""
        names = list(self._names)
        for module in self._modules:  # which grows as submodules are met
            self._read_names(names, vars(module))
        if len(self._names) > len(names):  # someone has put a function of their own into a library
            raise _Unknown


def ingredients_of(*functions: object) -> Hashable | None:
    """None if they cannot all be told."""
    FOR_TRACERS.look_up_imported()
    reader = _Reader()
    try:
        reader.read(functions)
        reader.read_modules()
    except (_Unknown, RecursionError):
        return None
    return tuple(reader.found)
