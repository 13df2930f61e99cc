"""The compiled engine: one tape for all points."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from functools import cached_property, lru_cache

import numpy as np

from .. import constructs  # noqa: F401  (a worker differentiates tapes that it never traced)
from ..ad.graph import ONE, ZERO, Node, bound_variables, is_binder, placeholder, postorder
from ..ad.modes import forward, reverse
from ..ad.operations import OPERATIONS, mulz
from ..ad.scopes import dependencies, schedule
from ..ad.tape import Tape
from ..arrays import Flags, Floats
from ..equations.staged import Staged, has_stage
from ..integrals.integral import DOMAINS
from ..integrals.shortfall import DERIVATIVES, VALUE, shortfall
from ..kernels.kernel import Cancel, Kernel, Segments
from ..kernels.machine import current_target
from ..tabulation.dear_parts import operations_in
from ..tracing.tracer import Tracer, as_tracer
from .base import Engine, Rows, input_nodes
from .economy import Economy, KernelWithEconomy, Savings
from .model import Signature
from .traits import accuracy_of

# From the model's value, y, sigma and a threshold: the residual, the factor of the slopes, and some sums.
Loss = Callable[[Tracer, Tracer, Tracer, Tracer], tuple[object, object, Sequence[object]]]

_LARGEST_DENSE_ARRAY = 40  # free entries of a table; a point that reads a longer one gets a sparse row
_SECONDS_PER_NODE = 3e-10
# How often a binder runs its body, as a guess.
_TURNS = {"interval": 200, "loop": 20, "ode": 2000}


def _work(outputs: Sequence[Node], known: Container[Node] = ()) -> float:
    """A guess at the operations that give the outputs from what is known."""
    plan = schedule(outputs, known)
    work: float = sum(operations_in(node) for node in plan.order if node.args and node not in known)
    for binder in plan.members:
        turns = binder.attr.options[0] if binder.op == "sum" else _TURNS.get(binder.op, 1)
        work += turns * _work(*plan.inside(binder))
    return work


def _has_steady_cost(node: Node) -> bool:
    """Integrals, loops and many special functions go on until they have converged."""
    if is_binder(node):
        return node.op == "sum"
    return node.op not in OPERATIONS or OPERATIONS[node.op].library_call is None


class CompiledEngine(Engine):
    name = "compiled"

    def __init__(self, tape: Tape, signature: Signature, free: tuple[int, ...], own: int, allow_sparse: bool) -> None:
        """`free` lists the uniforms that vary; the first `own` uniforms differ between datasets."""
        self.tape = tape
        self._free = free
        self._arguments = tape, signature, free, own, allow_sparse
        (self._value,) = tape.outputs
        self._x, self._uniforms = input_nodes(signature)
        self._kernels: dict[tuple[object, ...], Staged] = {}
        self._economical_kernels: dict[tuple[object, ...], Kernel] = {}
        self._economy: Economy | None = None
        self.savings = Savings(self._value, self._x, self._uniforms[:own])
        position = {node: index for index, node in enumerate(self._uniforms)}
        varying = {self._uniforms[index] for index in free if index >= own}
        self._lookups = [
            node
            for node in (postorder([self._value], dependencies) if allow_sparse else ())
            if node.op == "lookup"
            and all(position.get(entry, -1) >= own for entry in node.args[1:])
            and len(varying.intersection(node.args[1:])) > _LARGEST_DENSE_ARRAY
        ]
        self._tables = [np.array([position[entry] for entry in node.args[1:]]) for node in self._lookups]
        self.is_sparse = bool(self._lookups)
        direct = set(postorder([self._value], dependencies, set(self._lookups))) if self.is_sparse else position
        self.active = tuple(index for index in free if index < own or self._uniforms[index] in direct)
        self.splits_datasets = not has_stage(tape.outputs)
        self.releases_gil = all(node.op != "custom" for node in postorder(tape.outputs))
        self.has_steady_cost = all(map(_has_steady_cost, postorder(tape.outputs)))
        self.seconds_per_point = _SECONDS_PER_NODE * (2 * _work(tape.outputs) + len(self.active) ** 2 / 4 + 8)
        self.accuracy, self.slope_accuracy = accuracy_of(tape.outputs)
        levels = {bound_variables(node)[0].attr[0] for node in postorder(tape.outputs) if node.op in DOMAINS}
        self.guessed_nodes: int = _TURNS["interval"] ** len(levels)  # of a point, in `seconds_per_point`
        self.reports_shortfalls = bool(levels)

    def __reduce__(self) -> tuple[object, ...]:
        return compiled_engine, self._arguments

    @cached_property
    def _slopes(self) -> list[Node]:
        return reverse({self._value: ONE}, [*(self._uniforms[index] for index in self.active), *self._lookups])

    @cached_property
    def integrated_uniforms(self) -> Flags:
        """Those that an integral depends on."""
        inside = set(postorder([node for node in postorder([self._value]) if node.op in DOMAINS]))
        return np.array([node in inside for node in self._uniforms], dtype=bool)

    @cached_property
    def _shortfalls(self) -> list[Node]:
        return [shortfall(self._value, VALUE), shortfall(self._value, DERIVATIVES)]

    @property
    def _exposure(self) -> Node:
        return ZERO if self._economy is None else self.savings.exposure

    def without_unread_uniforms(self) -> CompiledEngine:
        """The same engine with no rows of slopes for the uniforms that its tape does not read."""
        tape, signature, free, own, allow_sparse = self._arguments
        read = set(postorder(tape.outputs))
        return compiled_engine(tape, signature, tuple(i for i in free if self._uniforms[i] in read), own, allow_sparse)

    def with_economy(self, economy: Economy) -> CompiledEngine:
        """The same engine for one pass of a fit, in which it spares integrals. The two share their kernels."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _economy=economy)
        return twin

    def _kernel(self, purpose: str, *details: object) -> Staged | KernelWithEconomy:
        key = (purpose, current_target().name, *details)
        make_graph = getattr(self, f"_{purpose}_graph")
        if self._economy is None:
            if key not in self._kernels:
                self._kernels[key] = Staged(*make_graph(*details))
            return self._kernels[key]
        has_tables = self._economy.coverage is not None
        key = (*key, has_tables)
        if key not in self._economical_kernels:
            uniforms, inputs, outputs = make_graph(*details)
            self._economical_kernels[key] = self.savings.kernel(uniforms, inputs, outputs, has_tables)
        return KernelWithEconomy(self._economical_kernels[key], self._economy)

    def _values_graph(self) -> tuple[Sequence[Node], ...]:
        return self._uniforms, self._x, [self._value, self._shortfalls[VALUE]]

    def values(self, segments: Segments, values: Floats, cancel: Cancel) -> tuple[Floats, Floats]:
        value, missed = self._kernel("values").evaluate(segments, values, cancel)
        return value, missed

    def _rows_graph(self) -> tuple[Sequence[Node], ...]:
        indices = [node.args[0] for node in self._lookups]
        return self._uniforms, self._x, [self._value, *self._shortfalls, self._exposure, *self._slopes, *indices]

    def rows_kernel(self) -> Staged | KernelWithEconomy:
        return self._kernel("rows")

    def rows(self, segments: Segments, values: Floats, cancel: Cancel) -> Rows:
        outputs = self.rows_kernel().evaluate(segments, values, cancel)
        dense, sparse, indices = np.split(outputs[4:], [len(self.active), len(self.active) + len(self._lookups)])
        if not self.is_sparse:
            return Rows(outputs[0], dense, outputs[1:3], exposure=outputs[3])
        indices = np.clip(np.nan_to_num(indices), 0, len(self._uniforms)).astype(np.int64)
        uniforms = np.array(
            [table.take(index, mode="clip") for table, index in zip(self._tables, indices, strict=True)]
        )
        return Rows(outputs[0], dense, outputs[1:3], uniforms, sparse, outputs[3])

    def _x_slopes_graph(self, varied: tuple[int, ...]) -> tuple[Sequence[Node], ...]:
        return self._uniforms, self._x, [self._value, *reverse({self._value: ONE}, [self._x[row] for row in varied])]

    def x_slopes(self, segments: Segments, varied: Sequence[int], values: Floats, cancel: Cancel) -> Floats:
        """The values, and then their derivatives with respect to these rows of x."""
        return self._kernel("x_slopes", tuple(varied)).evaluate(segments, values, cancel)

    def _curvature_graph(self, own: int) -> tuple[Sequence[Node], ...]:
        along = [placeholder("v", index) for index in range(len(self._uniforms))]
        tangents = {self._uniforms[index]: along[index] for index in self._free}
        second = forward(forward([self._value], tangents), tangents)
        return [*self._uniforms[:own], *along[:own], *self._uniforms[own:], *along[own:]], self._x, second

    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        own, common = (
            np.concatenate([index, index + len(values)], axis=-1) for index in (segments.own, segments.common)
        )
        both = Segments(segments.inputs, segments.offsets, own, common)
        kernel = self._kernel("curvature", segments.own.shape[1])
        return np.asarray(kernel.evaluate(both, np.concatenate([values, direction]), cancel)[0])

    def _fused_graph(self, loss: Loss, has_zero_weights: bool, has_sigma_row: bool) -> tuple[Sequence[Node], ...]:
        y, sigma, threshold, unused = (placeholder(name) for name in ("y", "sigma", "threshold", "unused"))
        *row, terms = loss(*(Tracer(node, -1) for node in (self._value, y, sigma, threshold)))
        residual, scale, *sums = (as_tracer(part).nodes for part in (*row, *terms))
        product = mulz if has_zero_weights else Node.__mul__  # such a row is zero, whatever its slopes are
        missed = self._shortfalls if self.reports_shortfalls else [ZERO, ZERO]
        exposed = ZERO if self._exposure is ZERO else mulz(scale, self._exposure) ** 2
        outputs = [
            *(ZERO if slope is ZERO else product(scale, slope) for slope in self._slopes),
            residual,
            *sums,
            exposed,
            *missed,
        ]
        if has_sigma_row:
            return [unused, *self._uniforms, threshold], [*self._x, y, sigma], outputs
        return [sigma, *self._uniforms, threshold], [*self._x, y], outputs

    def fused(self, loss: Loss, has_zero_weights: bool, has_sigma_row: bool) -> Staged | KernelWithEconomy:
        """Model, derivatives and loss in one kernel, whose outputs fold to the normal equations.

        The uniforms are sigma, the model's, and the loss's threshold. The inputs are x, y and perhaps sigma.
        """
        return self._kernel("fused", loss, has_zero_weights, has_sigma_row)


@lru_cache(maxsize=256)
def compiled_engine(
    tape: Tape, signature: Signature, free: tuple[int, ...], own: int, allow_sparse: bool
) -> CompiledEngine:
    return CompiledEngine(tape, signature, free, own, allow_sparse)
