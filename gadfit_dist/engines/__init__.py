"""Three ways to get a model's values and derivatives, and the choice between them."""
