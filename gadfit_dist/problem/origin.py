"""Where a dataset's numbers came from."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

ROW_NUMBER = "row number"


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

    def describe_columns(self, y: str | None = None) -> str:
        roles = {"x": ", ".join(self.x), "y": y or self.y, "imag": self.imag, "sigma": self.sigma}
        return "; ".join(f"{role} = {name}" for role, name in (roles | {"sigma_x": self.sigma_x}).items() if name)


def is_named(column: str) -> bool:
    return not re.fullmatch(r"(column \d+)?", column)
