"""A kernel with parts that need a whole dataset: ODEs, and reductions of x. They come first, and become inputs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..ad.graph import Node, placeholder, postorder, rebuild, rewrite
from ..arrays import Floats
from ..kernels.kernel import NEVER, Cancel, Folded, Segments, kernel_for
from ..sums.over_points import DatasetRows, needs_whole_datasets
from .ode import Ode
from .ode_solver import solve_each
from .right_side import right_side_of


def _binders(outputs: Sequence[Node]) -> list[Node]:
    return [node for node in postorder(outputs) if node.op == "ode"]


def has_stage(outputs: Sequence[Node]) -> bool:
    return bool(_binders(outputs)) or needs_whole_datasets(outputs)


def is_compilable(outputs: Sequence[Node], inputs: Sequence[Node] = ()) -> bool:
    """Whether no ODE varies within an integral, a loop or another ODE."""
    return not any(binder.free for binder in _binders(outputs))


class _Stage:
    """The solves of one system, at some times for each point."""

    def __init__(self, binders: Sequence[Node], uniforms: Sequence[Node], inputs: Sequence[Node]) -> None:
        """The first of the binders is the whole system. The others are parts of it, or ask for other times."""
        self._right_side, captured = right_side_of(binders[0])
        self.times = list(dict.fromkeys(Ode.of(binder).time for binder in binders))
        # The operands may be the states of an earlier ODE.
        self._operands = Staged(uniforms, inputs, [*self.times, *Ode.of(binders[0]).conditions, *captured])

    def solve(self, segments: Segments, values: Floats, cancel: Cancel) -> Floats:
        """(times, points, states)."""
        rows = self._operands.evaluate(segments, values, cancel)
        times, operands = rows[: len(self.times)], rows[len(self.times) :]
        states = np.zeros((len(times), segments.points, self._right_side.state_count))
        for start, stop in pairwise(segments.offsets.tolist()):
            if start < stop and not cancel.is_set():
                points = slice(start, stop)
                states[:, points] = solve_each(self._right_side, times[:, points], operands[:, points], cancel)
        return states


def _systems(outputs: Sequence[Node]) -> list[list[Node]]:
    """The ODEs that the outputs read, in groups whose first contains the others."""
    read = [node for node in postorder(outputs, lambda node: () if node.op == "ode" else node.args) if node.op == "ode"]
    groups: dict[Ode, list[Node]] = {}
    for binder in sorted(read, key=lambda binder: -len(Ode.of(binder).states)):
        ode = Ode.of(binder)
        whole = next((other for other in groups if ode.is_part_of(other)), ode)
        groups.setdefault(whole, []).append(binder)
    return list(groups.values())


class Staged:
    """Has the methods of a `Kernel`."""

    def __init__(self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self._stages: list[_Stage] = []
        self._states: dict[tuple[int, int, int], Node] = {}  # (stage, time, state) -> the input that holds it
        self._dataset_rows = DatasetRows(inputs, outputs)
        inputs, outputs = self._dataset_rows.inputs, self._dataset_rows.outputs
        if _binders(outputs):
            outputs = self._cut(uniforms, inputs, outputs)
        self._kernel = kernel_for(uniforms, [*inputs, *self._states.values()], outputs)

    def _cut(self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]) -> list[Node]:
        """The outputs, with a new input for each state that they read."""
        systems = _systems(outputs)
        self._stages = [_Stage(binders, uniforms, inputs) for binders in systems]
        stage_of = {binder: index for index, binders in enumerate(systems) for binder in binders}

        def cut(node: Node, args: tuple[Node, ...]) -> Node:
            if node.op != "ode_state" or node.args[0] not in stage_of:
                return rebuild(node, args)
            stage = stage_of[node.args[0]]
            time = self._stages[stage].times.index(Ode.of(node.args[0]).time)
            return self._states.setdefault((stage, time, node.attr), placeholder("state", len(self._states)))

        return rewrite(outputs, cut)

    def _with_states(self, segments: Segments, values: Floats, cancel: Cancel) -> Segments:
        segments = self._dataset_rows.extend(segments)
        if not self._stages:
            return segments
        solutions = [stage.solve(segments, values, cancel) for stage in self._stages]
        states = [solutions[stage][time, :, state] for stage, time, state in self._states]
        return segments.with_inputs([*segments.inputs, *states])

    def evaluate(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> Floats:
        return self._kernel.evaluate(self._with_states(segments, values, cancel), values, cancel)

    def evaluate_and_count(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> tuple[Floats, float]:
        return self._kernel.evaluate_and_count(self._with_states(segments, values, cancel), values, cancel)

    def fold(
        self, segments: Segments, values: Floats, form: str, columns: int, own: int, cancel: Cancel = NEVER
    ) -> Folded:
        return self._kernel.fold(self._with_states(segments, values, cancel), values, form, columns, own, cancel)
