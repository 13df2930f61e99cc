"""What stands in for Python's `len`, `range`, `float` and the like in the copy of a function (see `rebinding`)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..sums.over_points import needs_whole_datasets
from . import points
from .branches import couples_points
from .broadcasting import as_points, has_value_per_point
from .grids import positions
from .numpy_equivalents import as_plain_number
from .rebinding import FOR_TRACERS
from .shapes import is_count
from .tracer import Tracer, as_tracer, complex_from, holds_tracer


class _OverPoints:
    """What `range(len(x))`, `enumerate(x)` or `zip(x, y)` gives. `at_turn` is its item for a turn of the loop."""

    def __init__(self, at_turn: Callable[[int], object]) -> None:
        self.at_turn = at_turn

    def __iter__(self) -> Iterator[object]:
        return map(self.at_turn, points.turns())


def _is_over_points(items: object) -> bool:
    return isinstance(items, _OverPoints) or (isinstance(items, Tracer) and items.has_points_first)


def _as_array_if_looped(items: Any) -> Any:
    """A list that a loop over the points has filled stands for all of them."""
    if isinstance(items, list) and len(items) == len(points.TURNS) and points.has_looped() and holds_tracer(items):
        array = as_tracer(items)
        return array if array.has_points_first else items
    return items


@FOR_TRACERS.replaces("builtins", "len")
def _len(items: Any) -> Any:
    items = _as_array_if_looped(items)
    return items.shape[0] if isinstance(items, Tracer) and items.has_points_first else len(items)


@FOR_TRACERS.replaces("builtins", "range")
def _range(*bounds: Any) -> Iterable[object]:
    starts_at_zero = len(bounds) == 1 or (len(bounds) == 2 and type(bounds[0]) is int and bounds[0] == 0)
    if starts_at_zero and is_count(bounds[-1]):
        return _OverPoints(positions(bounds[-1]).at_turn)
    if any(isinstance(bound, Tracer) and needs_whole_datasets(bound.array.flat()) for bound in bounds):
        couples_points("a loop over some of the points")
    return range(*map(as_plain_number, bounds))  # type: ignore[arg-type]


@FOR_TRACERS.replaces("builtins", "enumerate")
def _enumerate(iterable: Any, start: int = 0) -> Iterable[object]:
    items = _as_array_if_looped(iterable)
    if not _is_over_points(items):
        return enumerate(iterable, start)
    index = positions(Tracer(points.count()))
    return _zip(index + start if start else index, items)


def _along_points(items: Any) -> Any:
    """A plain array that is zipped with x must have a value for each point."""
    if _is_over_points(items):
        return items
    tracer = as_tracer(items) if isinstance(items, np.ndarray | list | tuple | range | Tracer) else None
    if tracer is None or not tracer.ndim or not has_value_per_point(tracer.array, -tracer.ndim):
        couples_points("looping over x along with something of another length")
    return tracer.map_parts(lambda part: as_points(part, -part.ndim))


@FOR_TRACERS.replaces("builtins", "zip")
def _zip(*iterables: Any, strict: bool = False) -> Iterable[object]:
    columns = [_as_array_if_looped(items) for items in iterables]
    if not any(map(_is_over_points, columns)):
        return zip(*iterables, strict=strict)
    columns = [_along_points(items) for items in columns]
    return _OverPoints(lambda turn: tuple(column.at_turn(turn) for column in columns))


@FOR_TRACERS.replaces("builtins", "map")
def _map(function: Callable[..., object], *iterables: Any) -> Iterable[object]:
    if not any(map(_is_over_points, iterables)):
        return map(function, *iterables)
    return (function(*items) for items in _zip(*iterables))  # type: ignore[misc]


def _reduction(name: str, original: Callable[..., object], function: Callable[..., object]) -> None:
    def reduce(*args: object, **options: object) -> object:
        if len(args) == 1 and not options and isinstance(args[0], Tracer) and args[0].ndim:
            if args[0].ndim == 1 or original is sum:
                return function(args[0], axis=0)
        return original(*args, **options)

    FOR_TRACERS.add("builtins", name, reduce)


_reduction("sum", sum, np.sum)
_reduction("max", max, np.max)
_reduction("min", min, np.min)
_reduction("any", any, np.any)
_reduction("all", all, np.all)


class _NumberType(type):
    """Stands in for a type such as `float`. Only a call with a tracer is different."""

    original: type
    dtype: np.dtype[Any]

    def __call__(cls, *args: Any, **kwargs: Any) -> object:
        if not any(isinstance(arg, Tracer) and arg.known() is None for arg in args):
            return cls.original(*args, **kwargs)
        if cls.original is complex and len(args) == 2:
            return complex_from(*args)
        is_from_numpy = issubclass(cls.original, np.generic)
        value = args[0].item() if args[0].axis is None and not is_from_numpy else args[0]
        return value.astype(cls.dtype)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.original)

    def __subclasscheck__(cls, subclass: type) -> bool:
        return issubclass(subclass, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other == cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)

    def __getattr__(cls, name: str) -> object:
        return getattr(cls.original, name)


for _module, _type in [("builtins", kind) for kind in (float, int, complex)] + [
    ("numpy", kind) for kind in (np.float64, np.complex128)
]:
    FOR_TRACERS.add(
        _module, _type.__name__, _NumberType(_type.__name__, (), {"original": _type, "dtype": np.dtype(_type)})
    )
