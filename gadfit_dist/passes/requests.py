"""What a solver asks of the chunks: the normal equations, or their products with a vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, sum_by_index
from ..engines.economy import KernelWithEconomy
from ..kernels.kernel import Cancel, fold_rows
from .answers import Answer, Block, DenseBlock, Products, SparseBlock, Sums
from .chunk import Chunk, Request
from .weighing import linearise, scaled, sums_by_segment, weighed_rows, whitened

_NO_PRODUCTS = Products(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))


@np.errstate(all="ignore")
def _sparse_block(chunk: Chunk, values: Floats, cancel: Cancel, product_rows: int) -> SparseBlock:
    """With the products in the first `product_rows` rows of J^T J."""
    jacobian, rows, weighed = linearise(chunk, values, cancel)
    products = _NO_PRODUCTS
    if product_rows:
        left = jacobian if product_rows == len(chunk.slots) else jacobian[:, :product_rows]
        matrix = (left.T @ jacobian).tocoo()
        above = matrix.row < matrix.col
        products = Products(matrix.row[above], matrix.col[above], matrix.data[above])
    return SparseBlock(
        gradient=weighed.residual @ jacobian,
        squares=sum_by_index(jacobian.indices, jacobian.data**2, len(chunk.slots)),
        products=products,
        sums=sums_by_segment(chunk, rows, weighed),
    )


@dataclass
class NormalBlock(Request[Block]):
    """[J r]^T [J r] if the form is "gram", or a triangular root of it if it is "root"."""

    form: str

    @property
    def name(self) -> str:
        return self.form

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Block]:
        program = chunk.program
        engine = program.engine
        if engine.is_sparse:
            return Answer([_sparse_block(chunk, self.values, cancel, len(chunk.slots))])
        own = len(program.own_active)
        columns = len(engine.active) + 1  # the residual is the last
        if program.keeps_outputs and isinstance(chunk.fused_kernel, KernelWithEconomy):
            folded = fold_rows(list(chunk.fused_outputs(self.values, cancel)), chunk.offsets, self.form, columns, own)
            sums = Sums(folded.sums)
        elif chunk.fused_kernel is not None:
            folded = chunk.fused_kernel.fold(chunk.fused_segments, self.values, self.form, columns, own, cancel)
            sums = Sums(folded.sums)
        else:
            rows, weighed = weighed_rows(chunk, self.values, cancel)
            slopes = scaled(whitened(chunk, rows.slopes), weighed.scale)
            folded = fold_rows([*slopes, weighed.residual], chunk.offsets, self.form, columns, own)
            sums = sums_by_segment(chunk, rows, weighed)
        return Answer([DenseBlock(folded.own, sums)], {program.number: folded.common}, self.form == "root")


class OwnEquations(Request[SparseBlock]):
    """The normal equations without the products of two common columns, which stay on ScaLAPACK's ranks."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[SparseBlock]:
        own_columns = len(chunk.slots) - len(chunk.common_slots)
        return Answer([_sparse_block(chunk, self.values, cancel, own_columns)])


class Gradient(Request[SparseBlock]):
    """J^T r and the diagonal of J^T J, with no products."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[SparseBlock]:
        return Answer([_sparse_block(chunk, self.values, cancel, 0)])


@dataclass
class Product(Request[Floats]):
    """J^T J times a direction, which has an entry for each of the values."""

    direction: Floats

    @np.errstate(all="ignore")
    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Floats]:
        jacobian = linearise(chunk, self.values, cancel).jacobian
        image = jacobian @ self.direction[chunk.slots]
        return Answer([image @ jacobian])


@dataclass
class Curvature(Request[Floats]):
    """J^T times the second derivative of the residuals along a direction."""

    direction: Floats

    @np.errstate(all="ignore")
    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Floats]:
        jacobian, _, weighed = linearise(chunk, self.values, cancel)
        segments = chunk.engine_segments(self.values)
        second = chunk.program.engine.curvature(segments, self.values, self.direction, cancel)
        image = whitened(chunk, second) * weighed.scale
        return Answer([image @ jacobian])
