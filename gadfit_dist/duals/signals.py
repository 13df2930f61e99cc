"""Convolutions, transforms and filters on duals."""

from __future__ import annotations

import numpy as np

from .dual import Dual, Function, Value, gathered, split, value_of, varies
from .linear import along_axis, linear_in, product_of
from .rules import RULES, qualified, rule_for, varies_within

for _module in ("numpy.fft", "scipy.fft"):
    RULES.update(dict.fromkeys(qualified(_module, "fft ifft rfft irfft hfft ihfft"), along_axis(2, -1)))
    _others = "fft2 ifft2 rfft2 irfft2 fftn ifftn rfftn irfftn fftshift ifftshift"
    RULES.update(dict.fromkeys(qualified(_module, _others), product_of(0)))
RULES.update(dict.fromkeys(qualified("scipy.fft", "dct idct dst idst dctn idctn dstn idstn fht ifht"), product_of(0)))
RULES.update(dict.fromkeys(qualified("scipy.fftpack", "fft ifft rfft irfft fft2 ifft2 dct idct dst"), product_of(0)))

_CONVOLUTIONS = "convolve correlate fftconvolve oaconvolve convolve2d correlate2d"
RULES.update(dict.fromkeys(qualified("scipy.signal", _CONVOLUTIONS), product_of(0, 1, "in1", "in2")))
RULES.update(dict.fromkeys(qualified("numpy", "convolve correlate"), product_of(0, 1, "a", "v")))

_FILTERS = "savgol_filter hilbert detrend resample resample_poly decimate"
RULES.update(dict.fromkeys(qualified("scipy.signal", _FILTERS), linear_in(0, "x")))
RULES.update(dict.fromkeys(qualified("scipy.signal", "sosfilt sosfiltfilt"), linear_in(1, "x")))
RULES["scipy.signal.filtfilt"] = linear_in(2, "x")

_IMAGE_FILTERS = """
    uniform_filter uniform_filter1d gaussian_laplace laplace sobel prewitt spline_filter spline_filter1d
    shift zoom rotate affine_transform map_coordinates fourier_gaussian fourier_shift fourier_uniform
"""
RULES.update(dict.fromkeys(qualified("scipy.ndimage", _IMAGE_FILTERS), linear_in(0, "input", "cval")))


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
