"""A kernel with ODEs in it: those are solved first, once per segment, and their states become inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..ad.graph import Node, placeholder, postorder, rebuild, rewrite
from ..arrays import Floats
from ..kernels.kernel import NEVER, Cancel, Folded, Segments, kernel_for
from .ode_solver import solver_for
from .solutions import Ode


def _binders(outputs: Sequence[Node]) -> list[Node]:
    return [node for node in postorder(outputs) if node.op == "ode"]


def has_stage(outputs: Sequence[Node]) -> bool:
    return bool(_binders(outputs))


def is_compilable(outputs: Sequence[Node], inputs: Sequence[Node]) -> bool:
    """Whether each ODE is one problem per segment, which only the times vary in."""
    for binder in _binders(outputs):
        ode = Ode.of(binder)
        problem = [ode.start, *ode.first, *ode.tolerances, *ode.rates]
        if binder.free or _binders(binder.args) or not set(inputs).isdisjoint(postorder(problem)):
            return False
    return True


class Staged:
    """Has the methods of a `Kernel`."""

    def __init__(self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        odes = {binder: Ode.of(binder) for binder in _binders(outputs)}
        self._solves: list[tuple[Ode, list[Node]]] = []  # a system that is no part of another, and its times
        if odes:
            outputs, inputs = self._cut(odes, uniforms, inputs, outputs)
        self._kernel = kernel_for(uniforms, inputs, outputs)

    def _cut(
        self, odes: dict[Node, Ode], uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]
    ) -> tuple[list[Node], list[Node]]:
        solve_of = {}
        for binder, ode in sorted(odes.items(), key=lambda item: -len(item[1].states)):
            if not any(ode.is_part_of(whole) for whole, _ in self._solves):
                self._solves.append((ode, []))
            solve_of[binder] = next(i for i, (whole, _) in enumerate(self._solves) if ode.is_part_of(whole))
            if ode.time not in (times := self._solves[solve_of[binder]][1]):
                times.append(ode.time)
        places: dict[tuple[int, int, int], Node] = {}

        def cut(node: Node, args: tuple[Node, ...]) -> Node:
            if node.op != "ode_state":
                return rebuild(node, args)
            solve = solve_of[node.args[0]]
            place = solve, node.attr, self._solves[solve][1].index(odes[node.args[0]].time)
            return places.setdefault(place, placeholder("state", len(places)))

        outputs = rewrite(outputs, cut)
        self._places = list(places)
        operands = [
            [*times, ode.start, *ode.first, *ode.tolerances, *solver_for(ode).captured] for ode, times in self._solves
        ]
        self._operands = [kernel_for(uniforms, inputs, nodes) for nodes in operands]
        return outputs, [*inputs, *places.values()]

    def _with_states(self, segments: Segments, values: Floats, cancel: Cancel) -> Segments:
        if not self._solves:
            return segments
        solutions = []
        for (ode, times), kernel in zip(self._solves, self._operands, strict=True):
            operands, size = kernel.evaluate(segments, values, cancel), len(ode.states)
            solutions.append(np.zeros((size, len(times), segments.points)))
            for start, stop in zip(segments.offsets[:-1], segments.offsets[1:], strict=True):
                if not cancel.is_set():
                    at, case = operands[: len(times), start:stop], operands[len(times) :, start]
                    states = solver_for(ode).solve(at.ravel(), case[0], *np.split(case[1:], [size, 2 * size]))
                    solutions[-1][:, :, start:stop] = states.reshape(size, *at.shape)
        return segments.with_inputs(
            [*segments.inputs, *(solutions[solve][state, time] for solve, state, time in self._places)]
        )

    def evaluate(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> Floats:
        return self._kernel.evaluate(self._with_states(segments, values, cancel), values, cancel)

    def fold(
        self, segments: Segments, values: Floats, form: str, columns: int, own: int, cancel: Cancel = NEVER
    ) -> Folded:
        return self._kernel.fold(self._with_states(segments, values, cancel), values, form, columns, own, cancel)
