"""A fitted model at many dear points: from tables at the integrals' own tolerances, checked against direct integrals.

Without this, the residuals or the plot of a fit would take a hundred times as long as the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..engines.economy import Economy
from .accuracy import tables_alone
from .chunk import Chunk
from .effort import LONG_CURVE
from .pointwise import ask_here, model_values
from .table_check import CheckedValues


class CurveValues(NamedTuple):
    model: Floats
    economies: dict[int, Economy] | None  # by which it was computed; None for direct integrals


def _direct_seconds(chunk: Chunk) -> float:
    """The count of a fit's nodes is at a loose tolerance, so it may raise the engine's guess but not lower it."""
    return chunk.points * max(chunk.program.engine.seconds_per_point, chunk.program.direct_seconds_per_point)


def _checked_tables(chunks: Sequence[Chunk], values: Floats) -> CurveValues | None:
    """None if there are no tables worth their kernel, or if they fail their check."""
    with_tables = [chunk for chunk in chunks if any(chunk.program.effort.tables)]
    economies = tables_alone(with_tables) if sum(map(_direct_seconds, with_tables)) >= LONG_CURVE else {}
    if not economies:
        return None
    parts = ask_here(chunks, CheckedValues(values, economies=economies))
    trusted = [part for part in parts if part is not None]
    return CurveValues(np.concatenate(trusted), economies) if len(trusted) == len(parts) else None


def checked_economies(chunks: Sequence[Chunk], values: Floats) -> dict[int, Economy] | None:
    """For another request at the same points and values."""
    checked = _checked_tables(chunks, values)
    return checked.economies if checked else None


def curve_values(chunks: Sequence[Chunk], values: Floats) -> CurveValues:
    """At the chunks' points, end to end."""
    return _checked_tables(chunks, values) or CurveValues(model_values(chunks, values), None)
