"""What stands in for Python's `len`, `range`, `float` and the like in the copy of a function (see `rebinding`)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized

import numpy as np

from ..sums.over_points import needs_whole_datasets
from . import points
from .branches import couples_points
from .broadcasting import as_points, has_value_per_point
from .dtypes import DType
from .grids import positions
from .numpy_equivalents import count_of_points, plain_bounds
from .rebinding import FOR_TRACERS
from .stand_ins import Value
from .tracer import Tracer, as_tracer, complex_from, holds_tracer


class _OverPoints:
    """What `range(len(x))`, `enumerate(x)` or `zip(x, y)` gives. `at_turn` is its item for a turn of the loop."""

    def __init__(self, at_turn: Callable[[int], object]) -> None:
        self.at_turn = at_turn

    def __iter__(self) -> Iterator[object]:
        return map(self.at_turn, points.turns())


def _over_points(items: object) -> _OverPoints | Tracer | None:
    """The same, if it runs over the points. A list that such a loop has filled stands for all of them."""
    if isinstance(items, list) and len(items) == len(points.TURNS) and points.has_looped() and holds_tracer(items):
        items = as_tracer(items)
    if isinstance(items, _OverPoints) or (isinstance(items, Tracer) and items.has_points_first):
        return items
    return None


@FOR_TRACERS.replaces("builtins", "len")
def _len(items: Sized) -> int | Tracer:
    per_point = _over_points(items)
    return per_point.shape[0] if isinstance(per_point, Tracer) else len(items)


@FOR_TRACERS.replaces("builtins", "range")
def _range(*bounds: object) -> Iterable[object]:
    if (count := count_of_points(bounds)) is not None:
        return _OverPoints(positions(count).at_turn)
    if any(isinstance(bound, Tracer) and needs_whole_datasets(bound.array.flat()) for bound in bounds):
        couples_points("a loop over some of the points")
    return range(*plain_bounds(bounds))


@FOR_TRACERS.replaces("builtins", "enumerate")
def _enumerate(iterable: Iterable[object], start: int = 0) -> Iterable[object]:
    if _over_points(iterable) is None:
        return enumerate(iterable, start)
    index = positions(Tracer(points.count()))
    return _zip(index + start if start else index, iterable)


def _beside_points(items: object) -> _OverPoints | Tracer:
    """A plain array that is zipped with x must have a value for each point."""
    if (per_point := _over_points(items)) is not None:
        return per_point
    tracer = as_tracer(items) if isinstance(items, np.ndarray | list | tuple | range | Tracer) else None
    if tracer is None or not tracer.ndim or not has_value_per_point(tracer.array, -tracer.ndim):
        couples_points("looping over x along with something of another length")
    return tracer.map_parts(lambda part: as_points(part, -part.ndim))


@FOR_TRACERS.replaces("builtins", "zip")
def _zip(*iterables: Iterable[object], strict: bool = False) -> Iterable[object]:
    if all(_over_points(items) is None for items in iterables):
        return zip(*iterables, strict=strict)
    columns = [_beside_points(items) for items in iterables]
    return _OverPoints(lambda turn: tuple(column.at_turn(turn) for column in columns))


@FOR_TRACERS.replaces("builtins", "map")
def _map(function: Callable[..., object], *iterables: Iterable[object]) -> Iterable[object]:
    if all(_over_points(items) is None for items in iterables):
        return map(function, *iterables)
    columns = [_beside_points(items) for items in iterables]
    return _OverPoints(lambda turn: function(*(column.at_turn(turn) for column in columns)))


def _is_number(value: object) -> bool:
    """In a function that is written for one point, x is one too."""
    if isinstance(value, Tracer):
        return value.ndim == 0 or (value.ndim == 1 and value.axis is not None)
    return isinstance(value, int | float)


def _are_real_numbers(values: Sequence[Value]) -> bool:
    """With at least one among them that is not known yet."""
    if not any(isinstance(value, Tracer) and value.known() is None for value in values):
        return False
    return all(map(_is_number, values)) and np.result_type(*[as_tracer(value).dtype for value in values]) == np.float64


def _extreme(is_better: np.ufunc, values: Sequence[Value]) -> object:
    """Without a branch, since the branches of a loop would multiply. Of equals the first wins, as in Python."""
    best = values[0]
    for value in values[1:]:
        best = np.where(is_better(value, best), value, best)
    return best


def _reduction(name: str, original: Callable[..., object], function: Callable[..., object]) -> None:
    def reduce(*args: object, **options: object) -> object:
        if original in (max, min) and len(args) > 1 and not options and _are_real_numbers(args):
            return _extreme(np.greater if original is max else np.less, args)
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


def _example(value: object) -> object:
    """For a tracer, a plain value of the type that it stands for."""
    if not isinstance(value, Tracer):
        return value
    return np.zeros(1, value.dtype) if value.ndim else value.dtype.type(0)


@FOR_TRACERS.replaces("builtins", "isinstance")
def _is_instance(value: object, kinds: type | tuple[type, ...]) -> bool:
    return isinstance(_example(value), kinds)


@FOR_TRACERS.replaces("builtins", "hasattr")
def _has_attribute(value: object, name: str) -> bool:
    return hasattr(_example(value), name)


class _NumberType(type):
    """Stands in for a type such as `float`. Only a call with a tracer is different."""

    original: type
    dtype: DType

    def __call__(cls, *args: object, **kwargs: object) -> object:
        if not any(isinstance(arg, Tracer) and arg.known() is None for arg in args):
            return cls.original(*args, **kwargs)
        if cls.original is complex and len(args) == 2:
            return complex_from(*args)
        return as_tracer(args[0]).astype(cls.dtype)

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


def _stand_in_for_type(module: str, original: type) -> None:
    attributes = {"original": original, "dtype": np.dtype(original)}
    FOR_TRACERS.add(module, original.__name__, _NumberType(original.__name__, (), attributes))


_stand_in_for_type("builtins", float)
_stand_in_for_type("builtins", int)
_stand_in_for_type("builtins", complex)
_stand_in_for_type("numpy", np.float64)
_stand_in_for_type("numpy", np.complex128)
