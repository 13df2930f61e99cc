"""The options of the trust-region solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ..errors import InputError, did_you_mean, require_choice

METHODS = ("lm", "geodesic", "dogleg", "double_dogleg", "subspace", "cg")
DAMPINGS = ("trust_region", "nielsen", "fixed", "umrigar")
SCALINGS = ("more", "levenberg", "marquardt")
LINEAR_SOLVERS = ("auto", "cholesky", "modified_cholesky", "qr", "svd", "scalapack")
STOPPING_TESTS = (
    "xtol",
    "gtol",
    "ftol",
    "grad_chi2",
    "cos_phi",
    "rel_error",
    "rel_error_global",
    "chi2_rel",
    "chi2_abs",
)


@dataclass(frozen=True)
class Settings:
    """docs/solvers.md describes each."""

    method: str = "lm"
    linear_solver: str = "auto"
    max_iter: int = 2000
    damping: str = "trust_region"
    initial_damping: float = 1e-3
    factor_up: float | None = None
    factor_down: float | None = None
    max_increases: int | None = None
    uphill: float = 0
    acceleration_limit: float = 0.75
    scaling: str = "more"
    scale_floor: Any = None
    xtol: float = 0
    gtol: float = 0
    ftol: float = 0
    grad_chi2: float = 0
    cos_phi: float = 0
    rel_error: float = 0
    rel_error_global: float = 0
    chi2_rel: float = 0
    chi2_abs: float = 0

    @classmethod
    def from_options(cls, options: Mapping[str, Any], others: tuple[str, ...] = ()) -> Settings:
        """`others` are the caller's own options, as suggestions for a misspelt one."""
        if not options:
            return _DEFAULTS
        for name, value in options.items():
            if name not in _NAMES:
                raise InputError(f"There is no option {name!r}.{did_you_mean(name, [*_NAMES, *others])}")
            if name in _CHOICES:
                require_choice(name, value, _CHOICES[name])
            elif name != "scale_floor" and value is not None:
                _check_number(name, value)
        settings = cls(**{name: value for name, value in options.items() if value is not None})
        if settings.damping != "trust_region" and settings.method not in ("lm", "geodesic"):
            raise InputError(f"method={settings.method!r} works with a radius, so its damping must be 'trust_region'.")
        return settings


def _check_number(name: str, value: object) -> None:
    kind, noun = (Integral, "a whole number") if name in _COUNTS else (Real, "a number")
    number = float(value) if isinstance(value, Real) and isinstance(value, kind) else math.nan
    if name in _MUST_EXCEED:
        if not _MUST_EXCEED[name] < number < math.inf:
            raise InputError(f"{name} must be {noun} above {_MUST_EXCEED[name]}, not {value!r}.")
    elif not 0 <= number < math.inf:
        raise InputError(f"{name} must be {noun} of at least 0, not {value!r}.")


_COUNTS = ("max_iter", "max_increases")
_MUST_EXCEED = {"factor_up": 1, "factor_down": 1, "initial_damping": 0, "acceleration_limit": 0}
_DEFAULTS = Settings()
_NAMES = [field.name for field in fields(Settings)]
_CHOICES = {"method": METHODS, "linear_solver": LINEAR_SOLVERS, "damping": DAMPINGS, "scaling": SCALINGS}
