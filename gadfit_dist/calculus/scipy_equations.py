"""What stands in for SciPy's ODE solvers and root finders in the copy of a model, with their names and arguments."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NoReturn

import numpy as np

from ..duals.dual import gathered, value_of
from ..tracing.branches import ScipysError, outermost_scope, refuse
from ..tracing.rebinding import may_catch_errors
from ..tracing.stand_ins import Function, Value, as_array, as_tuple, note_reference_accuracy, or_scipys
from ..tracing.tracer import Tracer, is_complex
from . import odes
from .roots import find_root, solve_system
from .searches import is_on_duals, note_search, root_between, root_from, root_near, without_slopes

_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-12, 1e-9  # ours, whatever the script asks: a rougher chi2 would stall the fit
_ERROR_OVER_TOLERANCE = 10  # the errors of SciPy's steps add up
_MOST_STEPS = 100_000  # at our tolerance
_RTOL_OF_ODE_OBJECT = 1e-6  # SciPy's default
_REACHED_THE_END = "The solver successfully reached the end of the integration interval."
_ENDED_BY_EVENT = 1  # a status of solve_ivp
_STEPS_TO_AN_EVENT = 3  # each squares the error, which is 1e-3 at SciPy's default; the slopes lag one step behind
_MOST_UNKNOWNS = 8  # the elimination in each of Newton's steps is written out
_FSOLVE_CONVERGED, _FSOLVE_STALLED = 1, 5  # its status codes
_ROOT_ACCURACY = 1.5e-8  # the default of newton and fsolve


def _solution(rates: Function, y0: Value, t: Value, t0: Value, rtol: Value, atol: Value) -> Value:
    """(states, times). SciPy's absolute tolerance knows no units, so ours takes its place."""
    first = list(y0) if isinstance(y0, list | tuple) or np.ndim(y0) else [y0]
    size, has_two_parts = len(first), any(map(is_complex, first))
    asked = float(np.min(rtol))

    def rhs(time: Value, y: Value) -> Value:
        note_reference_accuracy(_ERROR_OVER_TOLERANCE * max(float(np.max(rtol)), float(np.max(atol))))
        if not has_two_parts:
            return rates(time, y)
        values = as_array(rates(time, y[:size] + 1j * y[size:]))
        return np.concatenate([np.real(values), np.imag(values)])

    if has_two_parts:
        first = [*map(np.real, first), *map(np.imag, first)]
    ours = min(max(asked, _TIGHTEST_RTOL), _LOOSEST_RTOL)
    states = odes.odeint(rhs, first, as_array(t), t0, rtol=ours, max_steps=_MOST_STEPS)
    return states[:size] + 1j * states[size:] if has_two_parts else states


@or_scipys("scipy.integrate")
def odeint(
    func: Function,
    y0: Value,
    t: Value,
    args: Sequence[Value] = (),
    Dfun: Value = None,
    col_deriv: int = 0,
    full_output: int = 0,
    ml: Value = None,
    mu: Value = None,
    rtol: Value = None,
    atol: Value = None,
    *,
    tfirst: bool = False,
    **hints: Value,
) -> Value:
    def rates(time: Value, y: Value) -> Value:
        return func(time, y, *args) if tfirst else func(y, time, *args)

    rtol, atol = (1.49e-8 if tolerance is None else tolerance for tolerance in (rtol, atol))
    states = _solution(rates, y0, t, t[0], rtol, atol).T
    return (states, {"message": "Integration successful."}) if full_output else states


class Result(SimpleNamespace):
    def __getitem__(self, name: str) -> Value:
        return getattr(self, name)

    def update(self, **fields: Value) -> None:
        vars(self).update(fields)


class _LastStep:
    """Stands for an array over SciPy's own steps, along its last axis. Of those, we know only where they end."""

    def __init__(self, value: Value) -> None:
        self._value = value

    def __getitem__(self, key: Value) -> Value:
        parts = key if isinstance(key, tuple) else (key,)
        is_of_steps = len(parts) > np.ndim(self._value) or parts[0] is Ellipsis
        if not is_of_steps:
            return _LastStep(self._value[key])
        if not isinstance(parts[-1], int) or parts[-1] != -1:
            self._refuse()
        return self._value[parts[:-1]] if len(parts) > 1 else self._value

    def _refuse(self, *args: Value, **kwargs: Value) -> NoReturn:
        refuse("the steps of solve_ivp are used", "give it t_eval, or use dense_output")

    __array__ = __len__ = __iter__ = __getattr__ = _refuse


def _rough_solution(
    fun: Function, t_span: Value, y0: Value, events: Sequence[Value], args: Value, options: dict[str, Value]
) -> Value:
    """SciPy's own, which tells what events there are, and about when."""
    from scipy import integrate

    plain_events = [without_slopes(event) for event in events]
    for plain, event in zip(plain_events, events, strict=True):
        plain.terminal = getattr(event, "terminal", False)
        plain.direction = getattr(event, "direction", 0)
    options = {name: without_slopes(value) for name, value in options.items()}
    return integrate.solve_ivp(
        *without_slopes([fun, t_span, y0]), events=plain_events, args=without_slopes(args), **options
    )


def _crossing(event: Function, rates: Function, at: Function, time: Value) -> tuple[Value, Value]:
    """The time and the state at which the event is zero, by Newton's steps along the solution from a rough time."""
    for _ in range(_STEPS_TO_AN_EVENT):
        start = value_of(time)
        state = at(start)
        velocity = np.ravel(value_of(rates(start, state)))
        time = root_from(lambda t: event(t, state + velocity * (t - start)), start)  # noqa: B023
    return time, state + velocity * (time - start)


@or_scipys("scipy.integrate")
def solve_ivp(
    fun: Function,
    t_span: Sequence[Value],
    y0: Value,
    method: Value = "RK45",
    t_eval: Value = None,
    dense_output: bool = False,
    events: Value = None,
    vectorized: bool = False,
    args: Sequence[Value] | None = None,
    *,
    rtol: Value = 1e-3,
    atol: Value = 1e-6,
    **hints: Value,
) -> Result:
    def rates(time: Value, y: Value) -> Value:
        return np.ravel(as_array(fun(time, y[:, None], *(args or ())))) if vectorized else fun(time, y, *(args or ()))

    def at(times: Value) -> Value:
        return _solution(rates, y0, times, t_span[0], rtol, atol)

    result = Result(sol=at if dense_output else None, success=True, status=0, message=_REACHED_THE_END)
    end = t_span[1]
    events = [events] if callable(events) else list(events or ())
    if events and is_on_duals():
        options = {"method": method, "t_eval": t_eval, "vectorized": vectorized, "rtol": rtol, "atol": atol, **hints}
        rough = _rough_solution(fun, t_span, y0, events, args, options)
        result.update(success=rough.success, status=rough.status, message=rough.message, t_events=[], y_events=[])
        for event, times in zip(events, rough.t_events, strict=True):
            found = [_crossing(lambda t, y, f=event: f(t, y, *(args or ())), rates, at, time) for time in times]
            result.t_events.append(gathered([time for time, _ in found]))
            result.y_events.append(gathered([state for _, state in found]))
        if t_eval is not None:
            t_eval = as_array(t_eval)[: len(rough.t)]
        if rough.status == _ENDED_BY_EVENT:
            latest = max if t_span[1] > t_span[0] else min
            end = latest(times[-1] for times in result.t_events if len(times))
    elif any(getattr(event, "terminal", False) for event in events):
        # Any other event changes nothing of the solve, and the result then has no `t_events` to be read.
        refuse("solve_ivp is given a terminal event", "write the switch in the right-hand side, with np.where")

    if t_eval is not None:
        times = as_array(t_eval)
        states = at(times)
    else:
        times = _LastStep(end)
        last = at(end)
        if isinstance(last, Tracer) and last.known() is not None:
            refuse("solve_ivp has nothing to trace")  # so SciPy's own runs, with its steps
        states = _LastStep(last)
    result.update(t=times, y=states)
    return result


class ode:
    """SciPy's solver as an object. Each call of `integrate` is a solve from where the last one ended."""

    def __init__(self, f: Function, jac: Value = None) -> None:
        self._rates = f
        self._args: Sequence[Value] = ()
        self._rtol = _RTOL_OF_ODE_OBJECT
        self.t: Value = 0.0
        self.y: Value = None

    def set_integrator(self, name: str, rtol: float = _RTOL_OF_ODE_OBJECT, **hints: Value) -> ode:
        self._rtol = rtol
        return self

    def set_initial_value(self, y: Value, t: Value = 0.0) -> ode:
        self.y = np.ravel(as_array(y) * 1.0)
        self.t = t
        return self

    def set_f_params(self, *args: Value) -> ode:
        self._args = args
        return self

    def set_jac_params(self, *args: Value) -> ode:
        return self

    def successful(self) -> bool:
        return True

    def integrate(self, t: Value) -> Value:
        self.y = _solution(lambda time, y: self._rates(time, y, *self._args), self.y, t, self.t, self._rtol, 0)
        self.t = t
        return self.y


def _root(f: Function, args: Value, accuracy: float, *start: Value) -> Value:
    def function(x: Value) -> Value:
        note_reference_accuracy(accuracy)
        return f(x, *as_tuple(args))

    if is_on_duals() and not any(np.ndim(value_of(each)) for each in start):
        note_search(accuracy)
        return root_between(function, *start) if len(start) == 2 else root_from(function, *start)
    scope = outermost_scope()
    if scope is not None and scope.is_looping and not may_catch_errors():
        scope.can_raise = True  # a branch that raises would tie each point to the next; NaN serves as well
    elif len(start) == 2 and np.sign(function(start[0] * 1.0)) * np.sign(function(start[1] * 1.0)) > 0:
        raise ScipysError("f(a) and f(b) must have different signs")
    return find_root(function, *start)


def _root_result(root: Value) -> SimpleNamespace:
    return SimpleNamespace(root=root, converged=np.isfinite(root))


def _bracketing(name: str) -> Function:
    def search(
        f: Function, a: Value, b: Value, args: Value = (), *unused: Value, full_output: bool = False, **options: Value
    ) -> Value:
        root = _root(f, args, max(options.get("xtol", 2e-12), options.get("rtol", 0)), a, b)
        return (root, _root_result(root)) if full_output else root

    search.__name__ = name
    return or_scipys("scipy.optimize")(search)


brentq, brenth, bisect, ridder, toms748 = map(_bracketing, ("brentq", "brenth", "bisect", "ridder", "toms748"))


@or_scipys("scipy.optimize")
def newton(
    func: Function,
    x0: Value,
    fprime: Value = None,
    args: Value = (),
    tol: float = _ROOT_ACCURACY,
    *unused: Value,
    full_output: bool = False,
    **hints: Value,
) -> Value:
    root = _root(func, args, tol, as_array(x0))
    return (root, _root_result(root)) if full_output else root


@or_scipys("scipy.optimize")
def root_scalar(
    f: Function,
    args: Value = (),
    method: Value = None,
    bracket: Value = None,
    fprime: Value = None,
    fprime2: Value = None,
    x0: Value = None,
    x1: Value = None,
    xtol: float | None = None,
    rtol: float | None = None,
    **hints: Value,
) -> SimpleNamespace:
    function = (lambda *each: f(*each)[0]) if fprime is True or fprime2 is True else f
    accuracy = max(xtol or _ROOT_ACCURACY, rtol or 0)
    return _root_result(_root(function, args, accuracy, *([x0] if bracket is None else bracket)))


@or_scipys("scipy.optimize")
def fsolve(
    func: Function, x0: Value, args: Value = (), *, full_output: int = 0, xtol: float = _ROOT_ACCURACY, **hints: Value
) -> Value:
    """For a few unknowns, or one for each point with an equation of its own."""
    x = _solved(func, x0, args, xtol)
    if not full_output:
        return x
    is_solved = np.all(np.isfinite(x))
    return x, {"fvec": 0 * x}, np.where(is_solved, _FSOLVE_CONVERGED, _FSOLVE_STALLED)[()], ""


@or_scipys("scipy.optimize")
def root(fun: Function, x0: Value, args: Value = (), method: str = "hybr", jac: Value = None, **hints: Value) -> Result:
    function = (lambda *each: fun(*each)[0]) if jac is True else fun
    x = _solved(function, x0, args, hints.get("tol") or _ROOT_ACCURACY)
    return Result(x=x, fun=0 * x, success=np.all(np.isfinite(x)), message="")


@or_scipys("scipy.optimize")
def fixed_point(func: Function, x0: Value, args: Value = (), xtol: float = _ROOT_ACCURACY, **hints: Value) -> Value:
    def change(x: Value, *rest: Value) -> Value:
        return as_array(func(x, *rest)) - x

    return _solved(change, x0, args, xtol) if np.ndim(as_array(x0)) else _root(change, args, xtol, x0)


def _solved(func: Function, x0: Value, args: Value, xtol: float) -> Value:
    if is_on_duals():
        note_search(xtol)
        return root_near(lambda x: func(x, *as_tuple(args)), x0)
    x0 = as_array(x0)
    if isinstance(x0, Tracer) and x0.axis is not None:
        return _root(func, args, xtol, x0)
    if np.size(x0) > _MOST_UNKNOWNS:
        refuse(f"fsolve is given more than {_MOST_UNKNOWNS} unknowns", "eliminate some")
    if np.size(x0) > 1:

        def residuals(x: Value) -> Value:
            note_reference_accuracy(xtol)
            return as_array(func(x, *as_tuple(args)))

        return solve_system(residuals, list(x0))

    def of_number(x: Value, *rest: Value) -> Value:
        value = as_array(func(np.reshape(x, 1), *rest))
        return value[0] if np.ndim(value) else value

    return np.reshape(_root(of_number, args, xtol, np.reshape(x0, ())), 1)
