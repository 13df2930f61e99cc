"""`gd.curve_fit`: SciPy's interface to our solver."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import EngineWarning, FitWarning
from ..problem.dataset import Dataset
from ..problem.parameters import Param
from .fitter import fit
from .least_squares import least_squares

# These tune MINPACK or its finite differences, or stop it early. Neither is needed here.
_IGNORED = frozenset(
    """col_deriv diag diff_step epsfcn factor ftol gtol jac_sparsity tr_options tr_solver verbose workers x_scale
    xtol""".split()  # noqa: SIM905
)


def _start(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Floats, Floats, Floats]:
    if p0 is None:
        kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
        size = (
            sum(kind in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD) for kind in kinds)
            - 1
        )
        if size < 1:
            raise ValueError("The number of parameters cannot be told from the function's signature. Give p0.")
    else:
        size = np.size(p0)
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2 or any(np.shape(side) not in ((), (1,), (size,)) for side in sides):
        raise ValueError(f"bounds must be (lower, upper), each a number or {size} numbers.")
    lower, upper = (np.asarray(side, dtype=float) + np.zeros(size) for side in sides)
    if not (lower < upper).all():
        raise ValueError("Each lower bound must be below its upper bound.")
    if p0 is not None:
        return np.asarray(p0, dtype=float).ravel(), lower, upper
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0), np.where(has_upper, upper, 0)
    return (
        np.select([has_lower & has_upper, has_lower, has_upper], [(low + high) / 2, low + 1, high - 1], 1.0),
        lower,
        upper,
    )


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Floats, Any]:
    check_finite = nan_policy is None if check_finite is None else check_finite
    convert = np.asarray_chkfinite if check_finite else np.asarray
    y = convert(ydata, float)
    x = convert(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    sigma = None if sigma is None else np.asarray(sigma, dtype=float)
    if y.size == 0:
        raise ValueError("ydata is empty.")
    if sigma is not None and sigma.size != 1 and sigma.shape not in ((y.size,), (y.size, y.size)):
        raise ValueError(
            f"sigma has shape {sigma.shape}; it must be a number, {y.size} numbers or a square matrix of that size."
        )
    if not check_finite and nan_policy is not None:
        if nan_policy not in ("raise", "omit"):
            raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {nan_policy!r}.")
        x = np.asarray(x, dtype=float)
        kept = ~(np.isnan(y) | np.isnan(x).any(axis=tuple(range(x.ndim - 1))))
        if nan_policy == "raise" and not kept.all():
            raise ValueError("The input contains nan values.")
        x, y = x[..., kept], y[..., kept]
        if sigma is not None and sigma.size != 1:
            sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return x, y, sigma if sigma is None or (sigma.ndim == 2 and sigma.size > 1) else abs(sigma.squeeze())


def _minpack_factors(jacobian: Floats, residuals: Floats) -> dict[str, Any]:
    from scipy.linalg import qr

    orthogonal, triangle, order = qr(jacobian, mode="economic", pivoting=True)
    packed = np.zeros(jacobian.T.shape)
    packed[:, : len(triangle)] = triangle.T
    return {"fjac": packed, "ipvt": order.astype(np.int32), "qtf": residuals @ orthogonal}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """`scipy.optimize.curve_fit`, with the same arguments, return values and exceptions. See docs/migrating.md."""
    start, lower, upper = _start(f, p0, bounds)
    is_bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
    method = method or ("trf" if is_bounded else "lm")
    if method not in ("lm", "trf", "dogbox") or (method == "lm" and is_bounded):
        raise ValueError(f"method must be 'trf' or 'dogbox', or 'lm' if there are no bounds; not {method!r}.")
    if "args" in kwargs:
        raise ValueError("'args' is not supported: bind further arguments with a lambda or functools.partial.")
    limit = kwargs.pop("max_nfev", None) or kwargs.pop("maxfev", None)
    robust = {name: kwargs.pop(name) for name in ("loss", "f_scale") if name in kwargs and method != "lm"}
    if unknown := set(kwargs) - _IGNORED - {"maxfev"}:
        raise TypeError(f"curve_fit() got an unexpected keyword argument {sorted(unknown)[0]!r}")
    x, y, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and 1 != y.size < len(start):
        raise TypeError(f"There are more parameters ({len(start)}) than data points ({y.size}).")
    options: dict[str, Any] = {"absolute_sigma": True, **({"max_iter": int(limit) - 1} if limit else {})}
    loss = robust.get("loss", "linear")
    is_table = isinstance(x, np.ndarray) and x.ndim in (1, 2) and x.shape[-1:] == y.shape and y.size >= len(start)
    is_clean = is_table and all(np.isfinite(a).all() for a in (x, y, *([] if sigma is None else [sigma])))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        if is_clean and loss == "linear" and not callable(jac):
            found = _by_fit(f, Dataset(x, y, sigma), start, lower, upper, options)
        else:
            found = _by_least_squares(
                f, x, y, sigma, jac, loss, robust.get("f_scale", 1.0), start, (lower, upper), options
            )
    for warning in caught:
        if warning.category is not FitWarning:  # those become SciPy's exception and warning below
            warnings.warn(warning.message, stacklevel=2)
    result, values, residuals = found
    if not result.converged:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    covariance = result.covariance()
    if not absolute_sigma:
        covariance = covariance * (result.chi2 / (y.size - len(start)) if y.size > len(start) else np.nan)
    if not np.isfinite(covariance).all():
        from scipy.optimize import OptimizeWarning

        covariance = np.full(covariance.shape, np.inf)
        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2)
    if not full_output:
        return values, covariance
    info = {"nfev": result.evaluations["chi2"], "fvec": residuals()}
    return (
        values,
        covariance,
        info | (_minpack_factors(result.jacobian(), info["fvec"]) if method == "lm" else {}),
        result.message,
        1,
    )


def _by_fit(
    f: Any, dataset: Dataset, start: Floats, lower: Floats, upper: Floats, options: dict[str, Any]
) -> tuple[Any, Floats, Any]:
    code = getattr(f, "__code__", None)
    is_plain = inspect.isfunction(f) and code and code.co_argcount > len(start) and not hasattr(f, "__wrapped__")
    names = code.co_varnames[1 : 1 + len(start)] if is_plain and code else [f"p{index}" for index in range(len(start))]

    def by_position(x: Any, *parameters: Any) -> Any:
        return f(x, *parameters)

    by_position.__name__ = getattr(f, "__name__", "f")
    params = dict(zip(names, map(Param, start.tolist(), lower.tolist(), upper.tolist()), strict=True))
    result = fit(
        f if is_plain and code and (code.co_argcount == len(start) + 1 or f.__defaults__) else by_position,
        dataset,
        params,
        **options,
    )
    return result, np.array(list(result.values.values())), lambda: -result.residuals()


_ROBUST: dict[str, Callable[[Any], Any]] = {
    "huber": lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z),
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def _by_least_squares(
    f: Any,
    x: Any,
    y: Floats,
    sigma: Any,
    jac: Any,
    loss: Any,
    scale: float,
    start: Floats,
    bounds: Any,
    options: dict[str, Any],
) -> tuple[Any, Floats, Any]:
    """For all that is not a plain table of finite numbers: any object as x, a Jacobian of the user's, a robust loss."""
    if loss != "linear" and loss not in _ROBUST and not callable(loss):
        raise ValueError(f"loss must be 'linear', one of {', '.join(map(repr, _ROBUST))}, or a function.")
    try:
        whitener = np.linalg.inv(np.linalg.cholesky(sigma)) if np.ndim(sigma) == 2 else None
    except np.linalg.LinAlgError as error:
        raise ValueError("sigma must be positive definite.") from error

    def weighted(rows: Any) -> Any:
        return rows if sigma is None else whitener @ rows if whitener is not None else (rows.T / sigma).T

    def residuals(p: Any) -> Any:
        return weighted(f(x, *p) - y)

    @wraps(f)
    def minimised(p: Any) -> Any:
        plain = residuals(p)
        if loss == "linear":
            return plain
        z = (plain / scale) ** 2
        return plain * np.sqrt(np.where(z > 1e-12, (loss(z)[0] if callable(loss) else _ROBUST[loss](z)) / z, 1))

    jacobian = (lambda p: weighted(np.asarray(jac(x, *p), dtype=float))) if callable(jac) and loss == "linear" else None
    with warnings.catch_warnings():
        if not isinstance(x, np.ndarray) or callable(loss):
            warnings.simplefilter("ignore", EngineWarning)  # an object of the user's was never going to be traced
        result = least_squares(minimised, start, bounds=bounds, jac=jacobian, **options)
    return result, result.x, lambda: np.ravel(residuals(result.x))
