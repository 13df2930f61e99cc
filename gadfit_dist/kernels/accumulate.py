"""Fold a tile of Jacobian rows into a small matrix, so that the Jacobian is never stored.

    fold(tile, count, columns, matrix, stride of the matrix)

The tile has one row of memory per column of the Jacobian, the residual last, zero beyond `count`.
"""

from __future__ import annotations

from .ir import INTEGER, POINTER, Function, Module, Value, four_sums
from .machine import STRIDE, Routine, Target, compiled_once

BLOCK_ROWS, BLOCK_COLUMNS = 2, 4  # of the Gram matrix at a time: its sums and their operands fit in the registers
_UNDERFLOWING_SQUARE = 1e-300  # a column shorter than the root of this cannot be divided by


def _new_fold() -> Function:
    return Module().function(POINTER, INTEGER, INTEGER, POINTER, INTEGER)


@compiled_once
def gram_routine(target: Target) -> Routine:
    """Add J^T J to the upper triangle, block by block. What lands outside the triangle is to be ignored."""
    f, lanes = _new_fold(), target.lanes
    tile, count, columns, matrix, stride = f.parameters
    with (
        f.range(0, columns, BLOCK_ROWS, nonempty=True) as i,
        f.range(i.round_down(BLOCK_COLUMNS), columns, BLOCK_COLUMNS, nonempty=True) as j,
    ):
        sums = [[f.variable(0.0, lanes=lanes) for _ in range(BLOCK_COLUMNS)] for _ in range(BLOCK_ROWS)]
        left, right = tile + i * STRIDE, tile + j * STRIDE
        with f.range(0, count, lanes, nonempty=True) as k:
            others = [(right + k + b * STRIDE).load(lanes) for b in range(BLOCK_COLUMNS)]
            for a, line in enumerate(sums):
                own = (left + k + a * STRIDE).load(lanes)
                for other, total in zip(others, line, strict=True):
                    total.set(f.fma(own, other, total.get()))
        for a, line in enumerate(sums):
            entries = matrix + (i + a) * stride + j
            entries[0] = entries.load(BLOCK_COLUMNS) + four_sums([total.get() for total in line])
    return Routine(f, target, "gram")


@compiled_once
def root_routine(target: Target) -> Routine:
    """Update R to the triangular factor of [R; J], by one Householder reflection per column. Destroys the tile."""
    f, lanes = _new_fold(), 2 * target.lanes
    tile, count, columns, matrix, stride = f.parameters

    def dot(a: Value, b: Value) -> Value:
        total = f.variable(0.0, lanes=lanes)
        with f.range(0, count, lanes, nonempty=True) as k:
            total.set(f.fma((a + k).load(lanes), (b + k).load(lanes), total.get()))
        return total.get().sum()

    with f.range(0, columns, nonempty=True) as i:
        column, top = tile + i * STRIDE, matrix + i * stride
        below = dot(column, column)
        with f.when(~(below < _UNDERFLOWING_SQUARE)):
            # The reflection's vector is (head, column); it sends the column to (-norm, 0).
            norm = f.intrinsic("copysign", f.intrinsic("sqrt", f.fma(top[i], top[i], below)), top[i])
            head = top[i] + norm
            top[i] = -norm
            with f.range(i + 1, columns) as j:
                other = tile + j * STRIDE
                amount = f.fma(head, top[j], dot(column, other)) / (-norm * head)
                top[j] = f.fma(amount, head, top[j])
                with f.range(0, count, lanes, nonempty=True) as k:
                    other[k] = f.fma(amount, (column + k).load(lanes), (other + k).load(lanes))
    return Routine(f, target, "root")
