"""Long arrays of constants, read at a computed position, without a node for each element.

"constants" is a binder with no variables. Its outer operand is the position, and its option is the array as bytes,
so that equal tables are one node. Its member, "element", is the element there.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ad.evaluate import BINDER_RULES, Numbers, Values
from ..ad.graph import Node, bind, constant, make, outer_operands, rebuild
from ..ad.serial import SAVED_FORMS, SavedForm
from ..arrays import Floats
from ..kernels.inline import as_number
from ..kernels.ir import Value
from ..kernels.maps import CALLS, MapWriter


def element(values: ArrayLike, position: Node) -> Node:
    """The element of the flattened array at a whole position. One outside it gives the nearest end."""
    table = bind("constants", [], [position], [], np.asarray(values, dtype=np.float64).tobytes())
    return make("element", (table,))


def values_of(table: Node) -> Floats:
    return np.frombuffer(table.attr.options[0])


def rebuild_and_read(node: Node, args: tuple[Node, ...]) -> Node:
    """`rebuild`, but an element at a constant position becomes that constant."""
    if node.op == "element" and (position := outer_operands(args[0])[0]).op == "const":
        return constant(values_of(args[0]).take(int(position.attr), mode="clip"))
    return rebuild(node, args)


def _evaluate(
    table: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    positions = np.nan_to_num(np.asarray(outer[0], dtype=np.float64)).astype(np.intp)
    entries = values_of(table).take(positions, mode="clip")
    is_double = isinstance(numbers.constant(0), float)
    return [entries if is_double else entries + numbers.constant(0)]


def _write(writer: MapWriter, table: Node, count: Value) -> None:
    values = values_of(table)
    writer.unit.kept.append(values)
    start = writer.f.pointer_to(values.ctypes.data)
    (member,) = writer.plan.members[table]
    row = writer.result_row(member)
    with writer.f.range(0, count) as i:
        position = as_number(writer.at(outer_operands(table)[0], i)).max(0).min(len(values) - 1)
        row[i] = start[position.to_integer()]


def _is_sound(table: Node) -> bool:
    variables, outer, options = table.attr
    has_numbers = len(options) == 1 and type(options[0]) is bytes and len(options[0]) > 0
    return (variables, outer, len(table.args)) == (0, 1, 1) and has_numbers and len(options[0]) % 8 == 0


BINDER_RULES["constants"] = _evaluate
CALLS["constants"] = _write
SAVED_FORMS["constants"] = SavedForm(("element",), _is_sound)
