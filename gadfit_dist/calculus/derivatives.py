"""Derivatives of functions. They are functions themselves, so they nest, and work inside a fit's model."""

from __future__ import annotations

from collections.abc import Sequence

from ..ad.graph import apply
from ..ad.listing import listing
from ..duals import linear
from ..duals.dual import Dual, Function, Value
from ..engines.audit import note_stopped_gradient
from ..engines.for_derivatives import JVP, SECOND_ALONG, VJP, jacobian_at, product_at
from ..engines.plain import follow
from ..errors import InputError, require_choice
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.tracer import elementwise, holds_tracer

MODES = ("auto", "forward", "reverse")


def _with_respect_to(f: Function, argnum: int | Sequence[int], mode: str, is_gradient: bool) -> Function:
    require_choice("mode", mode, MODES)

    def derivative(*args: Value, **kwargs: Value) -> Value:
        if isinstance(argnum, Sequence):
            return tuple(_with_respect_to(f, each, mode, is_gradient)(*args, **kwargs) for each in argnum)
        if not 0 <= argnum < len(args):
            raise InputError(f"argnum is {argnum}, but the function was given {len(args)} positional argument(s).")
        before, after = args[:argnum], args[argnum + 1 :]
        return jacobian_at(f, lambda g, x: g(*before, x, *after, **kwargs), args[argnum], mode, is_gradient)

    return derivative


def grad(f: Function, argnum: int | Sequence[int] = 0, mode: str = "auto") -> Function:
    """The gradient of a scalar function.

    Of a function that works on an array element by element, such as a line shape, it is the slope at each element.
    Each result in doubles is audited against a difference of `f`; see `gd.EngineWarning`.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.
    argnum : int or sequence of int
        The position of the argument to differentiate by. Several give a tuple.
    mode : {"auto", "forward", "reverse"}
        One sweep for each input, or one for each output. "auto" takes whichever are fewer.

    Returns
    -------
    callable
        It takes the arguments of `f`.

    Examples
    --------
    >>> gd.grad(lambda p: p[0] * p[1] ** 2)([2.0, 3.0])
    array([ 9., 12.])
    """
    return _with_respect_to(f, argnum, mode, is_gradient=True)


def jacobian(f: Function, argnum: int | Sequence[int] = 0, mode: str = "auto") -> Function:
    """All derivatives, in an array with the shape of the value and then that of the argument.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.
    argnum : int or sequence of int
        The position of the argument to differentiate by. Several give a tuple.
    mode : {"auto", "forward", "reverse"}
        One sweep for each input, or one for each output. "auto" takes whichever are fewer.

    Returns
    -------
    callable
        It takes the arguments of `f`.

    Examples
    --------
    >>> gd.jacobian(lambda p: [p[0] * p[1], p[1]])([2.0, 3.0])
    array([[3., 2.],
           [0., 1.]])
    """
    return _with_respect_to(f, argnum, mode, is_gradient=False)


def hessian(f: Function, argnum: int = 0) -> Function:
    """All second derivatives.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.
    argnum : int
        The position of the argument to differentiate by.

    Returns
    -------
    callable
        It takes the arguments of `f`.

    Examples
    --------
    >>> gd.hessian(lambda p: p[0] * p[1] ** 2)([2.0, 3.0])
    array([[0., 6.],
           [6., 4.]])
    """
    return jacobian(jacobian(f, argnum), argnum, "forward")


def jvp(f: Function) -> Function:
    """`jvp(f)(x, v)` is the Jacobian at x times v: the derivative along v, in one forward sweep.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.

    Returns
    -------
    callable
        It takes x, the vector, and any further arguments of `f`.

    Examples
    --------
    >>> gd.jvp(lambda p: p**2)([2.0, 3.0], [1.0, 0.5])
    array([4., 3.])
    """
    return lambda x, v, *args, **kwargs: product_at(JVP, f, lambda g, y: g(y, *args, **kwargs), x, v)


def vjp(f: Function) -> Function:
    """`vjp(f)(x, u)` is u times the Jacobian at x, in one reverse sweep.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.

    Returns
    -------
    callable
        It takes x, the vector, and any further arguments of `f`.

    Examples
    --------
    >>> gd.vjp(lambda p: p[0] * p)([2.0, 3.0], [0.0, 1.0])
    array([3., 2.])
    """
    return lambda x, v, *args, **kwargs: product_at(VJP, f, lambda g, y: g(y, *args, **kwargs), x, v)


def hvp(f: Function) -> Function:
    """`hvp(f)(x, v)` is the Hessian at x times v, without forming the Hessian.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.

    Returns
    -------
    callable
        It takes x, the vector, and any further arguments of `f`.

    Examples
    --------
    >>> gd.hvp(lambda p: p[0] * p[1] ** 2)([2.0, 3.0], [1.0, 0.0])
    array([0., 6.])
    """
    return jvp(jacobian(f))


def fvv(f: Function) -> Function:
    """`fvv(f)(x, v)` is the second derivative at x along v.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.

    Returns
    -------
    callable
        It takes x, the vector, and any further arguments of `f`.

    Examples
    --------
    >>> gd.fvv(lambda p: p**3)([2.0, 3.0], [1.0, 0.0])
    array([12.,  0.])
    """
    return lambda x, v, *args, **kwargs: product_at(SECOND_ALONG, f, lambda g, y: g(y, *args, **kwargs), x, v)


def stop_gradient(x: Value) -> Value:
    """x, as a constant to every derivative.

    Parameters
    ----------
    x : number or array
        Any value within a function that is differentiated or fitted.

    Returns
    -------
    number or array
        The same value.

    Examples
    --------
    >>> float(gd.grad(lambda x: x * gd.stop_gradient(x))(3.0))
    3.0
    """
    note_stopped_gradient()
    if type(x) is Dual:
        return linear.stop_gradient(x)
    if holds_tracer([x]):
        return elementwise(lambda node: apply("stop", node), x)
    return x


def show_tape(f: Function, *args: Value) -> str:
    """The tape of `f(*args)` as text.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays.
    *args : number or array
        Its arguments, which also decide the branches that it takes.

    Returns
    -------
    str
        A line for each operation, and their count on the last.

    Examples
    --------
    >>> print(gd.show_tape(np.sin, 0.5))
    v0 = sin(x0)
    return v0
    1 operations: 1 sin
    """
    return listing(list(follow(FOR_TRACERS.rebind(f), args)[0].flat))
