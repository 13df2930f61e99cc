"""From calls of NumPy and SciPy to a graph."""
