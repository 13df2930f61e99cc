"""The audit: does an engine compute what the user's function does on plain NumPy?

It compares the values, and the derivatives along one direction with a difference. Both tests are quick and strict.
What fails them is looked at again with more calls, so that rounding, a kink or a jump is not taken for a fault.
Nothing here depends on the clock or on an earlier audit.
"""

from __future__ import annotations

import math
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import IntegrationError, OdeError
from .traits import ROUNDING, Traits

_VALUE_TOLERANCE = 1e-9  # for a closed form: far above its rounding, and far below what a fit could notice
_ACCURACY_MARGIN = 100  # two solutions of an integral or an ODE may differ by this many of its tolerances
_SMALL_VALUES = 1e-2  # of the largest: a smaller value may be a difference of larger terms, and is judged like this
_PARAMETER_ROUNDING = 100 * ROUNDING  # how far the order of operations may move a parameter, relative
_NOISE_MARGIN = 10
_NUDGES = (1e-13, 1e-10, 1e-7)  # of x, to see its rounding in a function whose terms cancel by up to this much
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / 4  # of a smooth function it is nothing, and of noise its size

_STEPS = (1e-6, 1e-3)  # the range of the fraction by which the step changes the values
_STEP_OVER_ACCURACY = 1e3
_LEAST_SPREAD = 1e-3  # of the values: a step goes by how much they vary, unless that is too little to show
_LONGEST_MOVE = 100  # of a parameter that hardly matters: this many steps, as a fraction of itself
_SLOPE_TOLERANCE = 30  # in steps, since a one-sided difference is wrong in proportion to its step
_SHORTER_STEPS = (1, 1 / 4, 1 / 16)
_SHORTEST_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
_SAME_ERROR = 0.25  # a wrong derivative is wrong by the same at every step; truncation and noise are not
_GOLDEN_ANGLE = 2.399963229728653
_DEEPEST_AUDIT = 2  # each order of a derivative triples the calls

# What a function may raise beside the point that is audited, for being out of its range there.
_OUT_OF_RANGE = (ArithmeticError, ValueError, AssertionError, RuntimeError)


class Linearisation(NamedTuple):
    value: Floats  # (points,)
    slopes: Floats  # (rows, points)
    columns: Indices  # the parameter that each slope belongs to: (rows, 1) or (rows, points)


class Mismatch(NamedTuple):
    point: int
    is_in_slopes: bool
    engine: float
    function: float

    def describe(self, place: str) -> str:
        if self.is_in_slopes:
            return f"the derivatives that the function's differences have, at {place}"
        return f"the values that the function gives itself: {self.engine:.10g} for {self.function:.10g} at {place}"


class Subject(ABC):
    """A function and an engine for it, at some points. These lie in segments, each with parameters of its own."""

    parameters: Floats  # (segments, parameters)
    lower: Floats  # the same shape; equal to `upper` for those that are fixed
    upper: Floats
    offsets: Indices  # where each segment starts, and where the last one ends
    traits: Traits
    has_slopes = True
    shared_from = 0  # the parameters from this one on are the same in all segments
    typical_size = 0.0  # of the terms that the values are differences of, where that is known

    @abstractmethod
    def plain(self, parameters: Floats, nudge: float = 0.0) -> Floats:
        """The user's function. `nudge` moves each x, if there is one, by this fraction."""

    @abstractmethod
    def linearised(self, parameters: Floats, expected: Floats) -> Linearisation:
        """The engine. `expected` is what the function gave at the audited point."""

    def values(self, parameters: Floats, expected: Floats) -> Floats:
        return self.linearised(parameters, expected).value

    def surer_way(self) -> Callable[[], None] | None:
        """What makes `plain` slower and surer, before the engine is blamed; None if there is no such way left."""
        return None


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


@lru_cache(maxsize=64)
def _unequal_weights(count: int) -> Floats:
    """So that the errors of two parameters do not cancel."""
    return np.asarray(0.75 + 0.25 * np.cos(_GOLDEN_ANGLE * np.arange(count)))


class _Audit:
    def __init__(self, subject: Subject, expected: Floats) -> None:
        self._subject = subject
        self._expected = expected
        self._value, self._slopes, columns = subject.linearised(subject.parameters, expected)
        self._starts = subject.offsets[:-1]
        self._lengths = subject.offsets[1:] - self._starts
        self._segment = np.arange(len(self._starts)).repeat(self._lengths)
        self._places = columns + self._segment * subject.parameters.shape[1]  # in the flat parameters
        self._sizes = abs(expected)
        self._is_sloped: Flags | np.bool = np.True_
        if not math.isfinite(self._sizes.sum() + self._slopes.sum()):
            self._is_sloped = np.isfinite(self._slopes).all(axis=0)
            self._sizes = _finite(self._sizes)
            self._slopes = _finite(self._slopes)
        self._largest = np.maximum(np.maximum.reduceat(self._sizes, self._starts), subject.typical_size)
        shortest, longest = _STEPS
        self._fraction = min(max(_STEP_OVER_ACCURACY * subject.traits.accuracy, shortest), longest)

    def _effects(self, moves: Floats) -> Floats:
        """Of each parameter on each point, to first order."""
        return np.asarray(self._slopes * moves.take(self._places))

    def _step(self, fraction: float) -> Floats:
        """Each parameter moves the values by about the same, whatever its unit and origin. It stays in its bounds."""
        subject = self._subject
        parameters = subject.parameters
        strength = np.bincount(self._places.ravel(), abs(self._slopes).ravel(), parameters.size)
        spread = np.fmax.reduceat(self._expected, self._starts) - np.fmin.reduceat(self._expected, self._starts)
        sizes = [
            max(min(varying, largest) or largest, _LEAST_SPREAD * largest, subject.typical_size) * length
            for varying, largest, length in zip(
                spread.tolist(), self._largest.tolist(), self._lengths.tolist(), strict=True
            )
        ]
        scale = np.array(sizes)[:, None] / strength.reshape(parameters.shape)
        np.fmin(scale, _LONGEST_MOVE * abs(parameters), out=scale, where=parameters != 0)
        scale[~(scale > 0)] = np.inf
        if len(scale) > 1:
            scale[:, subject.shared_from :] = scale[:, subject.shared_from :].min(axis=0)
        scale[scale == np.inf] = 1.0
        step = scale * (fraction * _unequal_weights(parameters.shape[1]))
        moved = parameters + step
        np.subtract(parameters, step, out=moved, where=moved > subject.upper)
        return np.asarray(np.maximum(moved, subject.lower) - parameters)

    def _rounding_noise(self) -> Floats:
        """How much the function scatters at each point when its inputs are nudged."""
        subject = self._subject
        step = self._step(self._fraction)
        noise = np.zeros(len(self._expected))
        for nudge in _NUDGES:
            fractions = nudge * np.arange(1, len(_FOURTH_DIFFERENCE))
            try:
                moved = [subject.plain(subject.parameters + f / self._fraction * step, f) for f in fractions]
            except _OUT_OF_RANGE:
                continue
            noise = np.fmax(noise, abs(_FOURTH_DIFFERENCE @ np.array([self._expected, *moved])))
        return noise

    def wrong_value(self) -> Mismatch | None:
        value, expected = self._value, self._expected
        tolerance = max(_VALUE_TOLERANCE, _ACCURACY_MARGIN * self._subject.traits.accuracy)
        allowed = tolerance * (self._sizes + _SMALL_VALUES * self._largest[self._segment])
        error = abs(value - expected)
        if (error <= allowed).all():
            return None
        neither_is_finite = ~np.isfinite(value) & ~np.isfinite(expected)
        error = np.where(neither_is_finite, 0.0, np.nan_to_num(error, nan=np.inf, posinf=np.inf))
        allowed += _PARAMETER_ROUNDING * abs(self._effects(self._subject.parameters)).sum(axis=0)
        if (error <= allowed).all():
            return None
        # A function that draws random numbers scatters too, but it does so without a nudge.
        subject = self._subject
        if not subject.surer_way() and np.array_equal(subject.plain(subject.parameters), expected, equal_nan=True):
            allowed += _NOISE_MARGIN * np.nan_to_num(self._rounding_noise(), posinf=0.0)
        if (error <= allowed).all():
            return None
        point = int(np.argmax(np.where(error > allowed, error, 0.0)))
        return Mismatch(point, False, float(value[point]), float(expected[point]))

    def _slope_error(self, step: Floats, fraction: float) -> Floats | None:
        """The difference over this fraction of the step, less its first order, per step. None where it is unknown."""
        subject = self._subject
        moved = subject.parameters + fraction * step
        if fraction < 0 and ((moved < subject.lower) | (moved > subject.upper)).any():
            return None
        try:
            if subject.traits.accuracy > ROUNDING:
                # The engine's values have just been confirmed, and cost far less than the NumPy quadrature.
                change = subject.values(moved, self._expected) - self._value
            else:
                change = subject.plain(moved) - self._expected
        except _OUT_OF_RANGE:
            return None
        error = (change - self._effects(moved - subject.parameters).sum(axis=0)) / fraction
        # Where nothing changed, rounding may have swallowed it, as in 1 - erf(7). That says nothing of the slope.
        return np.where(np.isfinite(error) & self._is_sloped & (change != 0), error, 0.0)

    def _error_on_both_sides(self, step: Floats, fraction: float) -> Floats | None:
        """On a kink, a derivative is right if it lies between those of the two sides."""
        ahead = self._slope_error(step, fraction)
        behind = self._slope_error(step, -fraction)
        if ahead is None or behind is None:
            return ahead
        return np.where(ahead * behind > 0, np.where(abs(ahead) < abs(behind), ahead, behind), 0.0)

    def _goes_with_shorter_steps(self, step: Floats, point: int, error: float) -> bool:
        """An error is steady too if even the shorter steps leap over a feature that is narrow."""
        least_step = _PARAMETER_ROUNDING * abs(self._subject.parameters)
        for fraction in _SHORTEST_STEPS:
            is_resolved = ((step == 0) | (abs(fraction * step) > least_step)).all()
            if not is_resolved or abs(fraction * error) < _PARAMETER_ROUNDING * self._sizes[point]:
                return False
            shorter = self._slope_error(step, fraction)
            if shorter is not None and abs(shorter[point]) < _SAME_ERROR * abs(error):
                return True
        return False

    def _slope_holds_over(self, step: Floats, point: int, error: float) -> bool:
        """Then the step leaps over no feature. The function is a fine saw, such as a bisection makes, and the slope
        is that of one tooth."""
        try:
            _, slopes, _ = self._subject.linearised(self._subject.parameters + step, self._expected)
        except _OUT_OF_RANGE:
            return False
        change = (slopes[:, point] - self._slopes[:, point]) @ step.take(self._places[:, point])
        return bool(abs(change) < _SAME_ERROR * abs(error))

    def wrong_slope(self, is_coarse: bool = False) -> Mismatch | None:
        fraction_of_values = _STEPS[-1] if is_coarse else self._fraction
        step = self._step(fraction_of_values)
        error = self._slope_error(step, 1.0)
        if error is None:
            return None
        effects = self._effects(step)
        reach = np.maximum.reduceat(abs(effects).sum(axis=0), self._starts)
        noise = _NOISE_MARGIN * max(self._subject.traits.accuracy, _PARAMETER_ROUNDING) * self._largest
        allowed = (_SLOPE_TOLERANCE * fraction_of_values * reach + noise + sys.float_info.min)[self._segment]
        if (abs(error) <= allowed).all():
            return None
        errors = []
        for fraction in _SHORTER_STEPS:
            if (error := self._error_on_both_sides(step, fraction)) is None:
                return None
            errors.append(error)
        is_wrong = abs(errors[-1]) > allowed
        is_steady = np.ptp(errors, axis=0) <= _SAME_ERROR * abs(errors[-1])
        # Among many points that are only noisy, a few are steady by chance.
        if 2 * np.count_nonzero(is_wrong & is_steady) <= np.count_nonzero(is_wrong):
            return None
        point = int(np.argmax(np.where(is_wrong & is_steady, abs(errors[-1]), 0.0)))
        if self._goes_with_shorter_steps(step, point, errors[-1][point]):
            if not self._slope_holds_over(step, point, errors[-1][point]):
                return None
        claimed = float(effects[:, point].sum())
        return Mismatch(point, True, claimed, claimed + float(errors[-1][point]))


class _State(threading.local):
    depth = 0  # of audits within audits: the function of one may itself call gd.grad
    has_stopped_gradient = False


_state = _State()


def note_stopped_gradient() -> None:
    """The function under audit has derivatives that differ from its differences on purpose."""
    _state.has_stopped_gradient = True


@contextmanager
def unaudited() -> Iterator[None]:
    """For those who want to see an engine's own result, right or wrong."""
    _state.depth += _DEEPEST_AUDIT
    try:
        yield
    finally:
        _state.depth -= _DEEPEST_AUDIT


def _compare(subject: Subject) -> Mismatch | None:
    _state.has_stopped_gradient = False
    audit = _Audit(subject, subject.plain(subject.parameters))
    has_true_slopes = subject.has_slopes and not _state.has_stopped_gradient
    mismatch = audit.wrong_value()
    if mismatch or not has_true_slopes:
        return mismatch
    return audit.wrong_slope() or (audit.wrong_slope(is_coarse=True) if subject.traits.may_search else None)


def _compare_until_sure(subject: Subject) -> Mismatch | None:
    while True:
        try:
            mismatch = _compare(subject)
            if mismatch is None:
                return None
        except (IntegrationError, OdeError):
            mismatch = None
        take_more_care = subject.surer_way()
        if take_more_care is None:
            return mismatch
        take_more_care()


def find_mismatch(subject: Subject) -> Mismatch | None:
    """None if the engine is right; and also if the function's own integrals fail, so that nothing can be told."""
    if _state.depth >= _DEEPEST_AUDIT:
        return None
    had_stopped_gradient = _state.has_stopped_gradient
    _state.depth += 1
    try:
        with np.errstate(all="ignore"):
            return _compare_until_sure(subject)
    finally:
        _state.depth -= 1
        _state.has_stopped_gradient |= had_stopped_gradient
