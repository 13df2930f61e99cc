"""All of quadrature: the node, its derivative, the rules, and the compiled and the NumPy driver."""
