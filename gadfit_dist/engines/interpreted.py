"""The paths of a model, for numbers finer than doubles."""

from .model import Model
from .paths import Paths


def InterpretedEngine(model: Model, free: tuple[int, ...]) -> Paths:
    return Paths(model)
