"""The corner of the normal equations, assembled and factored over the workers' MPI ranks.

Each call carries all that its matrix is made from. Ranks keep the last few, all alike, and make again any other.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import pickle
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ClusterError, InputError
from ..execution import mpi
from ..execution.cluster import DaskExecutor
from ..execution.worker import Holding
from ..linalg import scalapack
from ..linalg.system import Border, Factor
from .chunk import Chunk
from .problem import Problem
from .weighing import linearise

SCALAPACK_CROSSOVER = 4000  # shared parameters; docs/performance.md has the measurement
_KEPT = 2


def _rank_and_library() -> tuple[int | None, str]:
    try:
        if mpi.world() is not None:
            scalapack.library()
        return mpi.world_rank(), ""
    except ClusterError as error:
        return None, str(error)


def find_ranks(client: Any, required: bool) -> dict[str, int] | None:
    """Each worker's MPI rank, if all are ranks of one job and have ScaLAPACK."""
    found = {} if client is None else client.run(_rank_and_library)
    ranks = {name: rank for name, (rank, _) in found.items()}
    if ranks and None not in ranks.values() and len(set(ranks.values())) == len(ranks):
        return ranks if required or len(ranks) > 1 else None
    if not required:
        return None
    raise ClusterError(
        next((why for _, why in found.values() if why), "")
        or "linear_solver='scalapack' needs Dask workers that are MPI ranks: start the script with mpirun or "
        f"`gadfit-dist submit --mpi`, and pass client=gd.connect(). {scalapack.INSTALL}"
    )


class _Matrix(NamedTuple):
    number: int
    values: Floats
    column_of: Any
    size: int
    shape: tuple[int, int]
    block: int


class _Recipe(NamedTuple):
    number: int
    damping: Floats
    held: Flags
    eliminated: Floats
    norms: Floats


def _rows(holding: Holding, chunks: list[int], matrix: _Matrix) -> Any:
    """This worker's rows of the Jacobian, in the corner's columns."""
    from scipy.sparse import csr_array, vstack

    parts = [csr_array((0, matrix.size))]
    for chunk in (holding.tasks[number] for number in chunks):
        assert isinstance(chunk, Chunk)
        entries = linearise(chunk, matrix.values, holding.cancel).jacobian.tocoo()
        columns = matrix.column_of[chunk.slots[entries.col]]
        kept = (columns >= 0) & (columns < matrix.size)
        parts.append(csr_array((entries.data[kept], (entries.row[kept], columns[kept])), (chunk.points, matrix.size)))
    return vstack(parts, format="csr")


def _kept(cache: dict[int, Any], number: int, make: Callable[[], Any]) -> Any:
    if number not in cache and len(cache) >= _KEPT:
        del cache[next(iter(cache))]
    cache[number] = cache.pop(number) if number in cache else make()
    return cache[number]


def _prepare(holding: Holding, chunks: list[int], message: bytes) -> Callable[[Any], Any]:
    what, matrix, recipe, argument = pickle.loads(message)
    extras = holding.extras
    matrices, factors = extras.setdefault("matrices", {}), extras.setdefault("factors", {})
    is_needed = what != "close" and matrix.number not in matrices and (recipe is None or recipe.number not in factors)
    rows = _rows(holding, chunks, matrix) if is_needed else None

    def collective(comm: Any) -> Any:
        if "grid" not in extras:
            extras["grid"] = scalapack.Grid(comm, matrix.shape, matrix.size, matrix.block)
        grid = extras["grid"]

        def own() -> Any:
            return _kept(matrices, matrix.number, lambda: grid.gram(rows))

        if what in ("close", "times"):
            return grid.close() if what == "close" else grid.times(own(), argument)
        factor, scale, dropped, pivot = _kept(factors, recipe.number, lambda: grid.cholesky(own(), *recipe[1:]))
        if what == "solve":
            return grid.solve(factor, argument * scale) * scale, dropped, pivot
        diagonal, forms = grid.variances(factor, argument * scale)
        return diagonal * scale**2, forms

    return collective


class SpreadCorners:
    """Makes the corner for each point of one fit."""

    def __init__(self, executor: DaskExecutor, ranks: dict[str, int], problem: Problem, block: int, shape: Any) -> None:
        count, size = len(ranks), problem.structure.border
        if shape is None:
            rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
            shape = rows, count // rows
        if not (
            np.shape(shape) == (2,)
            and all(isinstance(n, Integral) and int(n) > 0 for n in shape)
            and math.prod(shape) == count
        ):
            raise InputError(
                f"grid must be (rows, columns) whose product is the number of workers, {count}; not {shape!r}."
            )
        if not (isinstance(block, Integral) and block >= 1):
            raise InputError(f"block_size must be a positive whole number, not {block!r}.")
        if size < max(shape):
            raise InputError(
                f"The {size} shared parameters are too few for a grid of {shape}. Use schur=False, or another "
                "linear_solver."
            )
        # Every rank gets at least one block.
        self._template: _Matrix = _Matrix(
            0, problem.start, problem.column_of, size, tuple(shape), min(int(block), size // max(shape))
        )
        self._executor: DaskExecutor = executor
        self._ranks: mpi.Ranks = mpi.Ranks(executor.roster, ranks)
        self.numbers: itertools.count[int] = itertools.count()
        self._is_open: bool = False

    def __call__(self, values: Floats, gradient: Floats, norms: Floats) -> Border:
        return _Corner(self, self._template._replace(number=next(self.numbers), values=values), gradient, norms)

    def ask(self, what: str, matrix: _Matrix, recipe: _Recipe | None = None, argument: Any = None) -> Any:
        shares, message = (self._executor.balancer.shares(), pickle.dumps((what, matrix, recipe, argument), protocol=5))
        self._is_open = False
        answer = self._ranks.call(what, _prepare, lambda name: (shares.get(name, []), message))
        self._is_open = what != "close"
        return answer

    def close(self) -> None:
        if self._is_open:  # not after a failure, when the ranks may not be in step
            with contextlib.suppress(ClusterError):
                self.ask("close", self._template)


class _Corner(Border):
    def __init__(self, corners: SpreadCorners, matrix: _Matrix, gradient: Floats, norms: Floats) -> None:
        self._corners, self._matrix, self.gradient, self.norms = corners, matrix, gradient, norms

    def times(self, vector: Floats) -> Floats:
        return np.asarray(self._corners.ask("times", self._matrix, None, vector))

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Any, norms: Floats
    ) -> Factor:
        rows = np.empty((0, len(norms) + 1)) if rows is None else rows
        damping, held = 0 * norms if damping is None else damping, norms < 0 if held is None else held
        recipe = _Recipe(next(self._corners.numbers), damping, held, np.ascontiguousarray(rows[:, :-1]), norms)
        return _CornerFactor(
            lambda what, argument: self._corners.ask(what, self._matrix, recipe, argument),
            rows[:, -1] @ rows[:, :-1] - self.gradient,
        )


class _CornerFactor(Factor):
    def __init__(self, ask: Callable[[str, Floats], Any], right: Floats) -> None:
        self._ask = ask
        self.step, self.dropped, self.smallest_pivot = ask("solve", right)

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._ask("solve", right)[0])

    def variances_with(self, rows: Floats) -> tuple[Floats, Floats]:
        diagonal, forms = self._ask("invert", rows)
        return diagonal, forms

    def variances(self) -> Floats:
        return self.variances_with(np.empty((0, len(self.step))))[0]
