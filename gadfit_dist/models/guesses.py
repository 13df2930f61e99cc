"""Rough features of a curve, from which start values follow. x is sorted."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Floats

_SCANNED_POINTS = 200
_CUT_OFF = 0.8  # of the range of y: ends that differ by more mean that the peak is at one of them
_WITHOUT_CONSTANT = 0.02  # the weight of the misfit without a constant, which breaks ties
_PADDING = 8  # times the length of the data, for a finer spectrum
_LOWEST_LINE = 4  # half a period over the data, in lines of the padded spectrum


def smoothed(y: Floats) -> Floats:
    half = min(len(y) // 100, 50)
    return np.convolve(np.pad(y, half, mode="edge"), np.ones(2 * half + 1) / (2 * half + 1), mode="valid")


def peak(x: Floats, y: Floats) -> tuple[float, float, float]:
    """The height, place and half width of the largest peak or dip, over the line between the two ends."""
    edge = max(1, len(x) // 20)
    ends = np.median(y[:edge]), np.median(y[-edge:])
    is_cut_off = abs(ends[0] - ends[1]) > _CUT_OFF * np.ptp(y)
    baseline = min(ends, key=abs) if is_cut_off else np.interp(x, x[[0, -1]], ends)
    excess = smoothed(y - baseline)
    top = int(np.argmax(abs(excess)))
    low = np.flatnonzero(excess / excess[top] < 0.5)
    left = low[low < top]
    right = low[low > top]
    sides = [*(x[top] - x[left[-1:]]), *(x[right[:1]] - x[top])]
    return float(excess[top]), float(x[top]), float(min(sides, default=0) or np.ptp(x) / 4)


def _projection(column: Floats, y: Floats) -> tuple[float, float]:
    amplitude = float(column @ y / (column @ column))
    return amplitude, float(np.sum((y - amplitude * column) ** 2))


def scan(x: Floats, y: Floats, shape: Callable[..., Floats], *grids: Sequence[float]) -> list[float]:
    """The amplitude, and the values from the grids, for which amplitude * shape(x, *values) fits best.

    A constant is fitted too and then dropped, so that a background does not mislead.
    """
    rows = np.linspace(0, len(x) - 1, min(len(x), _SCANNED_POINTS)).astype(int)
    if len(x) > 2 * _SCANNED_POINTS:
        y = smoothed(y)
    x = x[rows]
    y = y[rows]
    best = np.inf
    found = [1.0, *(grid[0] for grid in grids)]
    for values in itertools.product(*grids):
        column = shape(x, *values)
        amplitude, misfit = _projection(column - column.mean(), y - y.mean())
        _, misfit_alone = _projection(column, y)
        score = misfit + _WITHOUT_CONSTANT * misfit_alone
        if score < best:
            best = score
            found = [amplitude, *values]
    return found


def scales(x: Floats, count: int = 25) -> list[float]:
    """Lengths from finer than the spacing to beyond the range."""
    return list(np.geomspace(np.ptp(x) / min(len(x), 500), 3 * max(np.ptp(x), abs(x).max()), count))


def oscillation(x: Floats, y: Floats) -> list[float]:
    """Amplitude, decay time, frequency and phase, from the strongest line of the spectrum."""
    even = np.linspace(x[0], x[-1], len(x))
    spectrum = abs(np.fft.rfft(np.interp(even, x, y - y.mean()), _PADDING * len(x)))
    frequency = (np.argmax(spectrum[_LOWEST_LINE:]) + _LOWEST_LINE) / (_PADDING * len(x) * (even[1] - even[0]))
    fits = []
    misfits = []
    for tau in np.ptp(x) * np.array([0.05, 0.15, 0.4, 1, 3]):
        wave = np.exp(-(x - x[0]) / tau + 2j * np.pi * frequency * x)
        (a, b, _), misfit, *_ = np.linalg.lstsq(np.array([wave.real, wave.imag, np.ones(len(x))]).T, y)
        fits.append([np.hypot(a, b) * np.exp(x[0] / tau), tau, frequency, np.arctan2(-b, a)])
        misfits.append(misfit.sum())
    return fits[int(np.argmin(misfits))]
