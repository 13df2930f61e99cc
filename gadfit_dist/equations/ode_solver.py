"""Solve an ODE at given times: share its trajectories, and find its absolute tolerances."""

from __future__ import annotations

import math
import operator
import threading
from collections import OrderedDict
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values
from ..ad.graph import Node, outer_operands
from ..arrays import Floats
from ..errors import InputError
from ..kernels.kernel import NEVER, Cancel
from .ode import Ode
from .ode_workspace import OdeWorkspace
from .right_side import RightSide, right_side_of
from .trajectory import Conditions, Sample, Trajectory

_MOST_KEPT_TRAJECTORIES = 256
_MOST_KEPT_BYTES = 2**26

# A default tolerance is a fraction of its state's *scale*: its initial size, or else a guess that is then checked.
_SCALE_OF_ZEROS = 2.0**-10  # the guess if all states start at zero. One that is too small costs only a few steps
_SMALLEST_PEAK = 1e-5  # of its scale: a state that stays below this was not resolved, and is solved again
_MOST_REFINEMENTS = 6
_SCALE_STEP = 256.0
_SMALLEST_TOLERANCE = 1e-290  # its inverse must not overflow
_ROUNDING_LEVEL = 1e-12  # of the largest state: one below this that cannot be resolved is taken for rounding error
_JITTER = 1e-14  # of each state: as much as the roundings of many steps add up to
_OTHER_GUESSES = (2.0**40, 2.0**80, 2.0**-60)  # factors on the scales, for when a solve fails on its tolerances


class _Failures(threading.local):
    first = ""


_failures = _Failures()


def take_failure() -> str:
    """Why the first solve in this thread failed since this was last asked; empty if none did."""
    failure = _failures.first
    _failures.first = ""
    return failure


class _Problem(NamedTuple):
    right_side: RightSide
    conditions: Conditions
    direction: int


class _Shelf:
    """The latest trajectories, so that the datasets of one system share a solve, whatever their models and chunks.

    A thread takes one off the shelf while it uses it. So none ever waits for another's solve.
    """

    def __init__(self) -> None:
        self._trajectories: OrderedDict[_Problem, Trajectory] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def take(self, problem: _Problem) -> Trajectory:
        """The problem's trajectory. A new one takes over the memory of the oldest, if that has to go anyway."""
        with self._lock:
            if trajectory := self._trajectories.pop(problem, None):
                self._bytes -= trajectory.records.nbytes
                return trajectory
            while len(self._trajectories) >= _MOST_KEPT_TRAJECTORIES or self._bytes > _MOST_KEPT_BYTES:
                _, trajectory = self._trajectories.popitem(last=False)
                self._bytes -= trajectory.records.nbytes
        if trajectory is None or trajectory.right_side is not problem.right_side:
            trajectory = Trajectory(problem.right_side)
        trajectory.begin(problem.conditions, problem.direction)
        return trajectory

    def put(self, problem: _Problem, trajectory: Trajectory) -> None:
        with self._lock:
            if self._trajectories.setdefault(problem, trajectory) is trajectory:
                self._bytes += trajectory.records.nbytes


_shelf = _Shelf()


def _sample(problem: _Problem, positions: Floats, cancel: Cancel) -> Sample:
    trajectory = _shelf.take(problem)
    sample = trajectory.sample(positions, cancel)
    if problem.right_side.is_pure and trajectory.is_whole:
        _shelf.put(problem, trajectory)
    return sample


def _scaled(problem: _Problem, scales: Sequence[float]) -> _Problem:
    """With its relative tolerances made absolute. A sensitivity has the scale of its state."""
    products = map(operator.mul, problem.conditions.tolerances, cycle(scales))
    tolerances = tuple([product + _SMALLEST_TOLERANCE for product in products])
    return _Problem(problem.right_side, problem.conditions._replace(tolerances=tolerances), problem.direction)


def _within_rounding(problem: _Problem, sample: Sample, positions: Floats, candidates: set[int]) -> set[int]:
    """The states that the rounding of the others would explain, such as the imaginary part of a population."""
    workspace = OdeWorkspace(problem.right_side)
    rates = problem.right_side.rates
    jitter = 1 + _JITTER * np.cos(np.arange(problem.right_side.state_count))
    noise = np.zeros(len(jitter))
    for row in (0, len(positions) // 2, -1):
        time = problem.direction * positions[row]
        workspace.begin(time, sample.states[row], problem.conditions.captured)
        noise = np.fmax(
            noise, abs(workspace.evaluate(rates, time, workspace.state * jitter) - workspace.evaluate(rates, time))
        )
    duration = abs(problem.direction * positions[-1] - problem.conditions.start)
    return {i for i in candidates if sample.peaks[i] < duration * noise[i]}


def _refined(problem: _Problem, scales: list[float], positions: Floats, cancel: Cancel) -> Sample:
    """Solve until no state stays far below its scale."""
    sample = _sample(_scaled(problem, scales), positions, cancel)
    rounding_errors: set[int] = set()
    for _ in range(_MOST_REFINEMENTS):
        peaks = sample.peaks
        unresolved = {i for i, peak in enumerate(peaks) if 0 < peak < _SMALLEST_PEAK * scales[i]} - rounding_errors
        if sample.failure:
            break
        tiny = {i for i in unresolved if peaks[i] < _ROUNDING_LEVEL * max(peaks)}
        if tiny:
            unresolved -= _within_rounding(problem, sample, positions, tiny)
        if not unresolved:
            break
        finer = scales.copy()
        for i in unresolved:
            # Rounded, so that datasets with different times mostly ask for the same trajectory.
            finer[i] = _SCALE_STEP ** math.floor(math.log(peaks[i], _SCALE_STEP))
        attempt = _sample(_scaled(problem, finer), positions, cancel)
        if attempt.failure and tiny:
            rounding_errors |= tiny
        else:
            scales = finer
            sample = attempt
    return sample


def _solve_side(problem: _Problem, positions: Floats, cancel: Cancel) -> Sample:
    options = problem.right_side.options
    if not options.scales_tolerances:
        return _sample(problem, positions, cancel)
    sizes = [abs(value) for value in problem.conditions.first[: options.size]]
    guess = min((size for size in sizes if size > 0), default=_SCALE_OF_ZEROS)
    scales = [size or guess for size in sizes]
    sample = _refined(problem, scales, positions, cancel)
    if sample.failure and sample.failure.may_be_tolerance:
        for factor in _OTHER_GUESSES:
            other = _refined(problem, [factor * scale for scale in scales], positions, cancel)
            if other.failure is None:
                return other
    return sample


def _states_on_side(problem: _Problem, positions: Floats, cancel: Cancel) -> Floats:
    states, _, failure = _solve_side(problem, np.ascontiguousarray(positions), cancel)
    if failure:
        missed = problem.direction * positions[np.isnan(states[:, 0]).argmax()]
        _note_failure(f"The ODE solver stopped at t = {failure.time:.8g}, short of {missed:.8g}: {failure.reason}.")
    return states


def _conditions_of(right_side: RightSide, operands: Floats) -> Conditions:
    numbers = iter(operands.tolist())
    return Conditions(
        start=next(numbers),
        max_step=next(numbers),
        points=tuple(islice(numbers, right_side.point_count)),
        first=tuple(islice(numbers, right_side.state_count)),
        tolerances=tuple(islice(numbers, right_side.state_count)),
        captured=tuple(numbers),
    )


def _note_failure(message: str) -> None:
    _failures.first = _failures.first or message


def solve(right_side: RightSide, times: Floats, operands: Floats, cancel: Cancel = NEVER) -> Floats:
    """(times, states); NaN beyond a failure. The operands are `Ode.conditions`, then what the bodies capture.

    The times may be in any order, repeat, and lie on both sides of the start. This runs for each dataset in each
    pass, and holds the GIL. So it avoids NumPy, whose calls cost more than their work here.
    """
    conditions = _conditions_of(right_side, operands)
    shape = len(times), right_side.state_count
    if not conditions.max_step > 0:
        _note_failure(f"The max_step of an ODE must be positive, not {conditions.max_step}.")
        return np.full(shape, np.nan)
    if not (len(times) and math.isfinite(conditions.start + sum(conditions.first) + sum(conditions.tolerances))):
        return np.full(shape, np.nan)
    if conditions.start <= times[0] and times[-1] < math.inf and (times[:-1] <= times[1:]).all():
        return _states_on_side(_Problem(right_side, conditions, 1), times, cancel)
    states = np.full(shape, np.nan)
    for direction, is_on_side in ((1, times >= conditions.start), (-1, times < conditions.start)):
        indices = np.flatnonzero(is_on_side & np.isfinite(times))
        if len(indices):
            indices = indices[np.argsort(direction * times[indices])]
            problem = _Problem(right_side, conditions, direction)
            states[indices] = _states_on_side(problem, direction * times[indices], cancel)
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
