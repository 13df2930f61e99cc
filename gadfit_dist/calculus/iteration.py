"""`gd.while_loop`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.graph import Node
from ..engines.through_tape import takes_duals
from ..equations import loop as loops
from ..errors import InputError
from ..tracing.branches import refuse
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, as_tracer

Number = Any  # a number or an array of them, plain or traced
State = Any  # a number, or a tuple of them


@takes_duals()
def while_loop(
    condition: Callable[[State], Number], body: Callable[[State], State], state: State, *, max_iter: int = 100_000
) -> State:
    """`while condition(state): state = body(state)`, for each point on its own, in a form that compiles.

    Parameters
    ----------
    condition : callable
        Takes the state, and says whether to go on.
    body : callable
        Takes the state, and returns the next one.
    state : number, or tuple of numbers
        The first state.
    max_iter : int
        Where the loop has not ended after so many turns, the result is NaN.

    Returns
    -------
    number, or tuple of numbers
        The last state.

    Examples
    --------
    >>> gd.while_loop(lambda x: x > 1, lambda x: x / 2, np.array([3.0, 40.0]))
    array([0.75 , 0.625])
    """
    is_tuple = isinstance(state, tuple | list)
    first = list(state) if is_tuple else [state]

    def step(*parts: Number) -> list[Number]:
        packed = parts if is_tuple else parts[0]
        following = list(body(packed)) if is_tuple else [body(packed)]
        if len(following) != len(first):
            raise InputError(
                f"The state of gd.while_loop has {len(first)} parts, but its body returns {len(following)}."
            )
        return [condition(packed), *following]

    if is_tracing():
        last = _traced(step, [as_tracer(part) for part in first], max_iter)
    else:
        with np.errstate(all="ignore"):
            last = loops.run_loop(step, first, max_iter)
    return tuple(last) if is_tuple else last[0]


def _traced(step: Callable[..., list[Number]], first: Sequence[Tracer], limit: int) -> list[Tracer]:
    variables, stepped = trace_body(lambda nodes: step(*map(Tracer, nodes)), len(first))
    axis = next((part.axis for part in (stepped, *first) if part.axis), None)
    if stepped.grid().size != 1 + len(first) or not all(isinstance(part.nodes, Node) for part in first):
        refuse("the state of gd.while_loop holds an array", "make it a tuple of numbers")
    condition, *following = stepped.grid().flat
    last = loops.loop(variables, [part.nodes for part in first], condition, following, int(limit))
    return [Tracer(node, axis) for node in last]
