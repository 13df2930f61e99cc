"""The lines of a report that say what was fitted."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..problem.dataset_table import examples_of
from ..problem.origin import column_choices
from .summary import Summary


def _abridged(items: list[str], most: int) -> list[str]:
    return items if len(items) <= most else [*items[: most - 1], f"... {items[-1]} ({len(items):,} in all)"]


def _numbers(values: Floats, most: int) -> str:
    flat = values.ravel()
    if (flat == flat[0]).all():
        return f"{flat[0]:.8g}"
    if len(flat) > most:
        return f"{flat.min():.8g} to {flat.max():.8g}"
    return "[" + ", ".join(f"{value:.8g}" for value in flat) + "]"


def _declarations(result: Summary, most: int) -> dict[str, list[str]]:
    layout = result._layout
    starts = []
    bounds = []
    priors = []
    for name, slots in layout.slots.items():
        span = slots.span
        if not layout.is_free[span].any():
            continue  # its value is in the table
        start = "solved for" if layout.lacks_start[span].any() else f"= {_numbers(layout.start[span], most)}"
        starts.append(f"{name} {start}")
        lower = f"{_numbers(layout.lower[span], most)} <= " if np.isfinite(layout.lower[span]).any() else ""
        upper = f" <= {_numbers(layout.upper[span], most)}" if np.isfinite(layout.upper[span]).any() else ""
        if lower or upper:
            bounds.append(f"{lower}{name}{upper}")
        if name in layout.with_priors:
            mean = _numbers(layout.prior_mean[span], most)
            priors.append(f"{name} = {mean} +/- {_numbers(layout.prior_deviation[span], most)}")
    return {"start": starts, "bounds": bounds, "priors": priors}


def description(result: Summary, most: int) -> list[tuple[str, str]]:
    """Headings and their text, with at most `most` items of any list."""
    recipe = result.recipe
    origins = [dataset.origin for dataset in examples_of(result.datasets)]
    files = [f"{each.file} ({each.table})" if each.table else each.file for each in filter(None, origins)]
    lines = [("model", name) for name in _abridged([model.name for model in recipe.models], most)]
    lines.append(("files", ", ".join(_abridged(list(dict.fromkeys(files)), most))))
    lines += [("columns", choice) for choice in _abridged(column_choices(origins), most)]
    for heading, items in _declarations(result, most).items():
        lines.append((heading, "; ".join(_abridged(items, 3 * most))))
    lines.append(("options", ", ".join(f"{name}={text}" for name, text in recipe.options.items())))
    lines.append(("versions", ", ".join(f"{name} {version}" for name, version in recipe.versions.items())))
    return [(heading, text) for heading, text in lines if text]
