"""The corner of the normal equations, assembled and factored over the workers' MPI ranks: the driver's side."""

from __future__ import annotations

import contextlib
import itertools
import math
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ClusterError, InputError
from ..execution import mpi
from ..execution.cluster import DaskExecutor
from ..execution.roster import Lost
from ..linalg.scalapack_library import INSTALL, library
from ..linalg.system import Border, Factor
from .corner_calls import CornerCall, Factoring, GridPlan, Invert, Result, Share, Solve, Times, prepare, prepare_closing
from .prepared_problem import PreparedProblem
from .requests import Gradient

if TYPE_CHECKING:
    from distributed import Client

SCALAPACK_CROSSOVER = 4000  # shared parameters; docs/performance.md has the measurement
_MOST_TRIES = 4  # of one call, when the ranks lose the fit, as they do if the client reconnects


def _rank_and_library() -> tuple[int | None, str]:
    try:
        if mpi.world() is not None:
            library()
        return mpi.world_rank(), ""
    except ClusterError as error:
        return None, str(error)


def find_ranks(client: Client | None, required: bool) -> dict[str, int] | None:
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
        f"`gadfit-dist submit --mpi`, and pass client=gd.connect(). {INSTALL}"
    )


def _squarest(count: int) -> tuple[int, int]:
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    return rows, count // rows


def _grid_plan(ranks: int, size: int, block: int, shape: tuple[int, int] | None) -> GridPlan:
    shape = _squarest(ranks) if shape is None else shape
    is_pair = np.shape(shape) == (2,) and all(isinstance(n, Integral) and int(n) > 0 for n in shape)
    if not is_pair or math.prod(shape) != ranks:
        raise InputError(
            f"grid must be (rows, columns) whose product is the number of workers, {ranks}; not {shape!r}."
        )
    if not (isinstance(block, Integral) and block >= 1):
        raise InputError(f"block_size must be a positive whole number, not {block!r}.")
    if size < max(shape):
        raise InputError(
            f"The {size} shared parameters are too few for a grid of {shape}. Use schur=False, or another "
            "linear_solver."
        )
    rows, columns = shape
    return GridPlan((rows, columns), size, min(int(block), size // max(shape)))  # every rank gets at least one block


class SpreadCorners:
    """Makes the corner for each point of one fit."""

    def __init__(
        self,
        executor: DaskExecutor,
        ranks: dict[str, int],
        problem: PreparedProblem,
        block: int,
        shape: tuple[int, int] | None,
    ) -> None:
        self._plan: GridPlan = _grid_plan(len(ranks), problem.structure.border, block, shape)
        self._column_of: Floats = problem.column_of.astype(float)
        self._executor: DaskExecutor = executor
        self._ranks: mpi.Ranks = mpi.Ranks(executor.roster, ranks)
        self.numbers: itertools.count[int] = itertools.count()  # of matrices and factors
        self._is_open: bool = False

    def __call__(self, values: Floats, gradient: Floats, norms: Floats) -> Border:
        return _Corner(self, values, gradient, norms)

    def _call(self, call: CornerCall[Result], matrix: int, values: Floats) -> Result:
        shares = self._executor.balancer.shares()
        generation = self._executor.roster.fresh_starts

        def prepare_for(name: str) -> mpi.Prepare[Result]:
            chunks = shares.get(name, [])
            excerpt = self._executor.excerpt(name, chunks, len(values))
            share = Share(matrix, chunks, excerpt, excerpt.cut(values), excerpt.cut(self._column_of))
            return partial(prepare, call, self._plan, share, generation)

        self._is_open = False
        answer = self._ranks.call(type(call).__name__.lower(), prepare_for)
        self._is_open = True
        assert answer is not None
        return answer

    def ask(self, call: CornerCall[Result], matrix: int, values: Floats) -> Result:
        """On the matrix of that number, which is the corner at these values."""
        for _ in range(_MOST_TRIES):
            try:
                return self._call(call, matrix, values)
            except Lost:
                self._executor.roster.fresh_starts += 1
                self._executor.run(Gradient(values))  # any pass sends the workers what they have lost
        raise ClusterError(f"The MPI ranks have lost the fit {_MOST_TRIES} times in a row. See the job's log.")

    def close(self) -> None:
        if self._is_open:  # not after a failure, when the ranks may not be in step
            self._is_open = False
            with contextlib.suppress(ClusterError, Lost):
                self._ranks.call("close", lambda _: prepare_closing)


class _Corner(Border):
    def __init__(self, corners: SpreadCorners, values: Floats, gradient: Floats, norms: Floats) -> None:
        self.gradient = gradient
        self.norms = norms
        self._corners = corners
        self._values = values
        self._number = next(corners.numbers)

    def ask(self, call: CornerCall[Result]) -> Result:
        return self._corners.ask(call, self._number, self._values)

    def times(self, vector: Floats) -> Floats:
        return self.ask(Times(vector))

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Floats | None, norms: Floats
    ) -> Factor:
        size = len(norms)
        rows = np.empty((0, size + 1)) if rows is None else rows
        eliminated = np.ascontiguousarray(rows[:, :size])
        residual = rows[:, size]
        recipe = Factoring(
            number=next(self._corners.numbers),
            damping=np.zeros(size) if damping is None else damping,
            held=np.zeros(size, dtype=bool) if held is None else held,
            eliminated=eliminated,
            norms=norms,
        )
        return _CornerFactor(self, recipe, residual @ eliminated - self.gradient)


class _CornerFactor(Factor):
    def __init__(self, corner: _Corner, recipe: Factoring, right: Floats) -> None:
        self._corner = corner
        self._recipe = recipe
        self.step, self.dropped, self.smallest_pivot = corner.ask(Solve(recipe, right))

    def solve(self, right: Floats) -> Floats:
        return self._corner.ask(Solve(self._recipe, right)).vector

    def variances_with(self, rows: Floats) -> tuple[Floats, Floats]:
        return self._corner.ask(Invert(self._recipe, rows))

    def variances(self) -> Floats:
        diagonal, _ = self.variances_with(np.empty((0, len(self.step))))
        return diagonal
