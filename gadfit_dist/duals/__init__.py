"""Forward mode on whole arrays: NumPy's and SciPy's functions on arrays that carry their derivatives."""

from . import arithmetic, formulas, linear, matrices, signals  # noqa: F401  (they enter their rules in the table)
