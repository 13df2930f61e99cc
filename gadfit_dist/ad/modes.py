"""Forward and reverse mode. Both map graphs to graphs, so higher derivatives are compositions."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Mapping, Sequence

from .graph import ZERO, Node, is_binder, is_member, postorder
from .operations import mulz, operation_of
from .scopes import dependencies

Partial = tuple[Node, Node]  # a dependency, and the derivative with respect to it


class Active(dict[Node, None]):
    """The nodes through which the sources move the outputs, in order."""

    def __init__(self, sources: Container[Node]) -> None:
        super().__init__()
        self.sources = sources


# How a member of a binder is differentiated: (node, active nodes) -> partials. The module that defines a binder
# enters its rule here; a member without one is constant.
MEMBER_RULES: dict[str, Callable[[Node, Active], list[Partial]]] = {}


def _partials(node: Node, active: Active) -> list[Partial]:
    if is_member(node):
        return MEMBER_RULES[node.op](node, active)
    rule = operation_of(node).partials
    assert rule is not None
    return [pair for pair in zip(node.args, rule(node, *node.args), strict=True) if pair[0] in active]


def _is_differentiable(node: Node) -> bool:
    if is_member(node):
        return node.op in MEMBER_RULES
    return is_binder(node) or (bool(node.args) and operation_of(node).partials is not None)


def _active_nodes(outputs: Sequence[Node], sources: Collection[Node], leaves: Container[Node]) -> Active:
    active = Active(sources)
    for node in postorder(outputs, dependencies, leaves):
        if node in sources or (
            node not in leaves and _is_differentiable(node) and any(d in active for d in dependencies(node))
        ):
            active[node] = None
    return active


def forward(
    outputs: Sequence[Node], tangents: Mapping[Node, Node], leaves: Container[Node] | None = None
) -> list[Node]:
    """The derivative of each output along the given tangents. Nothing behind `leaves` is looked at."""
    active = _active_nodes(outputs, tangents, tangents if leaves is None else leaves)
    derivative = dict(tangents)
    for node in active:
        if node not in tangents and not is_binder(node):
            total = ZERO
            for dependency, slope in _partials(node, active):
                total = total + mulz(slope, derivative[dependency])
            derivative[node] = total
    return [derivative.get(node, ZERO) for node in outputs]


def reverse(seeds: Mapping[Node, Node], sources: Sequence[Node], leaves: Container[Node] | None = None) -> list[Node]:
    """The derivative of `Sum seed * output` with respect to each source, with the seeds held constant.

    Nothing behind `leaves` is looked at; by default the sources are the leaves, and so independent.
    """
    wanted = set(sources)
    leaves = wanted if leaves is None else leaves
    active = _active_nodes(list(seeds), wanted, leaves)
    adjoint = dict(seeds)
    for node in reversed(active):
        weight = adjoint.get(node, ZERO)
        if weight is ZERO or node in leaves or not _is_differentiable(node):
            continue
        for dependency, slope in _partials(node, active):
            adjoint[dependency] = adjoint.get(dependency, ZERO) + mulz(weight, slope)
    return [adjoint.get(node, ZERO) for node in sources]
