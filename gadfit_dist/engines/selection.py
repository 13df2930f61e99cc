"""The choice of an engine for a model, from the values of its first dataset."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from . import choice
from .base import Engine
from .for_models import ModelCandidates
from .model import Model

Choice = choice.Choice[Engine]


@dataclass
class Setting:
    model: Model
    free: tuple[int, ...]
    own: int
    allow_sparse: bool
    x: Callable[[], Sequence[Floats]]
    uniforms: Floats
    lower: Floats
    upper: Floats


def choose_engine(setting: Setting, derivatives: str) -> Choice:
    start = np.resize(setting.uniforms, max(len(setting.lower), len(setting.uniforms)))
    places = np.arange(len(setting.uniforms))
    arguments = setting.model, setting.free, setting.own, setting.allow_sparse, None, setting.x, places, start
    return choice.choose_engine(ModelCandidates(*arguments, setting.lower, setting.upper), derivatives)
