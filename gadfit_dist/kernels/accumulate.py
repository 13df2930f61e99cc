"""Fold a tile of Jacobian rows into a small matrix, so that the Jacobian is never stored.

    fold(tile, count, columns, matrix, stride of the matrix)

The tile has one row of memory per column of the Jacobian, the residual last, zero beyond `count`.
"""

from __future__ import annotations

from .ir import INTEGER, POINTER, Function, Module, Value, four_sums
from .machine import STRIDE, Routine, Target, compiled_once, standalone_routine

_BLOCK_ROWS, BLOCK_COLUMNS = 2, 4  # of the Gram matrix at a time: its sums and their operands fit in the registers
_UNDERFLOWING_SQUARE = 1e-300  # a column shorter than the root of this cannot be divided by


def _new_fold() -> Function:
    return Module().function(POINTER, INTEGER, INTEGER, POINTER, INTEGER)


def _write_gram(target: Target) -> Function:
    """Add J^T J to the upper triangle, block by block. What lands outside the triangle is to be ignored."""
    f, lanes = _new_fold(), target.lanes
    tile, count, columns, matrix, stride = f.parameters

    def add_block(i: Value, j: Value, is_diagonal: bool) -> None:
        height = BLOCK_COLUMNS if is_diagonal else _BLOCK_ROWS
        sums = [[f.variable(0.0, lanes=lanes) for _ in range(BLOCK_COLUMNS)] for _ in range(height)]
        left, right = tile + i * STRIDE, tile + j * STRIDE
        with f.range(0, count, lanes, nonempty=True) as k:
            others = [(right + k + b * STRIDE).load(lanes) for b in range(BLOCK_COLUMNS)]
            for a, line in enumerate(sums):
                own = others[a] if is_diagonal else (left + k + a * STRIDE).load(lanes)
                for b in range(a if is_diagonal else 0, BLOCK_COLUMNS):
                    line[b].set(f.fma(own, others[b], line[b].get()))
        for a, line in enumerate(sums):
            entries = matrix + (i + a) * stride + j
            entries[0] = entries.load(BLOCK_COLUMNS) + four_sums([total.get() for total in line])

    with f.range(0, columns, BLOCK_COLUMNS, nonempty=True) as j:
        with f.range(0, j, _BLOCK_ROWS) as i:
            add_block(i, j, is_diagonal=False)
        add_block(j, j, is_diagonal=True)
    return f


@compiled_once
def gram_routine(target: Target) -> Routine:
    return standalone_routine(lambda: _write_gram(target), target, "gram")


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
