"""How `gd.integrate` treats plain numbers in this thread: compiled, unless one of these contexts says otherwise."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import Enum, auto


class _Way(Enum):
    COMPILED = auto()
    NUMPY = auto()
    SKETCHED = auto()


class _State(threading.local):
    way = _Way.COMPILED


_state = _State()


@contextmanager
def _computed(way: _Way) -> Iterator[None]:
    before = _state.way
    _state.way = way
    try:
        yield
    finally:
        _state.way = before


def sketching() -> AbstractContextManager[None]:
    """Within this, integrals are only sketched: for calls of a model whose value does not matter."""
    return _computed(_Way.SKETCHED)


def numpy_quadrature() -> AbstractContextManager[None]:
    """Within this, the integrand itself is called on arrays of nodes. No kernel takes part, so it can check them."""
    return _computed(_Way.NUMPY)


def is_sketching() -> bool:
    return _state.way is _Way.SKETCHED


def uses_numpy_quadrature() -> bool:
    return _state.way is _Way.NUMPY
