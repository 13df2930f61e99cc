"""Evaluate a graph without compiling it, on numbers or on arrays of them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import Node, bound_variables, is_member, outer_operands
from .operations import OPERATIONS, TRUTH_VALUED, operation_of
from .scopes import Schedule, schedule

Values = dict[Node, Any]


class Precision(NamedTuple):
    """What an approximate method needs to know of a number type."""

    parse: Callable[[str], Any]  # a number from its decimal digits
    digits: int
    epsilon: Any
    rtol: float | None = None  # if set, this replaces the tolerances that the model asks for


class Numbers:
    """A number type: here, double precision in NumPy."""

    def precision(self) -> Precision:
        return Precision(float, 16, sys.float_info.epsilon)

    def constant(self, value: float) -> Any:
        return np.float64(value)

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        result = OPERATIONS[op].value(*args)
        return result * 1.0 if op in TRUTH_VALUED else result

    def is_true(self, value: Any) -> Any:
        return value != 0


DOUBLES = Numbers()

# How a binder is evaluated: (binder, members, outer operands, captured values, number type) -> the members' values.
# Each construct enters its own rule.
BinderRule = Callable[[Node, Sequence[Node], Sequence[Any], Values, Numbers], list[Any]]
BINDER_RULES: dict[str, BinderRule] = {}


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
