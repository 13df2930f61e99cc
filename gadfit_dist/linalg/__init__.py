"""The linear systems of a step: dense, block-arrow, matrix-free and distributed."""
