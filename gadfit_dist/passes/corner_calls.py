"""What a rank does for the corner that is spread over ScaLAPACK's grid.

Each call carries all that its matrix and its factor are made from. Ranks keep the last of each, all alike, and make
again any other.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from ..arrays import Flags, Floats
from ..execution.messages import Excerpt
from ..execution.roster import Lost
from ..execution.worker import Holding
from ..linalg.scalapack import Cholesky, Grid
from .chunk import Chunk
from .weighing import linearise

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
    from scipy.sparse import csr_array

Result = TypeVar("Result")


class GridPlan(NamedTuple):
    shape: tuple[int, int]
    size: int  # of the corner
    block: int


class Share(NamedTuple):
    """One rank's rows of the Jacobian, and so its term of the matrix."""

    number: int  # of the matrix
    chunks: list[int]
    excerpt: Excerpt  # of the two vectors
    values: Floats
    column_of: Floats  # of each value; -1 if it is fixed


class Factoring(NamedTuple):
    """How a factor is made from the matrix."""

    number: int
    damping: Floats
    held: Flags
    eliminated: Floats
    norms: Floats


class Solution(NamedTuple):
    vector: Floats
    dropped: Flags
    smallest_pivot: float


def _rows(holding: Holding, share: Share, size: int) -> csr_array:
    """In the corner's columns."""
    from scipy.sparse import csr_array, vstack

    values = share.excerpt.restore(share.values)
    column_of = share.excerpt.restore(share.column_of)
    parts = [csr_array((0, size))]
    for chunk in map(holding.tasks.get, share.chunks):
        if not isinstance(chunk, Chunk):
            raise Lost
        entries = linearise(chunk, values, holding.cancel).jacobian.tocoo()
        columns = column_of[chunk.slots].astype(int)[entries.col]
        kept = (columns >= 0) & (columns < size)
        parts.append(csr_array((entries.data[kept], (entries.row[kept], columns[kept])), (chunk.points, size)))
    if holding.cancel.is_set():  # the kernels have stopped early
        raise Lost
    return vstack(parts, format="csr")


def _kept(cache: dict[int, Result], number: int, make: Callable[[], Result]) -> Result:
    """The old one goes before the new one is made."""
    if number not in cache:
        cache.clear()
        cache[number] = make()
    return cache[number]


class RankMeans(NamedTuple):
    """A rank's means for one call."""

    grid: Grid
    matrix: Callable[[], Floats]
    factors: dict[int, Cholesky]

    def factor(self, recipe: Factoring) -> Cholesky:
        def make() -> Cholesky:
            return self.grid.cholesky(self.matrix(), recipe.damping, recipe.held, recipe.eliminated, recipe.norms)

        return _kept(self.factors, recipe.number, make)


class CornerCall(ABC, Generic[Result]):
    @abstractmethod
    def run(self, workspace: RankMeans) -> Result: ...


@dataclass
class Times(CornerCall[Floats]):
    vector: Floats

    def run(self, workspace: RankMeans) -> Floats:
        return workspace.grid.times(workspace.matrix(), self.vector)


@dataclass
class Solve(CornerCall[Solution]):
    recipe: Factoring
    right: Floats

    def run(self, workspace: RankMeans) -> Solution:
        factor = workspace.factor(self.recipe)
        return Solution(workspace.grid.solve(factor, self.right), factor.dropped, factor.smallest_pivot)


@dataclass
class Invert(CornerCall[tuple[Floats, Floats]]):
    recipe: Factoring
    combinations: Floats

    def run(self, workspace: RankMeans) -> tuple[Floats, Floats]:
        factor = workspace.factor(self.recipe)
        workspace.factors.clear()  # it is about to be overwritten
        return workspace.grid.variances(factor, self.combinations)


def prepare(
    call: CornerCall[Result], plan: GridPlan, share: Share, generation: int, holding: Holding
) -> Callable[[Intracomm], Result]:
    """`generation` changes whenever a rank may have lost what it kept. All then start afresh, and so stay alike."""
    kept = holding.extras
    if kept.get("generation") != generation:
        kept.clear()
        kept.update(generation=generation, matrices={}, factors={})
    rows = None if share.number in kept["matrices"] else _rows(holding, share, plan.size)

    def collective(comm: Intracomm) -> Result:
        if "grid" not in kept:
            kept["grid"] = Grid(comm, *plan)
        matrix = partial(_kept, kept["matrices"], share.number, partial(kept["grid"].gram, rows))
        return call.run(RankMeans(kept["grid"], matrix, kept["factors"]))

    return collective


def prepare_closing(holding: Holding) -> Callable[[Intracomm], None]:
    grid = holding.extras.get("grid")
    if grid is None:
        raise Lost
    return lambda _: grid.close()
