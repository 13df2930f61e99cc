"""Convolutions, transforms and filters on duals."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from .dual import Dual, Function, Value, gathered, held, split, value_of, varies
from .linear import along_axis, linear_in, product_of, stacked
from .rules import RULES, call_function, qualified, rule_for, varies_within

_SHORTEST_BY_FFT = 128  # of the shorter factor of a convolution: below this the direct sum is faster
_LEAST_RESOLVED = 1e-9  # of the largest result: the rounding of an FFT would spoil the slopes of smaller ones

for _module in ("numpy.fft", "scipy.fft"):
    RULES.update(dict.fromkeys(qualified(_module, "fft ifft rfft irfft hfft ihfft"), along_axis(2, -1)))
    _others = "fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftshift ifftshift"
    RULES.update(dict.fromkeys(qualified(_module, _others), product_of(0)))
RULES.update(dict.fromkeys(qualified("scipy.fft", "dct idct dst idst dctn idctn dstn idstn fht ifht"), product_of(0)))
RULES.update(dict.fromkeys(qualified("scipy.fftpack", "fft ifft rfft irfft fft2 ifft2 dct idct dst"), product_of(0)))

_CONVOLUTIONS = "convolve correlate fftconvolve oaconvolve convolve2d correlate2d"
RULES.update(dict.fromkeys(qualified("scipy.signal", _CONVOLUTIONS), product_of(0, 1, "in1", "in2")))
RULES["numpy.correlate"] = product_of(0, 1, "a", "v")

_FILTERS = "savgol_filter hilbert detrend resample resample_poly decimate"
RULES.update(dict.fromkeys(qualified("scipy.signal", _FILTERS), linear_in(0, "x")))
RULES.update(dict.fromkeys(qualified("scipy.signal", "sosfilt sosfiltfilt"), linear_in(1, "x")))
RULES["scipy.signal.filtfilt"] = linear_in(2, "x")

_IMAGE_FILTERS = """
    uniform_filter uniform_filter1d gaussian_laplace laplace sobel prewitt spline_filter spline_filter1d
    zoom rotate affine_transform map_coordinates fourier_gaussian fourier_shift fourier_uniform
"""
RULES.update(dict.fromkeys(qualified("scipy.ndimage", _IMAGE_FILTERS), linear_in(0, "input", "cval")))


class _Factor(NamedTuple):
    """Of a convolution, without the zeros at its ends: most of a measured response is often that."""

    start: int
    value: Floats
    directions: list[int]  # along which it moves
    slopes: Floats  # along those


def _trimmed(factor: Value) -> _Factor:
    directions, rows = stacked(factor) if varies(factor) else ([], value_of(factor)[None])
    is_nonzero = rows != 0
    (used,) = is_nonzero.any(axis=0).nonzero()
    start, stop = (used[0], used[-1] + 1) if len(used) else (0, 1)
    moves = is_nonzero[1:].any(axis=1)
    return _Factor(start, rows[0, start:stop], list(compress(directions, moves)), rows[1:, start:stop][moves])


def _each_convolved(rows: Floats, other: Floats, by_fft: bool) -> Value:
    if not (by_fft and len(rows)):
        return [np.convolve(row, other) for row in rows]
    full = rows.shape[1] + len(other) - 1
    length = 1 << (full - 1).bit_length()
    return np.fft.irfft(np.fft.rfft(rows, length) * np.fft.rfft(other, length), length)[:, :full]


@rule_for("numpy.convolve")
def _convolve(function: Function, a: Value, v: Value, mode: str = "full") -> Value:
    """The value is a direct sum, as in NumPy. For long factors, the slopes of all directions go through one FFT."""
    parts = [held(a), held(v)]
    lengths = [np.size(value) for value, _ in parts]
    is_plain = all(np.ndim(value) == 1 and value.dtype == float and np.isfinite(value).all() for value, _ in parts)
    if min(lengths) < _SHORTEST_BY_FFT or not is_plain or mode not in ("full", "same", "valid"):
        return product_of(0, 1)(function, a, v, mode)
    first, second = _trimmed(gathered(a)), _trimmed(gathered(v))
    inner = np.convolve(first.value, second.value)
    by_fft = min(len(first.value), len(second.value)) >= _SHORTEST_BY_FFT
    if by_fft:
        sizes = abs(inner)
        by_fft = not ((sizes > 0) & (sizes < _LEAST_RESOLVED * sizes.max())).any()

    full = sum(lengths) - 1
    value = np.zeros(full)
    slopes = np.zeros((max(len(of_part) for _, of_part in parts if of_part is not None), full))
    span = slice(first.start + second.start, first.start + second.start + len(inner))
    value[span] = inner
    for factor, other in ((first, second), (second, first)):
        for direction, row in zip(factor.directions, _each_convolved(factor.slopes, other.value, by_fft), strict=True):
            slopes[direction, span] += row
    kept = {"full": full, "same": max(lengths), "valid": max(lengths) - min(lengths) + 1}[mode]
    start = (full - kept) // 2
    return Dual(value[start : start + kept], slopes[:, start : start + kept])


@rule_for(*qualified("scipy.ndimage", "convolve convolve1d correlate correlate1d"))
def _weighted_filter(function: Function, input: Value, weights: Value, *args: Value, **options: Value) -> Value:
    """`cval` is a part of the input, so the filter is not quite a product."""
    if varies_within([args, list(options.values())]):
        return NotImplemented
    image, of_image = split(input)
    kernel, of_kernel = split(weights)
    value = function(image, kernel, *args, **options)
    slopes = 0
    if of_image is not None:
        slopes += linear_in(0)(function, gathered(input), kernel, *args, **options).slopes
    if of_kernel is not None:
        # SciPy drops weights below epsilon, and takes a kernel that is symmetric to within epsilon as symmetric.
        sizes = [float(abs(row).max()) or 1.0 for row in of_kernel]
        rows = zip(of_kernel, sizes, strict=True)
        slopes += np.array([size * function(image, row / size, *args, **options) for row, size in rows])
    return Dual(value, slopes)


@rule_for("scipy.ndimage.gaussian_filter1d")
def _gaussian_filter1d(
    function: Function, input: Value, sigma: Value, axis: int = -1, order: int = 0, *args: Value, **options: Value
) -> Value:
    """A width that is fitted goes into the weights."""
    if not varies(sigma):
        return linear_in(0)(function, gathered(input), sigma, axis, order, *args, **options)
    if order or args:
        return NotImplemented
    from scipy import ndimage

    radius = options.pop("radius", None)
    reach = options.pop("truncate", 4.0) * value_of(sigma)
    if radius is None:
        radius = int(reach + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return _weighted_filter(ndimage.correlate1d, input, weights / np.sum(weights), axis, **options)


@rule_for("scipy.ndimage.gaussian_filter")
def _gaussian_filter(function: Function, input: Value, sigma: Value, *args: Value, **options: Value) -> Value:
    if not varies_within(sigma):
        return linear_in(0)(function, gathered(input), sigma, *args, **options)
    if args or not set(options) <= {"mode", "cval", "truncate"} or not isinstance(options.get("mode", ""), str):
        return NotImplemented
    from scipy import ndimage

    image = gathered(input)
    for axis, width in enumerate(sigma if np.ndim(gathered(sigma)) else [sigma] * image.ndim):
        if width > 0 and varies_within([image, width]):
            image = _gaussian_filter1d(ndimage.gaussian_filter1d, image, width, axis, **options)
        elif width > 0:
            image = ndimage.gaussian_filter1d(value_of(image), width, axis, **options)
    return image


@rule_for("scipy.ndimage.shift")
def _shift(function: Function, input: Value, shift: Value, *args: Value, **options: Value) -> Value:
    """Within each half pixel, the result is a polynomial in the shift. So a few samples there give its exact slope."""
    if not varies_within(shift):
        return linear_in(0, "input", "cval")(function, input, shift, *args, **options)
    if args or varies_within(list(options.values())):
        return NotImplemented
    image = value_of(input)
    amounts = gathered(shift) * np.ones(np.ndim(image))
    result = call_function(function, [input, amounts.value], options)
    count = 1 + max(options.get("order", 3), 1)
    for amount, unit in zip(amounts, np.eye(len(amounts)), strict=True):
        offsets = (np.floor(2 * amount.value) + (np.arange(count) + 0.5) / count) / 2 - amount.value
        weights = np.linalg.inv(np.vander(offsets, increasing=True))[1]  # of the linear term
        samples = [function(image, amounts.value + offset * unit, **options) for offset in offsets]
        result = result + np.tensordot(weights, samples, 1) * (amount - amount.value)
    return result


@rule_for("scipy.signal.windows.gaussian")
def _gaussian_window(_: Function, M: int, std: Value, sym: bool = True) -> Value:
    middle = (M - 1) / 2 if sym else M / 2
    return np.exp(-0.5 * ((np.arange(M) - middle) / std) ** 2)


@rule_for("scipy.signal.lfilter")
def _recursive_filter(function: Function, b: Value, a: Value, x: Value, axis: int = -1, zi: Value = None) -> Value:
    """With * for convolution, a * y = b * x gives a * dy = b * dx + db * x - da * y."""
    if zi is not None:
        return linear_in(2, 4)(function, b, a, x, axis, zi)
    numerator, of_numerator = split(b)
    denominator, of_denominator = split(a)
    signal, of_signal = split(x)
    y = function(numerator, denominator, signal, axis)
    slopes = 0
    if of_signal is not None:
        slopes += function(numerator, denominator, of_signal, axis % y.ndim + 1)
    if of_numerator is not None:
        slopes += np.array([function(row, denominator, signal, axis) for row in of_numerator])
    if of_denominator is not None:
        slopes -= np.array([function(row, denominator, y, axis) for row in of_denominator])
    return Dual(y, slopes)


@rule_for("scipy.signal.freqs")
def _frequency_response(_: Function, b: Value, a: Value, worN: Value = None) -> Value:
    if not np.ndim(worN):  # then SciPy picks the frequencies
        return NotImplemented
    s = 1j * gathered(worN)
    return gathered(worN), np.polyval(np.atleast_1d(gathered(b)), s) / np.polyval(np.atleast_1d(gathered(a)), s)


@rule_for("scipy.signal.sawtooth")
def _sawtooth(_: Function, t: Value, width: Value = 1) -> Value:
    phase = gathered(t) % (2 * np.pi) / (2 * np.pi)
    return np.where(phase < width, 2 * phase / width - 1, (1 + width - 2 * phase) / np.subtract(1, width))
