"""The numbers in the cells of a text table."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats
from .dialect import WHITESPACE, Dialect

# Two NaNs that no text is parsed as.
EMPTY = float(np.int64(0x7FF8_0000_0000_0001).view(np.float64))
MARKED = float(np.int64(0x7FF8_0000_0000_0002).view(np.float64))  # as missing, by N/A or the like


def is_exactly(values: Floats, nan: float) -> Flags:
    return np.asarray(values.view(np.int64) == np.float64(nan).view(np.int64))


def parse_plain(
    lines: Sequence[str], dialect: Dialect, columns: Sequence[int], label: int | None
) -> tuple[Floats, list[str]]:
    """A row of numbers and a label for each line, by NumPy's parser. ValueError unless all are in the plain form."""
    text = "\n".join(lines)
    is_spaced = dialect.delimiter == WHITESPACE
    if '"' in text and (text.count('"') % 2 or (' "' in text and not is_spaced)):
        raise ValueError("NumPy would split these lines elsewhere")
    delimiter = None if is_spaced else dialect.delimiter

    def load(lines: Sequence[str], kind: type, columns: Sequence[int]) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of empty text
            return np.loadtxt(lines, kind, None, delimiter, usecols=columns, ndmin=2, quotechar='"')

    labels = []
    if label is not None:
        if "#" in text or "!" in text:
            raise ValueError("a comment may follow a label")
        labels = [str(name).strip() for name in load(lines, object, [label])[:, 0]]
    plain = text
    if dialect.decimal == ",":
        if dialect.delimiter == ",":
            raise ValueError("the decimal commas are in quotes")
        plain = plain.replace(".", "?").replace(",", ".")  # a separator of thousands must not pass for a point
    if "D" in plain or "d" in plain:  # Fortran's exponents
        plain = plain.replace("D", "e").replace("d", "e")
    numbers = load(lines if plain is text else plain.split("\n"), float, columns)
    if len(numbers) != len(lines):
        raise ValueError("a quote spans lines")
    return numbers, labels
