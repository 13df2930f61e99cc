"""The graph, the table of operations, and their derivatives. Nothing here knows of tracing or of machine code."""
