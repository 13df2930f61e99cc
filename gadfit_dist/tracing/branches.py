"""Python's `if` on a traced value: run the function once for each outcome, and merge the results."""

from __future__ import annotations

import dis
import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import NoReturn, TypeVar

from numpy.typing import ArrayLike

from ..ad.graph import Node, substitute, variable

Result = TypeVar("Result")

_MOST_PATHS = 256  # each is a run of the function, and all of them are computed at every point
_DEEPEST_PATH = 48  # more conditions than this on one path are nearly always a `while` that never ends on tracers
_QUICKLY_COMPILED = 12_000  # operations; with their derivatives these take about two seconds
_FEW_POINTS = 20_000  # beyond this, interpreting a fit takes as long as compiling it
_NODES_PER_PARAMETER = 30  # enough for a peak or a basis function
_LIBRARIES = ("gadfit_dist.tracing", "gadfit_dist.calculus", "numpy", "scipy")


class Untraceable(TypeError):
    """The function does something that a tape cannot hold."""

    def __init__(self, reason: str, remedy: str = "", place: str = "") -> None:
        super().__init__(reason)
        self.reason, self.remedy, self.place = reason, remedy, place

    def without_traceback(self) -> Untraceable:
        """A copy that can be kept. The traceback holds the frames of the trace, and cannot be pickled."""
        return type(self)(self.reason, self.remedy, self.place)


class TooManyBranches(Untraceable):
    """The function can be traced for given values, but not for all values at once."""


class ScipysError(ValueError):
    """What SciPy raises for these values too. The model may catch it, and else it rejects the step."""


class NeedsUnrolling(Untraceable):
    """What the function does to a long axis cannot be done to a loop. It is traced again, element by element."""


class NeedsTracedConstants(Untraceable):
    """A plain array is indexed by a traced value, or is to hold one. The function is traced again, with tracers for
    the arrays that it names and makes."""


def _in_library(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__", "")
    return any(name == library or name.startswith(library + ".") for library in _LIBRARIES)


def refusal(reason: str, remedy: str = "", kind: type[Untraceable] = Untraceable) -> Untraceable:
    """The error, with the user's line that is being run."""
    frame: FrameType = sys._getframe(1)
    while frame.f_back and _in_library(frame):
        frame = frame.f_back
    is_ours = frame.f_globals.get("__name__", "").startswith("gadfit_dist.")  # then no one line is to blame
    return kind(reason, remedy, "" if is_ours else f"{frame.f_code.co_filename}:{frame.f_lineno}")


def refuse(reason: str, remedy: str = "", kind: type[Untraceable] = Untraceable) -> NoReturn:
    """Stop tracing. The refusal is also remembered, in case the traced function swallows it."""
    error = refusal(reason, remedy, kind)
    if _local.scopes and _local.scopes[0].refusal is None:
        _local.scopes[0].refusal = error
    raise error


POINT_BY_POINT = "compute each point from its own x alone; pass anything else as a further row of x or a fixed gd.Local"


def couples_points(what: str) -> NoReturn:
    refuse(f"{what} couples the points of a dataset", POINT_BY_POINT)


def size_limit(parameters: int, points: int = 0) -> float:
    """The most operations that are worth compiling. The interpreted engine's time grows with both arguments."""
    return _QUICKLY_COMPILED * max(1, points / _FEW_POINTS) + _NODES_PER_PARAMETER * parameters


@dataclass(frozen=True)
class Points:
    """What a fit tells its trace of the datasets. With it, `len(x)`, `x.max()` and loops over x can be traced."""

    rows: Sequence[Node]  # the placeholders of x
    count: int | None = None  # the length of each dataset, if all have the same
    repeats: int = 1  # each point of complex data comes twice, once for each part


class Scope:
    """One function being traced: a model, an integrand, the body of a loop.

    All but `names`, `outcomes` and `forced` concern the whole trace, and are read from its outermost scope.
    """

    def __init__(self, variables: Sequence[Node] = (), points: Points | None = None) -> None:
        self.names = {node.attr for node in variables}
        self.outcomes: dict[Node, bool] = {}  # of this run, in the order asked
        self.forced: Sequence[bool] = ()
        self.points = points
        self.rolls = True  # whether long axes become loops
        self.most_nodes = math.inf if points is None else size_limit(0)  # a larger graph is refused
        self.traces_constants = False  # see NeedsTracedConstants
        # Where set, plain arrays are inputs that hold one value per point, not arrays of constants.
        self.array_inputs: dict[int, tuple[Node, ArrayLike]] | None = None
        self.is_input: Callable[[ArrayLike], bool] = lambda array: True
        self.start_again()

    def start_again(self) -> None:
        self.refusal: Untraceable | None = None
        self.can_raise = False
        self.reference_accuracy = 0.0  # of the user's own function, where a stand-in has replaced a solver of SciPy's
        self.has_reduced = False  # over an array input
        self.has_array_per_point = False  # a plain array was taken to go with the points of x
        self.has_looped = False  # over the points
        self.is_looping = False
        self.may_be_real = False  # np.emath has made something complex that NumPy might leave real
        self.if_points_remain: Untraceable | None = None  # raised if the function returns an array of points
        self.nodes_made = 0  # in this run, by operations on arrays
        self.nodes_rewritten = 0  # in this run, to slice or move long axes

    def arrays(self) -> dict[Node, ArrayLike]:
        return dict((self.array_inputs or {}).values())

    def choose(self, condition: Node) -> bool:
        depth = len(self.outcomes)
        if depth >= _DEEPEST_PATH:
            self.give_up()
        return self.forced[depth] if depth < len(self.forced) else True

    def give_up(self) -> NoReturn:
        refuse(
            "a loop whose length depends on values, or too many branches",
            "write it with gd.while_loop or np.where",
            TooManyBranches,
        )

    @contextmanager
    def entered(self) -> Iterator[None]:
        _local.scopes.append(self)
        try:
            yield
        except Exception as error:
            if self.refusal is None or self.refusal is error:
                raise
        finally:
            _local.scopes.pop()
        if self.refusal is not None:
            raise self.refusal


class Alias(Scope):
    """A function traced on variables that stand for known expressions. Conditions are asked of those instead."""

    def __init__(self, meaning: dict[Node, Node]) -> None:
        super().__init__(list(meaning))
        self._meaning = dict(meaning)

    def choose(self, condition: Node) -> bool:
        return decide(substitute([condition], self._meaning, memo=self._meaning)[0])


class _Local(threading.local):
    def __init__(self) -> None:
        self.scopes: list[Scope] = []
        self.depth = 0  # of the binders around the first scope


_local = _Local()


def outermost_scope() -> Scope | None:
    """The trace under way in this thread, if any."""
    return _local.scopes[0] if _local.scopes else None


def bound_around() -> set[tuple[int, int]]:
    """The names of the variables of the integrals, ODEs and loops that are being traced."""
    return {name for scope in _local.scopes if not isinstance(scope, Alias) for name in scope.names}


def new_variables(count: int) -> list[Node]:
    """The variables for a scope about to be entered."""
    return [variable(_local.depth + len(_local.scopes), index) for index in range(count)]


@contextmanager
def isolated(depth: int) -> Iterator[None]:
    """Trace apart from any trace under way, on nodes that lie within this many binders."""
    before = _local.scopes, _local.depth
    _local.scopes = []
    _local.depth = depth
    try:
        yield
    finally:
        _local.scopes, _local.depth = before


def decide(condition: Node) -> bool:
    """The outcome of a condition on this run. It belongs to the innermost scope whose variables it uses."""
    if condition.op == "const":
        return bool(condition.attr)
    if not _local.scopes:
        refuse("a traced value was kept and used after its trace had ended")
    owners = [scope for scope in _local.scopes if not scope.names.isdisjoint(condition.free)]
    scope = owners[-1] if owners else _local.scopes[0]
    if condition not in scope.outcomes:
        scope.outcomes[condition] = scope.choose(condition)
    return scope.outcomes[condition]


def is_deliberate(error: Exception) -> bool:
    """Whether the user's own `raise` or `assert` made this error, and not a tracer's falling short of an array."""
    if isinstance(error, ScipysError):
        return True
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    return (
        last is not None
        and isinstance(error, ValueError | ArithmeticError | AssertionError | RuntimeError)
        and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
        and not _in_library(last.tb_frame)
    )


def explore(
    run: Callable[[], Result], merge: Callable[[Node, Result, Result], Result], failed: Result, scope: Scope
) -> Result:
    """What `run` returns over all outcomes of the conditions that it asks, as `merge(condition, if true, if false)`.

    A path on which the function raises an error of its own gives `failed`, which is NaN, and marks the trace with
    `can_raise`: whoever meets that NaN should call the function itself, so that the error is raised.
    """
    paths = 0

    def follow(forced: list[bool]) -> Result:
        nonlocal paths
        paths += 1
        if paths > _MOST_PATHS:
            scope.give_up()
        scope.forced = forced
        scope.outcomes = {}
        scope.nodes_made = scope.nodes_rewritten = 0
        try:
            result = run()
        except Exception as error:
            if not (scope.outcomes and is_deliberate(error)):
                raise
            result = failed
            _local.scopes[0].can_raise = True
        conditions = list(scope.outcomes)
        outcomes = list(scope.outcomes.values())
        for depth in reversed(range(len(forced), len(conditions))):
            result = merge(conditions[depth], result, follow([*outcomes[:depth], False]))
        return result

    with scope.entered():
        return follow([])
