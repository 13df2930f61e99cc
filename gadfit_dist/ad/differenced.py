"""The derivative of one operation by differences, as nodes: for where no rule is known. The rest stays exact."""

from __future__ import annotations

import sys
from collections.abc import Callable

from .graph import Node, apply, where

Function = Callable[[Node], Node]

FOURTH_ORDER_STEP = 1e-3  # of the scale on which the function changes; it balances the formula's error and rounding
_SHORT_STEP = 1e-6  # of x; it follows a thousand waves
_NOISE = 200 * sys.float_info.epsilon  # the relative error that a special function may have


def with_step(function: Function, x: Node, step: Node | float) -> Node:
    """Central differences of the fourth order."""
    step = apply("stop", step)
    near = function(x + step) - function(x - step)
    far = function(x + 2 * step) - function(x - 2 * step)
    return (8 * near - far) / (12 * step)


def on_unknown_scale(function: Function, x: Node) -> Node:
    """A long step has little rounding error, but may reach past a wave, a pole or the end of the domain.

    So it is used only where a short one, relative to x, confirms it as far as that one's rounding error allows.
    """
    size = apply("abs", x)
    long = with_step(function, x, FOURTH_ORDER_STEP * apply("max", size, 1))
    short = with_step(function, x, _SHORT_STEP * size)
    noise = _NOISE * apply("abs", function(x)) / (_SHORT_STEP * size)
    is_refuted = apply("or", apply("seam", noise, apply("abs", long - short)), apply("ne", long, long))
    return where(is_refuted, short, long)


def varying(name: str, args: tuple[Node, ...], position: int) -> Function:
    """An operation as a function of one of its arguments."""
    return lambda x: apply(name, *args[:position], x, *args[position + 1 :])
