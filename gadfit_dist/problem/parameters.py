"""How users declare parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Param:
    """A parameter shared by all datasets. `value` may be an array, and the other arguments broadcast against it.

    `prior` is the (mean, standard deviation) of a Gaussian prior. A parameter of `phase` 2 is held at its start
    until those of phase 1 have been fitted, and so on. One that enters the model linearly needs no `value`.
    """

    value: Any = None
    min: Any = -math.inf
    max: Any = math.inf
    fixed: Any = False
    prior: tuple[Any, Any] | None = None
    phase: Any = 1


@dataclass(frozen=True, eq=False)
class Local:
    """A parameter with its own value for each dataset, or for each distinct label in `groups`.

    Each argument is one value, or one per dataset; with groups, also one per group, in order of first appearance.
    A `value` of shape (datasets, k) gives each dataset an array. One that enters the model linearly needs none.
    """

    value: Any = None
    min: Any = -math.inf
    max: Any = math.inf
    fixed: Any = False
    groups: Sequence[Hashable] | None = None
    prior: tuple[Any, Any] | None = None
    phase: Any = 1


@dataclass(frozen=True, eq=False)
class Derived:
    """A parameter that follows from others: a formula such as "1 / tau", or a function whose arguments name them."""

    expression: str | Callable[..., Any]
