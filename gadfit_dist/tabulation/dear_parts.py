"""What is dear enough for a table: integrals, long sums, and the special functions that SciPy computes by iterating.

A loop, a root or an operation of the user's own is not, however dear: it may jump and jump back between two nodes.
"""

from __future__ import annotations

from collections.abc import Container, Sequence

from ..ad.features import gaps_of
from ..ad.graph import Node, bodies, bound_variables, is_binder, is_member, postorder
from ..ad.operations import OPERATIONS
from ..ad.scopes import split_scope
from ..integrals.integral import DOMAINS

_DEAR_CALL = 500  # in plain operations; about ten times as dear as reading a table
_DEAR_FUNCTIONS = frozenset(
    {
        *("jv", "jve", "yv", "yve", "yn", "iv", "ive", "kv", "kve", "kn", "struve", "modstruve"),
        *("airy", "airye", "kelvin", "ber", "bei", "ker", "kei", "berp", "beip", "kerp", "keip", "pbdv"),
        *("hyp0f1", "hyp1f1", "hyp2f1", "hyperu", "wright_bessel", "zeta", "lambertw", "wofz", "voigt_profile"),
        *("exp1", "expi", "expn", "gammainc", "gammaincc", "betainc", "betaincc", "stdtr", "owens_t"),
        *("ellipkinc", "ellipeinc", "ellipj"),
    }
)


def is_dear_call(node: Node) -> bool:
    call = OPERATIONS[node.op].library_call if node.op in OPERATIONS else None
    return call is not None and call.name in _DEAR_FUNCTIONS


def operations_in(node: Node) -> int:
    """How many plain operations take as long as this one, as a guess."""
    return _DEAR_CALL if is_dear_call(node) or node.op == "custom" else 1


def is_dear_sum(binder: Node) -> bool:
    def work(each: Node) -> int:
        inside, _ = split_scope(bodies(each), bound_variables(each))
        (length,) = each.attr.options
        return int(length) * sum(work(node) if node.op == "sum" else operations_in(node) for node in inside)

    return binder.op == "sum" and work(binder) >= _DEAR_CALL


def integrals_of(binder: Node) -> list[Node]:
    """The binder itself if it is an integral's domain; else the domains that a march integrates over in each turn."""
    if binder.op != "march":
        return [binder] if binder.op in DOMAINS else []
    own = {variable.attr for variable in bound_variables(binder)}
    return [node for node in postorder(bodies(binder)) if node.op in DOMAINS and not own.isdisjoint(node.free)]


def made_with(call: Node, nodes: Sequence[Node], varying: Container[Node], in_value: Container[Node]) -> set[Node]:
    """A special function, and what its derivatives make from its operands alone. `nodes` are in postorder.

    A derivative may be a difference of several calls. That is taken before the table, whose errors it would blow up.
    """
    from_operands = set(call.args)
    from_calls: set[Node] = set()
    for node in nodes:
        is_operation = bool(node.args) and not (is_binder(node) or is_member(node) or node.op == "custom")
        if not (is_operation and all(arg in from_operands or arg.op == "const" for arg in node.args)):
            continue
        if node in varying and not is_dear_call(node) and (node in in_value or gaps_of(node)):
            continue
        from_operands.add(node)
        if node in varying and (is_dear_call(node) or not from_calls.isdisjoint(node.args)):
            from_calls.add(node)
    return from_calls
