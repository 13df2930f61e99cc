"""Three ways to get a function's values and derivatives, the choice between them, and the audit of that choice."""
