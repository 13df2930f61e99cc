"""How users declare parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass

from numpy.typing import ArrayLike

Prior = tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class Param:
    """A parameter shared by all datasets.

    Parameters
    ----------
    value : float or array, optional
        The start. The other arguments broadcast against an array. One that enters the model linearly needs none.
    min, max : float or array
        Its bounds.
    fixed : bool or array
        Hold it at `value`.
    prior : (mean, deviation), optional
        A Gaussian prior.
    phase : int or array
        One of phase 2 is held at its start until those of phase 1 have been fitted, and so on.

    Examples
    --------
    >>> data = gd.Dataset([1, 2, 3], [2, 4, 6], sigma=0.1)
    >>> result = gd.fit(lambda x, slope: slope * x, data, {"slope": gd.Param(1, min=0, max=1.5)})
    >>> result.values["slope"], result.at_bounds
    (1.5, ['slope'])
    """

    value: ArrayLike | None = None
    min: ArrayLike | None = -math.inf
    max: ArrayLike | None = math.inf
    fixed: ArrayLike = False
    prior: Prior | None = None
    phase: ArrayLike = 1


@dataclass(frozen=True, eq=False)
class Local:
    """A parameter with its own value for each dataset, or for each group of them.

    Each argument is one value, or one per dataset; with groups, also one per group, in order of first appearance.

    Parameters
    ----------
    value : float or array, optional
        The start. A shape (datasets, k) gives each dataset an array. One that enters the model linearly needs none.
    min, max, fixed
        As for `Param`. A fixed one tells the model something of each dataset, such as its temperature.
    groups : list, optional
        A label for each dataset. Those with the same label share the value.
    prior, phase
        As for `Param`.

    Examples
    --------
    >>> data = [gd.Dataset([1, 2], [slope, 2 * slope], sigma=0.1) for slope in (3, 3, 5)]
    >>> result = gd.fit(lambda x, slope: slope * x, data, {"slope": gd.Local(groups=["cold", "cold", "warm"])})
    >>> result.values["slope"].round(6)
    array([3., 3., 5.])
    """

    value: ArrayLike | None = None
    min: ArrayLike | None = -math.inf
    max: ArrayLike | None = math.inf
    fixed: ArrayLike = False
    groups: Collection[Hashable] | None = None
    prior: Prior | None = None
    phase: ArrayLike = 1


@dataclass(frozen=True, eq=False)
class Derived:
    """A parameter that follows from others. Models may use it, and it gets a standard error.

    Parameters
    ----------
    expression : str or callable
        A formula such as "1 / tau", or a function whose arguments name the parameters.

    Examples
    --------
    >>> data = gd.Dataset([1, 2, 3], [2, 4, 6], sigma=0.1)
    >>> result = gd.fit(lambda x, slope: slope * x, data, {"slope": 1, "step": gd.Derived("1 / slope")})
    >>> round(result.values["step"], 6)
    0.5
    """

    expression: str | Callable[..., object]
