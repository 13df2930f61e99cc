"""`gd.curve_fit`: SciPy's interface to our solver."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays import EPSILON, Floats
from ..errors import EngineWarning, FitWarning, ModelError
from ..problem.dataset import Dataset
from ..problem.parameters import Param
from .fitter import fit
from .least_squares import least_squares, solve_least_squares
from .residuals import CurveResiduals
from .scipy_arguments import Observations, Start, checked_method, checked_observations, checked_start

Function = Callable[..., Any]
Loss = str | Callable[[Floats], Floats]

# These tune MINPACK or its finite differences, or stop it early. Neither is needed here.
_IGNORED = frozenset(
    "diag diff_step epsfcn factor ftol gtol jac_sparsity tr_options tr_solver verbose workers x_scale xtol".split()  # noqa: SIM905
)
_QUADRATIC_BELOW = 1e-12  # for a smaller z, every loss is z itself, and rho(z) / z would be 0 / 0


class Details(TypedDict):
    """SciPy's `infodict`. The last three come with method="lm"."""

    nfev: int
    fvec: Floats
    fjac: NotRequired[Floats]
    ipvt: NotRequired[NDArray[np.int32]]
    qtf: NotRequired[Floats]


class _Minimum(NamedTuple):
    values: Floats
    converged: bool
    message: str
    cost: float
    points: int
    evaluations: int
    covariance: Callable[[], Floats]  # for residuals of unit variance
    residuals: Callable[[], Floats]
    jacobian: Callable[[], Floats]


class _RobustLoss(NamedTuple):
    """Both are functions of z, the squared residual in units of `f_scale`."""

    rho: Function
    curvature: Function  # rho' + 2 z rho''


_ROBUST = {
    "huber": _RobustLoss(lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z), lambda z: np.where(z > 1, 0.0, 1.0)),
    "soft_l1": _RobustLoss(lambda z: 2 * z / (np.sqrt(1 + z) + 1), lambda z: (1 + z) ** -1.5),
    "cauchy": _RobustLoss(np.log1p, lambda z: (1 - z) / (1 + z) ** 2),
    "arctan": _RobustLoss(np.arctan, lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2),
}


@overload
def curve_fit(
    f: Function,
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = ...,
    sigma: ArrayLike | None = ...,
    absolute_sigma: bool = ...,
    check_finite: bool | None = ...,
    bounds: object = ...,
    method: str | None = ...,
    jac: Function | str | None = ...,
    *,
    full_output: Literal[False] = ...,
    nan_policy: str | None = ...,
    **kwargs: object,
) -> tuple[Floats, Floats]: ...


@overload
def curve_fit(
    f: Function,
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = ...,
    sigma: ArrayLike | None = ...,
    absolute_sigma: bool = ...,
    check_finite: bool | None = ...,
    bounds: object = ...,
    method: str | None = ...,
    jac: Function | str | None = ...,
    *,
    full_output: Literal[True],
    nan_policy: str | None = ...,
    **kwargs: object,
) -> tuple[Floats, Floats, Details, str, int]: ...


def curve_fit(
    f: Function,
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: object = (-np.inf, np.inf),
    method: str | None = None,
    jac: Function | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Floats, Floats] | tuple[Floats, Floats, Details, str, int]:
    """Fit a function to data, with the arguments, return values and exceptions of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model, `f(xdata, *parameters)`.
    xdata : array_like or any object
        Passed on to `f`.
    ydata : array_like
        The measurements, or one number that every value of `f` is compared with.
    p0 : array_like, optional
        The start. By default 1 for each parameter, or a value within its bounds.
    sigma : float or array_like, optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool
        Take `sigma` as it is. By default the covariance is scaled by the reduced chi2.
    check_finite : bool, optional
        Refuse NaN and infinity in the data. It is on unless `nan_policy` is given.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each a number, or one for each parameter.
    method : {"lm", "trf", "dogbox"}, optional
        Decides what is allowed and returned, as in SciPy. The solver is the same for all.
    jac : callable, optional
        `jac(xdata, *parameters)`, with a row for each point. By default the derivatives come from tracing `f`.
    full_output : bool
        Also return the details, a message and the number 1.
    nan_policy : {None, "raise", "omit"}
        What to do with rows that hold NaN.
    **kwargs
        `maxfev` or `max_nfev` limits the iterations. `col_deriv` says that `jac` has a row for each parameter. `loss`
        and `f_scale` choose a robust loss, unless the method is "lm". Options that only tune MINPACK are ignored.

    Returns
    -------
    popt, pcov : ndarray
        The best values and their covariance, which is infinite if the data does not determine them all.

    Examples
    --------
    >>> popt, pcov = gd.curve_fit(lambda x, a, b: a * x + b, [1, 2, 3, 4], [3.1, 4.9, 7.1, 8.9])
    >>> popt.round(2)
    array([1.96, 1.1 ])
    """
    start = checked_start(f, p0, bounds)
    method = checked_method(method, start)
    _check_options(kwargs, method)
    data = checked_observations(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and 1 != data.y.size < len(start.values):
        raise TypeError(
            f"The number of func parameters={len(start.values)} must not exceed the number of data points={data.y.size}"
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        found = _minimise(f, data, start, jac if callable(jac) else None, kwargs)
    for warning in caught:
        if warning.category is not FitWarning:  # those become SciPy's exception and warning below
            warnings.warn(warning.message, stacklevel=2)
    if not found.converged:
        raise RuntimeError(f"Optimal parameters not found: {found.message}")
    covariance = _covariance(found, absolute_sigma)
    if not full_output:
        return found.values, covariance
    return found.values, covariance, _details(found, method), found.message, 1


def _check_options(options: dict[str, Any], method: str) -> None:
    if "args" in options:
        raise ValueError("'args' is not a supported keyword argument. Bind them with a lambda or functools.partial.")
    known = _IGNORED | {"maxfev", "max_nfev", "col_deriv"}
    if method != "lm":
        known |= {"loss", "f_scale"}
    if unknown := sorted(set(options) - known):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown[0]!r}")


def _covariance(found: _Minimum, absolute_sigma: bool) -> Floats:
    covariance = found.covariance()
    if not absolute_sigma:
        dof = found.points - len(found.values)
        covariance = covariance * (found.cost / dof if dof > 0 else np.nan)
    if np.isfinite(covariance).all():
        return covariance
    from scipy.optimize import OptimizeWarning

    warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=3)
    return np.full(covariance.shape, np.inf)


def _details(found: _Minimum, method: str) -> Details:
    details = Details(nfev=found.evaluations, fvec=found.residuals())
    if method == "lm":
        from scipy.linalg import qr

        jacobian = found.jacobian()
        orthogonal, triangle, order = qr(jacobian, mode="economic", pivoting=True)
        details["fjac"] = np.zeros(jacobian.T.shape)
        details["fjac"][:, : len(triangle)] = triangle.T
        details["ipvt"] = order.astype(np.int32)
        details["qtf"] = details["fvec"] @ orthogonal
    return details


def _is_finite_table(data: Observations, parameters: int) -> bool:
    """Whether the data can be a `Dataset`."""
    x, y, sigma = data
    if not (isinstance(x, np.ndarray) and x.ndim in (1, 2) and x.shape[-1:] == y.shape and y.size >= parameters):
        return False
    return all(np.isfinite(column).all() for column in (x, y, sigma) if column is not None)


def _minimise(f: Function, data: Observations, start: Start, jac: Function | None, given: dict[str, Any]) -> _Minimum:
    options: dict[str, Any] = {"absolute_sigma": True}
    if limit := given.get("max_nfev") or given.get("maxfev"):
        options["max_iter"] = int(limit) - 1
    weigh = _weighing(data.sigma)
    robust = _robust_loss(given.get("loss", "linear"))
    if robust is None and jac is None and _is_finite_table(data, len(start.values)):
        return _by_fit(f, Dataset(np.asarray(data.x), data.y, data.sigma), start, options)

    # Any object as x, a Jacobian of the user's, or a robust loss.
    @wraps(f)
    def residuals(values: Floats) -> Any:
        return weigh(f(data.x, *values) - data.y)

    def jacobian(values: Floats) -> Any:
        assert jac is not None
        matrix = np.asarray(jac(data.x, *values), dtype=float)
        if matrix.ndim == 1 and len(values) == 1:
            return weigh(matrix[:, None])
        return weigh(matrix.T if given.get("col_deriv") else matrix)

    options["bounds"] = start.lower, start.upper
    curve = CurveResiduals(residuals, signal=float(np.sum(np.square(weigh(data.y)))))
    with warnings.catch_warnings():
        if not isinstance(data.x, np.ndarray) or callable(given.get("loss")):
            warnings.simplefilter("ignore", EngineWarning)  # an object of the user's was never going to be traced
        if robust is not None:
            return _by_robust_loss(residuals, robust, given.get("f_scale", 1.0), start, options, curve)
        if jac is None:
            return _by_least_squares(residuals, start, options, curve)
        remembered = _remembering(residuals)
        options["jac"] = _remembering(jacobian)
        return _by_least_squares(remembered, start, options, replace(curve, plain=remembered))


def _weighing(sigma: Floats | None) -> Function:
    """The function that divides residuals, or the rows of their Jacobian, by the noise."""
    if sigma is None:
        return lambda rows: rows
    if sigma.ndim == 1:
        return lambda rows: (rows.T / sigma).T
    try:
        whitener = np.linalg.inv(np.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
    return lambda rows: whitener @ rows


def _robust_loss(loss: Loss) -> _RobustLoss | None:
    if callable(loss):

        def curvature(z: Floats) -> Floats:
            _, slope, bend = loss(z)
            return np.asarray(slope + 2 * z * bend)

        return _RobustLoss(lambda z: loss(z)[0], curvature)
    if loss != "linear" and loss not in _ROBUST:
        raise ValueError(f"`loss` must be one of 'linear', {', '.join(map(repr, _ROBUST))}, or a function.")
    return _ROBUST.get(loss)


def _remembering(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """SciPy promises not to call the user's function twice in a row with the same values."""
    last: dict[bytes, Floats] = {}

    def remembered(values: Floats) -> Floats:
        key = values.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(values)
        return last[key]

    return remembered


def _with_names(f: Function, count: int) -> tuple[Function, list[str]]:
    """A model for `fit` and the names of its parameters: the function's own where it has them, for the messages."""
    names = [f"p{index}" for index in range(count)]
    if inspect.isfunction(f) and f.__code__.co_argcount > count and not hasattr(f, "__wrapped__"):
        names = list(f.__code__.co_varnames[1 : 1 + count])
        if f.__code__.co_argcount == 1 + count or f.__defaults__:
            return f, names

    def by_position(x: Floats, *parameters: float) -> Any:
        return f(x, *parameters)

    by_position.__name__ = getattr(f, "__name__", "f")
    return by_position, names


def _by_fit(f: Function, dataset: Dataset, start: Start, options: dict[str, Any]) -> _Minimum:
    model, names = _with_names(f, len(start.values))
    declared = map(Param, start.values.tolist(), start.lower.tolist(), start.upper.tolist())
    result = fit(model, dataset, dict(zip(names, declared, strict=True)), **options)
    return _Minimum(
        values=np.array(list(result.values.values())),
        converged=result.converged,
        message=result.message,
        cost=result.chi2,
        points=result.points,
        evaluations=result.evaluations["chi2"],
        covariance=result.covariance,
        residuals=lambda: -result.residuals(),
        jacobian=result.jacobian,
    )


def _by_least_squares(residuals: Function, start: Start, options: dict[str, Any], curve: CurveResiduals) -> _Minimum:
    arguments = dict(options)
    settings = {"max_iter": arguments.pop("max_iter")} if "max_iter" in arguments else {}
    try:
        result = solve_least_squares(residuals, start.values, options=settings, curve=curve, **arguments)
    except ModelError as error:
        if not str(error).startswith("At the start values"):
            raise
        raise type(error)(f"Residuals are not finite in the initial point. {error}") from None
    return _Minimum(
        values=result.x,
        converged=result.converged,
        message=result.message,
        cost=result.chi2,
        points=len(result.residuals),
        evaluations=result.evaluations["chi2"],
        covariance=result.covariance,
        residuals=lambda: result.residuals,
        jacobian=result.jacobian,
    )


def _by_robust_loss(
    residuals: Function, loss: _RobustLoss, scale: float, start: Start, options: dict[str, Any], curve: CurveResiduals
) -> _Minimum:
    """Each residual is shrunk until its square is its cost."""

    @wraps(residuals)
    def shrunk(values: Floats) -> Any:
        plain = residuals(values)
        z = (plain / scale) ** 2
        return plain * np.sqrt(np.where(z > _QUADRATIC_BELOW, loss.rho(z) / z, 1))

    found = _by_least_squares(shrunk, start, options, curve)
    plain = np.ravel(residuals(found.values))
    # SciPy's covariance weighs each row by the loss's curvature, or by next to nothing where that is negative.
    weights = np.maximum(loss.curvature((plain / scale) ** 2), EPSILON)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # no step is wanted, only the errors at these values
        weighted = least_squares(residuals, found.values, **{**options, "weights": weights, "max_iter": 0})
    return found._replace(covariance=weighted.covariance, residuals=lambda: plain)
