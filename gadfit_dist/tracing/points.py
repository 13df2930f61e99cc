"""What a model may ask of its dataset as a whole, and loops over its points.

A loop over the points runs for two of them, the *first* and the *second*, each marked in the graph. A list of two
results stands for the array of all. In the end the model must be the same function of either point, and not depend
on the other; whatever is carried from one turn to the next fails that test.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ..ad import operations as op
from ..ad.evaluate import evaluate
from ..ad.graph import NAN, ONE, Node, apply, constant, placeholder, postorder, rebuild, rewrite, where
from ..sums import over_points
from .branches import Points, Scope, couples_points, outermost_scope, refuse

_MARKS = ("first_point", "second_point")
for _name in _MARKS:
    op.define(_name, lambda value: value, lambda marked, value: (ONE,))

TURNS = range(len(_MARKS))
TURN = placeholder("turn")  # 0 at the first point of a loop, and 1 at the second


def known_points() -> Points | None:
    scope = outermost_scope()
    return scope.points if scope else None


def _required_points() -> Points:
    return known_points() or refuse(
        "the number of points is asked for", "use np.zeros_like(x) or np.ones_like(x), or plain numbers"
    )


def position() -> Node:
    """Of the point in its dataset."""
    points = _required_points()
    row = over_points.position(points.rows[0])
    return row if points.repeats == 1 else op.floor(row / points.repeats)


def count() -> Node:
    """`len(x)`."""
    return over_points.largest(position()) + 1


def is_count(node: Node | None) -> bool:
    return node is not None and node.op == "add" and known_points() is not None and node is count()


def is_alone() -> bool:
    """Whether this run has taken a branch for a single point, as in `y if len(y) > 1 else y[0]`."""
    scope = outermost_scope()
    if scope is None or scope.points is None:
        return False
    total = count()
    for condition, outcome in scope.outcomes.items():
        if condition.op in ("lt", "le", "eq", "ne") and all(
            arg is total or arg.op == "const" for arg in condition.args
        ):
            (holds,) = evaluate([condition], {total: np.array([1, 2, np.inf])})
            if (holds == outcome).tolist() == [True, False, False]:
                return True
    return False


def is_of_x_alone(nodes: Sequence[Node]) -> bool:
    """Whether they depend on no parameter and on no variable of an integral or a loop."""
    points = known_points()
    if points is None or any(node.free for node in nodes):
        return False
    return not any(
        node.op in (*_MARKS, "custom") or (node.op == "input" and node not in points.rows) for node in postorder(nodes)
    )


def summed(node: Node) -> Node:
    at_each_point = where(op.less(position(), 0), 0, node)  # a constant too is counted once for each point
    return over_points.total(at_each_point) / _required_points().repeats


def at_position(node: Node, place: int) -> Node:
    """`x[place]`. It is NaN if the dataset is too short."""
    wanted = constant(place) if place >= 0 else count() + place
    is_there = op.equal(position(), wanted)
    return where(over_points.largest(is_there), over_points.largest(where(is_there, node, -float("inf"))), NAN)


def _in_turn(nodes: Sequence[Node], turn: int) -> list[Node]:
    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        return constant(turn) if node is TURN else rebuild(node, args)

    return rewrite(nodes, rule)


def turns() -> Iterator[int]:
    """Run a loop over the points."""
    scope = outermost_scope()
    if scope is None or scope.points is None:
        couples_points("looping over x")
    if scope.is_looping:
        couples_points("a loop over x inside another")
    scope.has_looped = scope.is_looping = True
    try:
        yield from TURNS
    finally:
        scope.is_looping = False


def at_turn(nodes: Sequence[Node], turn: int) -> list[Node]:
    """Values per point, as seen by one turn of a loop over the points."""
    return [apply(_MARKS[turn], node) for node in _in_turn(nodes, turn)]


def turn_of_index(node: Node | None) -> int | None:
    """The turn, if this is the `i` of `for i in range(len(x))`."""
    if node is None or node.op not in _MARKS or node.args[0] is not position():
        return None
    return _MARKS.index(node.op)


def has_looped() -> bool:
    """Whether a loop over the points has ended, and no other is under way."""
    scope = outermost_scope()
    return scope is not None and scope.has_looped and not scope.is_looping


@lru_cache(maxsize=64)  # a model that is traced again gives the same nodes
def _has_marks(nodes: tuple[Node, ...]) -> bool:
    return any(node.op in _MARKS for node in postorder(nodes))


def is_from_a_loop(nodes: Sequence[Node]) -> bool:
    """Whether these are results of a loop over the points that has ended."""
    return has_looped() and _has_marks(tuple(nodes))


@lru_cache(maxsize=64)  # half the time of tracing a small model again
def _without_loops(nodes: tuple[Node, ...]) -> list[Node]:
    def unmarked(turn: int) -> list[Node]:
        def rule(node: Node, args: tuple[Node, ...]) -> Node:
            return args[0] if node.op == _MARKS[turn] else rebuild(node, args)

        return rewrite(_in_turn(nodes, turn), rule)

    first, second = map(unmarked, TURNS)
    if first != second or _has_marks(tuple(first)):
        couples_points("a loop over x that carries something from one point to the next")
    return first


def has_assumptions(has_points: bool, scope: Scope) -> bool:
    """Whether `finished` has anything to do."""
    may_hide_points = scope.points is not None and not has_points
    return may_hide_points or scope.has_looped or scope.has_array_per_point or scope.if_points_remain is not None


def finished(nodes: Sequence[Node], has_points: bool, scope: Scope) -> list[Node]:
    """A model's result, once all that the trace has assumed about the points is confirmed."""
    if has_points and scope.if_points_remain:
        raise scope.if_points_remain
    if scope.has_looped:
        nodes = _without_loops(tuple(nodes))
    if scope.points and not has_points and over_points.needs_whole_datasets(nodes):
        couples_points("a reduction over x, in a function that returns one number,")
    if scope.points and scope.has_array_per_point:
        nodes = [node - over_points.expect(count(), scope.points.count) for node in nodes]
    return list(nodes)
