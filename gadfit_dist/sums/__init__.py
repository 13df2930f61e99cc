"""Sums and other reductions: over a table or a grid, as loops in the graph; and over the points of a dataset."""
