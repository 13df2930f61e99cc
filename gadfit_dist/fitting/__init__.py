"""The entry points: they put a problem, an executor and a solver together."""
