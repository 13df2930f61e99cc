"""Evaluate a graph without compiling it, on numbers or on arrays of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..integrals.integral import Quadrature, quadrature_of
from ..integrals.numpy_driver import Estimate, integrate_arrays
from .graph import Node, bodies, bound_variables, is_member, outer_operands
from .operations import OPERATIONS, TRUTH_VALUED, operation_of
from .scopes import Schedule, schedule

Values = dict[Node, Any]


class Numbers:
    """A number type: here, double precision in NumPy."""

    def constant(self, value: float) -> Any:
        return np.float64(value)

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        result = OPERATIONS[op].value(*args)
        return result * 1.0 if op in TRUTH_VALUED else result

    def is_true(self, value: Any) -> Any:
        return value != 0

    def integrate(
        self,
        integrands: Callable[[Any], Any],
        shape: tuple[int, ...],
        bounds: Sequence[Any],
        settings: Quadrature,
        controlled: int,
    ) -> Estimate:
        return integrate_arrays(integrands, shape, bounds, settings, controlled)


class Sketch(Numbers):
    """Doubles, with each integral replaced by two samples: enough to tell whether two forms of a model agree."""

    def integrate(
        self,
        integrands: Callable[[Any], Any],
        shape: tuple[int, ...],
        bounds: Sequence[Any],
        settings: Quadrature,
        controlled: int,
    ) -> Estimate:
        lower, upper = bounds[:2]
        if np.isinf(lower).any() or np.isinf(upper).any():
            lower = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 1) + 2 * np.sign(lower))
            upper = np.where(np.isfinite(upper), upper, lower + 2 * np.sign(upper))
        positions = np.multiply.outer([0.3, 0.6], np.broadcast_to(upper - lower, shape)) + lower
        return Estimate(integrands(positions).mean(axis=1) * (upper - lower), (np.zeros(shape), np.zeros(shape)))


DOUBLES, SKETCH = Numbers(), Sketch()


def evaluate(outputs: Sequence[Node], inputs: Mapping[Node, Any], numbers: Numbers = DOUBLES) -> list[Any]:
    """The outputs' values. Inputs that are arrays broadcast against each other."""
    values = dict(inputs)
    extend(values, outputs, numbers)
    return [values[node] for node in outputs]


def extend(values: Values, outputs: Sequence[Node], numbers: Numbers = DOUBLES) -> None:
    """Add the outputs, and all on the way to them, to the values already known."""
    with np.errstate(all="ignore"):
        _run(schedule(outputs, values), values, numbers)


def _run(plan: Schedule, values: Values, numbers: Numbers) -> None:
    for node in plan.order:
        if node in plan.members:
            captured = {source: values[source] for source in plan.captured[node]}
            outer = [values[operand] for operand in outer_operands(node)]
            results = BINDER_RULES[node.op](node, plan.members[node], outer, captured, numbers)
            values.update(zip(plan.members[node], results, strict=True))
        elif node.op == "const":
            values[node] = numbers.constant(node.attr)
        elif node in values or is_member(node):
            continue
        elif node.op in ("custom", "stop"):
            values[node] = operation_of(node).value(*[values[arg] for arg in node.args])
        else:
            values[node] = numbers.apply(node.op, [values[arg] for arg in node.args])


def body_function(
    binder: Node, outputs: Sequence[Node], captured: Values, numbers: Numbers
) -> Callable[..., list[Any]]:
    """Some bodies of a binder, as a function of its variables."""
    variables = bound_variables(binder)
    plan = schedule(outputs, {*captured, *variables})

    def function(*arguments: Any) -> list[Any]:
        values = {**captured, **dict(zip(variables, arguments, strict=True))}
        _run(plan, values, numbers)
        return [values[node] for node in outputs]

    return function


def integrands_of(domain: Node, members: Sequence[Node]) -> tuple[list[Node], int]:
    """The distinct integrands, the driving one first, and how many of them are held to a tolerance."""
    controlled = dict.fromkeys([*bodies(domain), *(m.args[1] for m in members if m.op == "integral")])
    return list({**controlled, **dict.fromkeys(m.args[1] for m in members if m.op == "tally")}), len(controlled)


def _integrals(
    domain: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    integrands, controlled = integrands_of(domain, members)
    function = body_function(domain, integrands, captured, numbers)
    shape = np.broadcast_shapes(*map(np.shape, [*outer, *captured.values()]))
    settings = quadrature_of(domain)

    def at(*positions: Any) -> Any:
        return np.array(np.broadcast_arrays(positions[-1], *function(*positions))[1:])

    if domain.op == "interval":
        values, shortfalls = numbers.integrate(at, shape, outer, settings, controlled)
    else:  # one variable after the other, with the inner shortfalls as two more integrands
        unit = [numbers.constant(0), numbers.constant(1)]

        def across(first: Any) -> Any:
            inner = numbers.integrate(lambda second: at(first, second), first.shape, unit, settings, controlled)
            return np.concatenate([inner.values, inner.shortfalls])

        values, own = numbers.integrate(across, shape, unit, settings, controlled)
        inherited = np.where(values[-2:] > settings.rtol * abs(values[0]) + settings.atol, values[-2:], 0)
        shortfalls = own[0] + inherited[0], own[1] + inherited[1]
    return [shortfalls[m.attr] if m.op == "shortfall" else values[integrands.index(m.args[1])] for m in members]


def run_loop(
    step: Callable[..., Sequence[Any]], state: Sequence[Any], limit: int, numbers: Numbers = DOUBLES
) -> list[Any]:
    """Iterate `step(*state) -> (condition, *next state)` for each element until its condition is false."""
    running: Any = True
    for _ in range(limit + 1):
        condition, *following = step(*state)
        running = running & numbers.is_true(condition)
        if not np.any(running):
            break
        state = [np.where(running, new, old)[()] for new, old in zip(following, state, strict=True)]
    return [np.where(running, np.nan, value)[()] for value in state]


def _states(
    binder: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    last = run_loop(body_function(binder, bodies(binder), captured, numbers), outer, binder.attr.options[0], numbers)
    return [last[member.attr] for member in members]


def _totals(
    batch: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    rows, ndim = batch.attr.options[0].rows, max(map(np.ndim, captured.values()), default=0)
    columns = rows.reshape(*rows.shape, *[1] * ndim)
    summands = body_function(batch, [member.args[1] for member in members], captured, numbers)(*columns)
    return [np.broadcast_arrays(summand, columns[0])[0].sum(axis=0) for summand in summands]


# (binder, members, outer operands, captured values, number type) -> the members' values
BINDER_RULES: dict[str, Callable[[Node, Sequence[Node], Sequence[Any], Values, Numbers], list[Any]]] = {
    "interval": _integrals,
    "square": _integrals,
    "loop": _states,
    "batch": _totals,
    "root": lambda binder, members, outer, captured, numbers: list(outer),
}
