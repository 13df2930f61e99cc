"""What stands in for SciPy's `Rotation` where its angles vary: one rotation, as its matrix."""

from __future__ import annotations

import numpy as np

from .dual import Value, gathered, refuse
from .rules import plain_if_constant, varies_within

_AXES = dict(zip("xyz", np.eye(3), strict=True))


def _about(vector: Value) -> Value:
    """Rodrigues' formula, for a vector whose length is the angle. Written with sinc, it holds at zero too."""
    x, y, z = vector
    cross = gathered([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    half_turns = np.sqrt(np.sum(vector * vector)) / np.pi
    return np.eye(3) + np.sinc(half_turns) * cross + np.sinc(half_turns / 2) ** 2 / 2 * (cross @ cross)


def _radians(angles: Value, degrees: bool) -> Value:
    angles = np.atleast_1d(gathered(angles))
    if angles.ndim > 1:
        refuse("a stack of rotations depends on the parameters", "make one at a time")
    return np.radians(angles) if degrees else angles


class _Rotation:
    def __init__(self, matrix: Value) -> None:
        self._matrix = matrix

    def as_matrix(self) -> Value:
        return self._matrix.copy()

    def inv(self) -> _Rotation:
        return _Rotation(self._matrix.T)

    def apply(self, vectors: Value, inverse: bool = False) -> Value:
        return gathered(vectors) @ (self._matrix if inverse else self._matrix.T)

    def __mul__(self, other: Value) -> _Rotation:
        return _Rotation(self._matrix @ other.as_matrix())

    def __rmul__(self, other: Value) -> _Rotation:
        return _Rotation(other.as_matrix() @ self._matrix)


class Rotations:
    """Stands in for the class."""

    def __getattr__(self, name: str) -> Value:
        return getattr(self._scipys(), name)

    @staticmethod
    def _scipys() -> Value:
        from scipy.spatial.transform import Rotation

        return Rotation

    def from_rotvec(self, rotvec: Value, degrees: bool = False) -> Value:
        if not varies_within(rotvec):
            return self._scipys().from_rotvec(plain_if_constant(rotvec), degrees=degrees)
        return _Rotation(_about(_radians(rotvec, degrees)))

    def from_euler(self, seq: str, angles: Value, degrees: bool = False) -> Value:
        if not varies_within(angles):
            return self._scipys().from_euler(seq, plain_if_constant(angles), degrees=degrees)
        matrix = np.eye(3)
        for axis, angle in zip(seq.lower(), _radians(angles, degrees), strict=True):
            turn = _about(angle * _AXES[axis])
            matrix = matrix @ turn if seq.isupper() else turn @ matrix  # capitals turn about the moving axes
        return _Rotation(matrix)
