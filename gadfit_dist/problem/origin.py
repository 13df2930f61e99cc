"""Where a dataset's numbers came from."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError

ROW_NUMBER = "row number"
_MOST_NAMES = 4


@dataclass(frozen=True)
class Origin:
    """Columns go by their names with their units, or as "column 2" if the file has no names."""

    file: str
    table: str  # empty if the file has only one
    x: tuple[str, ...]
    y: str
    imag: str = ""
    sigma: str = ""  # empty unless it is a column
    sigma_x: str = ""
    constants: dict[str, float] = field(default_factory=dict)

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any], variables: int) -> Origin:
        texts = {name: str(text) for name, text in saved.items() if name not in ("x", "constants")}
        if len(saved["x"]) != variables:
            raise InputError(f"A dataset has {variables} variable(s), but names for {len(saved['x'])}.")
        constants = {str(name): float(value) for name, value in saved["constants"].items()}
        return cls(x=tuple(map(str, saved["x"])), constants=constants, **texts)

    def describe_columns(self, y: str | None = None) -> str:
        roles = {"x": ", ".join(self.x), "y": y or self.y, "imag": self.imag, "sigma": self.sigma}
        return "; ".join(f"{role} = {name}" for role, name in (roles | {"sigma_x": self.sigma_x}).items() if name)


def is_named(column: str) -> bool:
    return not re.fullmatch(r"(column \d+)?", column)


def column_choices(origins: Iterable[Origin | None]) -> list[str]:
    """Each distinct choice of columns. Those that differ only in y, as a wide table's do, count as one."""
    ys_by_rest: dict[str, dict[str, Origin]] = {}
    for origin in filter(None, origins):
        ys_by_rest.setdefault(origin.describe_columns("y"), {}).setdefault(origin.y, origin)
    choices = []
    for by_y in ys_by_rest.values():
        names = list(by_y)
        if len(names) > _MOST_NAMES:
            names = [names[0], names[1], f"... {names[-1]} ({len(names):,} columns)"]
        choices.append(next(iter(by_y.values())).describe_columns(", ".join(names)))
    return choices
