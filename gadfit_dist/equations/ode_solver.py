"""Solve an ODE at given times: share its trajectories, and find its absolute tolerances."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values
from ..ad.graph import Node, outer_operands
from ..arrays import Floats
from ..errors import InputError
from ..kernels.kernel import NEVER, Cancel
from .ode import Ode
from .right_side import RightSide, right_side_of
from .trajectory import Conditions, Sample, Trajectory

_MOST_KEPT_TRAJECTORIES = 256
_MOST_KEPT_BYTES = 2**26

# A default tolerance is a fraction of its state's *scale*: its initial size, or else a guess that is then checked.
_SCALE_OF_ZEROS = 2.0**-10  # the guess if all states start at zero. One that is too small costs only a few steps
_SMALLEST_PEAK = 1e-5  # of its scale: a state that stays below this was not resolved, and is solved again
_MOST_REFINEMENTS = 6
_ROUNDING_LEVEL = 1e-12  # of the largest state: one below this that cannot be resolved is taken for rounding error
_OTHER_GUESSES = (2.0**40, 2.0**80, 2.0**-60)  # factors on the scales, for when a solve fails on its tolerances


class _Failures(threading.local):
    first = ""


_failures = _Failures()


def take_failure() -> str:
    """Why the first solve in this thread failed since this was last asked; empty if none did."""
    failure = _failures.first
    _failures.first = ""
    return failure


class _Shelf:
    """The latest trajectories, so that the datasets of one system share a solve, whatever their models and chunks.

    A thread takes one off the shelf while it uses it. So none ever waits for another's solve.
    """

    def __init__(self) -> None:
        self._trajectories: OrderedDict[Hashable, Trajectory] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def take(self, key: Hashable) -> Trajectory | None:
        with self._lock:
            trajectory = self._trajectories.pop(key, None)
            if trajectory:
                self._bytes -= trajectory.records.nbytes
            return trajectory

    def put(self, key: Hashable, trajectory: Trajectory) -> None:
        with self._lock:
            if key not in self._trajectories:
                self._trajectories[key] = trajectory
                self._bytes += trajectory.records.nbytes
            while len(self._trajectories) > _MOST_KEPT_TRAJECTORIES or self._bytes > _MOST_KEPT_BYTES:
                _, oldest = self._trajectories.popitem(last=False)
                self._bytes -= oldest.records.nbytes


_shelf = _Shelf()


class _Side:
    """The times on one side of the start, as ascending positions."""

    def __init__(
        self, right_side: RightSide, conditions: Conditions, direction: int, positions: Floats, cancel: Cancel
    ) -> None:
        self._right_side = right_side
        self._conditions = conditions
        self._direction = direction
        self._positions = positions
        self._cancel = cancel

    def solve(self) -> Sample:
        options = self._right_side.options
        if not options.scales_tolerances:
            return self._sample(np.ones(options.size))
        sizes = abs(self._conditions.first[: options.size])
        guess = sizes[sizes > 0].min() if sizes.any() else _SCALE_OF_ZEROS
        scales = np.where(sizes > 0, sizes, guess)
        sample = self._refined(scales)
        if sample.failure and sample.failure.may_be_tolerance:
            for factor in _OTHER_GUESSES:
                other = self._refined(scales * factor)
                if other.failure is None:
                    return other
        return sample

    def _refined(self, scales: Floats) -> Sample:
        """Solve until no state stays far below its scale."""
        sample = self._sample(scales)
        is_rounding = np.zeros(len(scales), dtype=bool)
        for _ in range(_MOST_REFINEMENTS):
            peaks = sample.peaks
            is_unresolved = (peaks > 0) & (peaks < _SMALLEST_PEAK * scales) & ~is_rounding
            if sample.failure or not is_unresolved.any():
                break
            # Rounded to a power of 256, so that datasets with different times mostly ask for the same trajectory.
            finer = np.where(is_unresolved, np.ldexp(1.0, np.frexp(peaks)[1] // 8 * 8), scales)
            attempt = self._sample(finer)
            may_be_rounding = is_unresolved & (peaks < _ROUNDING_LEVEL * peaks.max())
            if attempt.failure and may_be_rounding.any():
                is_rounding |= may_be_rounding
            else:
                scales = finer
                sample = attempt
        return sample

    def _sample(self, scales: Floats) -> Sample:
        right_side, conditions = self._right_side, self._conditions
        # A sensitivity has the scale of its state.
        tolerances = (conditions.tolerances.reshape(-1, len(scales)) * scales).ravel()
        conditions = conditions._replace(tolerances=np.clip(tolerances, 1e-290, 1e290))
        key = right_side, self._direction, np.hstack(conditions).tobytes()
        trajectory = _shelf.take(key) or Trajectory(right_side, conditions, self._direction)
        sample = trajectory.sample(self._positions, self._cancel)
        if right_side.is_pure and trajectory.is_whole:
            _shelf.put(key, trajectory)
        return sample


def _conditions_of(right_side: RightSide, operands: Floats) -> Conditions:
    first = 2 + right_side.point_count
    tolerances = first + right_side.state_count
    captured = tolerances + right_side.state_count
    return Conditions(
        start=float(operands[0]),
        max_step=float(operands[1]),
        points=operands[2:first].copy(),
        first=operands[first:tolerances].copy(),
        tolerances=operands[tolerances:captured],
        captured=operands[captured:].copy(),
    )


def _note_failure(message: str) -> None:
    _failures.first = _failures.first or message


def solve(right_side: RightSide, times: Floats, operands: Floats, cancel: Cancel = NEVER) -> Floats:
    """(times, states); NaN beyond a failure. The operands are `Ode.conditions`, then what the bodies capture.

    The times may be in any order, repeat, and lie on both sides of the start.
    """
    conditions = _conditions_of(right_side, operands)
    states = np.full((len(times), right_side.state_count), np.nan)
    if not conditions.max_step > 0:
        _note_failure(f"The max_step of an ODE must be positive, not {conditions.max_step}.")
        return states
    if not np.isfinite(conditions.start + conditions.first.sum() + conditions.tolerances.sum()):
        return states
    is_finite = np.isfinite(times)
    is_later = times >= conditions.start
    for direction, is_on_side in ((1, is_later & is_finite), (-1, ~is_later & is_finite)):
        if is_on_side.any():
            indices = np.flatnonzero(is_on_side)
            indices = indices[np.argsort(direction * times[indices], kind="stable")]
            sample = _Side(right_side, conditions, direction, direction * times[indices], cancel).solve()
            states[indices] = sample.states
            if failure := sample.failure:
                missed = times[indices[np.isnan(sample.states[:, 0]).argmax()]]
                _note_failure(
                    f"The ODE solver stopped at t = {failure.time:.8g}, short of {missed:.8g}: {failure.reason}."
                )
    return states


def solve_each(right_side: RightSide, times: Floats, operands: Floats, cancel: Cancel = NEVER) -> Floats:
    """For times (k, points) and operands (n, points), the states (k, points, states). Equal columns are one solve."""
    if (operands == operands[:, :1]).all():
        return solve(right_side, times.ravel(), operands[:, 0], cancel).reshape(*times.shape, -1)
    states = np.empty((*times.shape, right_side.state_count))
    cases, case_of_point = np.unique(operands, axis=1, return_inverse=True)
    order = np.argsort(case_of_point.ravel(), kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(case_of_point.ravel()))[:-1])
    for case, points in zip(cases.T, groups, strict=True):
        found = solve(right_side, times[:, points].ravel(), case, cancel)
        states[:, points] = found.reshape(len(times), len(points), -1)
    return states


def _evaluate(
    binder: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    if not isinstance(numbers.constant(0), float):
        raise InputError("gd.odeint works in double precision only.")
    right_side, captured_nodes = right_side_of(binder)
    known = {**captured, **dict(zip(outer_operands(binder), outer, strict=True))}
    ode = Ode.of(binder)
    nodes = [ode.time, *ode.conditions, *captured_nodes]
    rows = np.array(np.broadcast_arrays(*(known.get(node, node.attr) for node in nodes)), dtype=np.float64)
    shape = rows.shape[1:]
    if rows.size == 0:
        return [np.empty(shape) for _ in members]
    rows = rows.reshape(len(nodes), -1)
    (states,) = solve_each(right_side, rows[:1], rows[1:])
    return [states[:, member.attr].reshape(shape)[()] for member in members]


BINDER_RULES["ode"] = _evaluate
