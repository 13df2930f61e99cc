"""A copy of a user's function in which some names lead elsewhere.

`np.asarray`, `len` or SciPy's `quad` ask nothing of their arguments, so no tracer gets through them. But a function
reaches them by name. So we look at what it names (globals, closures, defaults, and so on through its helpers) and
run a copy in which those names lead to our equivalents. Nothing is patched: the original stays as it was.
"""

from __future__ import annotations

import builtins
import dis
import functools
import sys
import threading
from abc import ABCMeta
from collections.abc import Callable, Hashable
from types import CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

Value = TypeVar("Value")
Rebind = Callable[[Any], Any]
InstanceRule = Callable[[Any, Rebind], object]

_MARK = "__rebound__"  # in the globals of each copy
_LIBRARIES = frozenset({"numpy", "scipy", "gadfit_dist", *sys.stdlib_module_names}) - {"__main__"}
_LONGEST_SEARCHED_CONTAINER = 64  # a longer list holds data, not functions
_PLAIN_TYPES = frozenset({float, int, bool, complex, str, type(None)})
_CACHED_FUNCTION = type(functools.cache(len))
_ORIGINAL = "__original__"  # in each copy of a class
_NEEDED_TO_MAKE_A_CLASS = ("__module__", "__orig_bases__")
_MADE_WITH_A_CLASS = ("__dict__", "__weakref__", "_abc_impl")


class Equivalents:
    """What to use in place of some functions and objects of other libraries.

    They are named by module and attribute, and looked up only once the user has imported that module.
    """

    def __init__(self) -> None:
        self._waiting: dict[str, list[tuple[str, Any, bool]]] = {}
        self._lock = threading.Lock()
        self.by_identity: dict[int, tuple[object, object]] = {}  # the original is kept, so that its id stays its own
        self.by_type: dict[type, InstanceRule] = {}
        self.builtins: dict[str, object] = {}

    def add(self, module: str, name: str, replacement: object) -> None:
        """Use `replacement` for `module.name`. With plain arguments it must do what the original does."""
        self._waiting.setdefault(module, []).append((name, replacement, False))
        if module == "builtins":
            self.builtins[name] = replacement

    def add_for_instances(self, module: str, name: str, rule: InstanceRule) -> None:
        """Use `rule(instance, rebind)` for each instance of the class `module.name`."""
        self._waiting.setdefault(module, []).append((name, rule, True))

    def replaces(self, module: str, *names: str) -> Callable[[Value], Value]:
        """`add`, as a decorator."""

        def register(replacement: Value) -> Value:
            for name in names:
                self.add(module, name, replacement)
            return replacement

        return register

    def look_up_imported(self) -> None:
        with self._lock:
            for module in [module for module in self._waiting if module in sys.modules]:
                for name, replacement, is_for_instances in self._waiting.pop(module):
                    original = getattr(sys.modules[module], name, None)
                    if original is None:  # this version of the library has no such name
                        continue
                    if is_for_instances:
                        self.by_type[original] = replacement
                    else:
                        self.by_identity[id(original)] = original, replacement

    def equivalent_of(self, value: object, rebind: Rebind) -> object:
        """For a table whose rule goes beyond single names: what to use for any other object of a library."""
        return value

    def rebind(self, function: Value) -> Value:
        """The copy. It is made anew each time, so it sees the globals as they are now."""
        self.look_up_imported()
        return cast(Value, _Copier(self).rebind(function))


FOR_TRACERS = Equivalents()


def is_in_copy(frame: FrameType) -> bool:
    """Whether this frame runs a copy, in which `len`, `enumerate` and the like are ours."""
    return _MARK in frame.f_globals


def may_catch_errors() -> bool:
    """Whether any copy that is now running has a `try` or a `with`."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if is_in_copy(frame) and dis.opmap["PUSH_EXC_INFO"] in frame.f_code.co_code[::2]:  # without the operands
            return True
        frame = frame.f_back
    return False


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that some code names, with the functions defined in it."""
    names = dict.fromkeys(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names.update(dict.fromkeys(names_in(constant)))
    return tuple(names)


class _ModuleView:
    """A module, whose attributes are rebound as they are read."""

    def __init__(self, module: ModuleType, rebind: Rebind) -> None:
        self.__module = module
        self.__rebind = rebind

    def __getattr__(self, name: str) -> object:
        value = self.__rebind(getattr(self.__module, name))
        if is_library(self.__module.__name__) and (callable(value) or type(value) is _ModuleView):
            setattr(self, name, value)  # these do not change, and a loop reads them often
        return value


class _Copier:
    """Makes the copies for one call of `Equivalents.rebind`, each once, so that they may refer to each other."""

    def __init__(self, equivalents: Equivalents) -> None:
        self._equivalents = equivalents
        self._copies: dict[int, tuple[object, Any]] = {}
        self._builtins = {**vars(builtins), **equivalents.builtins, "__import__": self._import}

    def _remember(self, original: object, copy: Value) -> Value:
        self._copies[id(original)] = original, copy
        return copy

    def _import(self, *args: Any, **kwargs: Any) -> object:
        module = builtins.__import__(*args, **kwargs)
        self._equivalents.look_up_imported()
        return self.rebind(module)

    def rebind(self, value: Any) -> Any:
        kind = type(value)
        if kind in _PLAIN_TYPES:
            return value
        known = self._equivalents.by_identity.get(id(value)) or self._copies.get(id(value))
        if known:
            return known[1]
        if (equivalent := self._equivalents.equivalent_of(value, self.rebind)) is not value:
            return self._remember(value, equivalent)
        if type(value) is FunctionType:
            return self._function(value)
        if isinstance(value, ModuleType):
            return self._remember(value, _ModuleView(value, self.rebind))
        if type(value) is MethodType:
            return self._method(value)
        if type(value) is functools.partial:
            return functools.partial(self.rebind(value.func), *self.rebind(value.args), **self.rebind(value.keywords))
        if isinstance(value, type):
            return self._class(value)
        if kind is _CACHED_FUNCTION:
            return self._cached(value)
        if kind in (tuple, list, dict):
            return self._container(value)
        for base in kind.__mro__:
            if base in self._equivalents.by_type:
                return self._remember(value, self._equivalents.by_type[base](value, self.rebind))
        return self._instance(value)

    def _namespace(self, original: dict[str, Any]) -> dict[str, Any]:
        if id(original) in self._copies:
            return cast(dict[str, Any], self._copies[id(original)][1])
        return self._remember(original, {**original, "__builtins__": self._builtins, _MARK: True})

    def _function(self, function: FunctionType) -> FunctionType:
        if _MARK in function.__globals__ or is_library(function.__globals__.get("__name__")):
            return function
        namespace = self._namespace(function.__globals__)
        cells = function.__closure__ or ()
        closure = tuple([self._cell(cell) for cell in cells])
        if id(function) in self._copies:  # it closes over itself
            return cast(FunctionType, self._copies[id(function)][1])
        copy = self._remember(function, FunctionType(function.__code__, namespace, function.__name__, None, closure))
        copy.__defaults__ = self.rebind(function.__defaults__)
        copy.__kwdefaults__ = self.rebind(function.__kwdefaults__)
        copy.__dict__ = function.__dict__
        for name in names_in(function.__code__):
            if name in function.__globals__ and name != "__builtins__":
                namespace[name] = self.rebind(function.__globals__[name])
        return copy

    def _cell(self, cell: CellType) -> CellType:
        if id(cell) not in self._copies:
            copy = self._remember(cell, CellType())
            try:
                contents = cell.cell_contents
            except ValueError:  # not assigned yet
                return self._remember(cell, cell)
            copy.cell_contents = self.rebind(contents)
            if copy.cell_contents is contents:  # share the cell itself, so that `nonlocal` still reaches it
                self._remember(cell, cell)
        return cast(CellType, self._copies[id(cell)][1])

    def _method(self, method: MethodType) -> object:
        owner = self.rebind(method.__self__)
        if owner is not method.__self__ and not isinstance(owner, type(method.__self__)):
            return getattr(owner, method.__name__, method)  # an equivalent has methods of its own
        return MethodType(self.rebind(method.__func__), owner)

    def _container(self, container: Any) -> object:
        """The container itself, unless something in it is rebound."""
        if len(container) > _LONGEST_SEARCHED_CONTAINER:
            return container
        self._remember(container, container)
        is_mapping = isinstance(container, dict)
        old = list(container.values() if is_mapping else container)
        new = [self.rebind(item) for item in old]
        if all(a is b for a, b in zip(old, new, strict=True)):
            return container
        return self._remember(container, type(container)(zip(container, new, strict=True) if is_mapping else new))

    def _class(self, kind: type) -> type:
        """For a class of the user's own: one with copies of its methods and its bases, so that `super()` holds."""
        if not _can_be_copied(kind):
            return self._remember(kind, kind)
        bases = tuple(self.rebind(base) for base in kind.__bases__)
        if id(kind) in self._copies:  # a method of one of its bases names it
            return cast(type, self._copies[id(kind)][1])
        header = {name: vars(kind)[name] for name in _NEEDED_TO_MAKE_A_CLASS if name in vars(kind)}
        copy = self._remember(kind, _CopiedClass(kind.__name__, bases, {**header, _ORIGINAL: kind}))
        for name, attribute in list(vars(kind).items()):
            if name not in _MADE_WITH_A_CLASS:
                setattr(copy, name, self._class_attribute(attribute))
        return copy

    def _instance(self, instance: object) -> object:
        if not _can_be_copied(type(instance)):
            return instance
        kind = self.rebind(type(instance))
        if id(instance) in self._copies:  # one of its methods names it
            return self._copies[id(instance)][1]
        copy: object = self._remember(instance, object.__new__(kind))
        vars(copy).update({name: self.rebind(value) for name, value in vars(instance).items()})
        return copy

    def _class_attribute(self, attribute: Any) -> object:
        if isinstance(attribute, staticmethod | classmethod):
            return type(attribute)(self.rebind(attribute.__func__))
        if type(attribute) is property:
            return property(*self.rebind((attribute.fget, attribute.fset, attribute.fdel)))
        if type(attribute) is functools.cached_property:
            copy = functools.cached_property(self.rebind(attribute.func))
            copy.attrname = attribute.attrname
            return copy
        return self.rebind(attribute)

    def _cached(self, cached: Any) -> object:
        """A function under `lru_cache`. The cache serves plain arguments; traced ones go past it."""
        function = cached.__wrapped__
        if type(function) is not FunctionType or is_library(function.__module__):
            return cached
        if function.__name__ in names_in(function.__code__):  # without its cache, a recursion might never end
            return cached

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            if all(map(_is_plain_key, (*args, *kwargs.values()))):
                return self.rebind(cached(*args, **kwargs))
            return self.rebind(function)(*args, **kwargs)

        return self._remember(cached, call)


def _is_plain_key(value: object) -> bool:
    """Neither traced, nor a copied object, which may hold something that is."""
    if isinstance(value, tuple):
        return all(map(_is_plain_key, value))
    return isinstance(value, Hashable) and not isinstance(type(value), _CopiedClass) and not _is_ours(value)


def _is_ours(value: object) -> bool:
    return type(value).__module__.partition(".")[0] == "gadfit_dist"


class _CopiedClass(ABCMeta):
    """The type of a copy of a class. Objects of the original count as its own."""

    def __instancecheck__(cls, instance: object) -> bool:
        return cls in type(instance).__mro__ or isinstance(instance, vars(cls).get(_ORIGINAL, ()))


def _is_simple_class(kind: type) -> bool:
    """Whether it is the user's own, and a copy and its instances can be made without running any of its code."""
    module = sys.modules.get(kind.__module__)
    if is_library(kind.__module__) or "site-packages" in (getattr(module, "__file__", None) or ""):
        return False
    special = ("__new__", "__init_subclass__", "__del__", "__slots__")
    return type(kind) in (type, ABCMeta) and not any(name in vars(kind) for name in special)


def _can_be_copied(kind: type) -> bool:
    bases = [base for base in kind.__mro__ if base.__module__ not in ("abc", "typing") and base is not object]
    return bool(bases) and all(map(_is_simple_class, bases))
