"""Integrals, loops, derivatives and equations, for use inside a model and outside."""
