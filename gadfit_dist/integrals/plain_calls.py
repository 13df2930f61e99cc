"""How `gd.integrate` treats plain numbers in this thread: compiled, unless one of these contexts says otherwise."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from ..errors import IntegrationError


class Budget:
    """The values of integrands that may still be computed."""

    def __init__(self, nodes: float) -> None:
        self._left = nodes

    def spend(self, nodes: int) -> None:
        self._left -= nodes
        if self._left < 0:
            raise IntegrationError("The NumPy quadrature needs more nodes than this check may spend.")


class Way(NamedTuple):
    is_sketched: bool = False
    uses_numpy: bool = False
    least_rtol: float = 0.0
    reads_graph: bool = False
    is_hasty: bool = False
    fixed_nodes: int = 0
    budget: Budget = Budget(math.inf)


class _State(threading.local):
    way = Way()


_state = _State()


@contextmanager
def _computed(way: Way) -> Iterator[None]:
    before = _state.way
    _state.way = way
    try:
        yield
    finally:
        _state.way = before


def sketching() -> AbstractContextManager[None]:
    """Within this, integrals are only sketched: for calls of a model whose value does not matter."""
    return _computed(Way(is_sketched=True))


def numpy_quadrature(
    rtol: float = 0.0,
    reads_graph: bool = False,
    is_hasty: bool = False,
    fixed_nodes: int = 0,
    most_nodes: float = math.inf,
) -> AbstractContextManager[None]:
    """Within this, the integrand itself is called on arrays of nodes. No kernel takes part, so it can check them.

    No integral is held to less than `rtol`. With `reads_graph`, the integrand is also traced, only to learn where to
    cut its range; if its graph does not tell that in closed form, `IntegrationError` is raised. So it is when all
    integrals together take more than `most_nodes`. A hasty one takes few panels, searches for nothing and returns
    whatever it has: that is evidence only if it agrees with the value that is checked. So is the rule with
    `fixed_nodes` nodes, which is then used wherever it applies.
    """
    return _computed(
        Way(
            uses_numpy=True,
            least_rtol=rtol,
            reads_graph=reads_graph,
            is_hasty=is_hasty,
            fixed_nodes=fixed_nodes,
            budget=Budget(most_nodes),
        )
    )


def current_way() -> Way:
    return _state.way


def is_sketching() -> bool:
    return _state.way.is_sketched
