"""Sums over arrays of data, as loops in the graph."""
