"""Copies of functions in which some names lead elsewhere."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from math import sqrt

import pytest

from gadfit_dist.tracing.rebinding import Equivalents

TABLE = {"root": sqrt}


def helper(x):
    return math.sqrt(x)


def with_local_import(x):
    from math import sqrt as root

    return root(x)


def recursive():
    def descend(x, depth=2):
        return descend(x, depth - 1) if depth else sqrt(x)

    return descend


@dataclass(frozen=True)
class Shape:
    inner: object

    def __call__(self, x):
        return self.outer(x)

    def outer(self, x):
        return self.static(x) if self.inner(x) == sqrt(x) else None

    @staticmethod
    def static(x):
        return math.sqrt(x)


class Base:
    def __init__(self, x):
        self.roots = [sqrt(x)]


class Derived(Base):
    def __init__(self, x):
        super().__init__(x)
        self.x = x

    @property
    def inherited(self):
        return self.roots[0] if isinstance(self, Base) else None

    @functools.cached_property
    def own(self):
        return sqrt(self.x)


@functools.cache
def cached(shape):
    return sqrt(shape.inner)


WAYS = {
    "base class": lambda x: Derived(x).inherited,
    "cached property": lambda x: Derived(x).own,
    "cached function": lambda x: cached(Shape(x)),
    "module": lambda x: math.sqrt(x),
    "name": lambda x: sqrt(x),
    "itself": sqrt,
    "helper": lambda x: helper(x),
    "nested": lambda x: next(sqrt(each) for each in [x]),
    "closure": (lambda root: lambda x: root(x))(helper),
    "default": lambda x, root=sqrt: root(x),
    "keyword default": lambda x, *, root=sqrt: root(x),
    "table": lambda x: TABLE["root"](x),
    "partial": functools.partial(lambda root, x: root(x), helper),
    "import": with_local_import,
    "recursion": recursive(),
    "object": Shape(helper),
    "method": Shape(helper).outer,
}


@pytest.mark.parametrize("way", WAYS)
def test_the_copy_reaches_the_equivalent_and_the_original_does_not(way):
    equivalents = Equivalents()
    equivalents.add("math", "sqrt", lambda x: "ours")
    assert equivalents.rebind(WAYS[way])(4) == "ours"
    assert WAYS[way](4) == 2


def test_builtins_instances_and_modules_that_are_not_imported():
    equivalents = Equivalents()
    equivalents.add("builtins", "len", lambda items: -1)
    equivalents.add("a_module_that_nobody_imported", "name", None)
    equivalents.add_for_instances("fractions", "Fraction", lambda fraction, rebind: fraction.denominator)
    third = Fraction(1, 3)
    assert equivalents.rebind(lambda: (len("abc"), third))() == (-1, 3)


def test_state_that_is_not_rebound_stays_shared():
    calls, seen = 0, []

    def counted(x):
        nonlocal calls
        calls += 1
        seen.append(x)

    Equivalents().rebind(counted)(5)
    assert (calls, seen) == (1, [5])
