"""Arrays that share their elements: a write to one shows in all, or the trace is refused."""

from __future__ import annotations

import weakref
from collections.abc import Sequence

import numpy as np

from .branches import NeedsUnrolling, refuse
from .node_arrays import NodeArray, expanded


class Storage:
    """The nodes of a traced array: its real part and, if it is complex, its imaginary part.

    A view shares its cells with its base, as NumPy's does its memory. Where it cannot, as for a slice of a long axis,
    it is *detached*, and none of the family may be written to while it lives.
    """

    __slots__ = ("__weakref__", "_family", "_is_detached", "parts")

    def __init__(self, parts: Sequence[NodeArray]) -> None:
        self.parts = parts
        self._family: list[weakref.ref[Storage]] | None = None
        self._is_detached = False

    def own(self) -> list[weakref.ref[Storage]]:
        """Before the first view or write, make sure that no unrelated array has the same cells."""
        if self._family is None:
            self.parts = [part.copy() for part in self.parts]
            self._family = [weakref.ref(self)]
        return self._family

    def adopt(self, view: Storage, is_detached: bool = False) -> None:
        """Take in a view that was made after `own`."""
        view._family = self.own()
        view._family.append(weakref.ref(view))
        shares_cells = np.may_share_memory(view.parts[0].cells, self.parts[-1].cells) or np.may_share_memory(
            view.parts[0].cells, self.parts[0].cells
        )
        view._is_detached = is_detached or self._is_detached or bool(self.parts[0].lengths) or not shares_cells

    def prepare_to_write(self) -> bool:
        """Whether others will see the write."""
        family = self.own()
        living = [member for reference in family if (member := reference()) is not None]
        family[:] = map(weakref.ref, living)
        if len(living) == 1:
            if self._is_detached:
                self._family = None
                self._is_detached = False
                self.own()
            return False
        if any(member._is_detached for member in living):
            refuse("an array is changed while a view of it is in use", "change a copy", NeedsUnrolling)
        return True

    def replace(self, parts: Sequence[NodeArray], is_shared: bool) -> None:
        """Take new values, which have cells of their own."""
        if not is_shared:
            self.parts = parts
            return
        for old, new in zip(self.parts, parts, strict=True):
            if new.axis != old.axis:
                refuse("values per point are written to a view of a plain array", "make that array from x")
            if new is not old:
                old.cells[...] = expanded(new).cells
