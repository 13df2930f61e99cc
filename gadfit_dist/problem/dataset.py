"""One measured curve."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Flags, Floats
from ..errors import InputError, did_you_mean
from .origin import Origin
from .sources import Source, as_source

Given = ArrayLike | Source | Sequence[ArrayLike | Source]  # a column as the user or a reader hands it over
Column = Any  # as a dataset holds it: an array, a number, a `Source`, or a list of rows of which some are sources

SIGMA_RULES: dict[str, Callable[[Floats], Floats]] = {"sqrt_y": np.sqrt, "y": np.positive, "inverse_y": np.reciprocal}
_MOST_VARIABLES = 100  # a longer list is a column of numbers, not a list of rows
_LARGEST_COPY = 2**20  # larger float64 arrays are used where they are


def _with_nan_where_masked(values: object) -> Column:
    """NumPy drops the masks of arrays that stand in a list, as the rows of x do."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
    if isinstance(values, list | tuple) and any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, values))):
        return [_with_nan_where_masked(row) for row in values]
    return values


def as_numbers(values: Column, what: str, allow_complex: bool = False) -> Column:
    """A read-only float64 array. Masked and missing entries become NaN."""
    try:
        values = _with_nan_where_masked(values)
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "to_numpy"):
            array = values.to_numpy(na_value=np.nan)
        if array.dtype.kind in "mM" or (array.dtype.kind == "c" and not allow_complex):
            raise TypeError(f"it holds {array.dtype}")
        dtype = np.complex128 if array.dtype.kind == "c" else np.float64
        array = np.array(array, dtype=dtype, order="C", copy=True if array.size <= _LARGEST_COPY else None).view()
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of real numbers: {error}.") from None
    array.flags.writeable = False
    return array


def check_positive(sigma: Floats, rule: str | None, label: str, first_row: int = 0) -> None:
    """`sigma` is the uncertainties, or y if they follow from it by a rule."""
    if np.any(sigma <= 0):
        row = int(np.argmax(np.ravel(sigma) <= 0))
        value = np.ravel(sigma)[row]
        if rule:
            raise InputError(
                f"In {label}, sigma={rule!r} needs y > 0, but y is {value:g} in row {first_row + row}. "
                "Give sigma as numbers; or for counts, leave it out and fit with loss='poisson'."
            )
        place = f" in row {first_row + row}" if np.ndim(sigma) else ""
        raise InputError(f"In {label}, sigma is {value:g}{place}. It must be positive: correct it or drop the row.")


def check_not_negative(sigma_x: Floats, label: str, first_row: int = 0) -> None:
    if np.any(sigma_x < 0):
        place = tuple(np.argwhere(np.atleast_1d(sigma_x) < 0)[0])
        raise InputError(
            f"In {label}, sigma_x is {np.atleast_1d(sigma_x)[place]:g} in row {first_row + place[-1]}. It must be "
            "positive, or zero for an exact x."
        )


class Dataset:
    """One curve: values `y` measured at `x`. Its arrays are never changed.

    Parameters
    ----------
    x : array
        Of shape (n,), or (k, n) for k independent variables. Any column may be a Dask array, which only the workers
        then read.
    y : array
        Of shape (n,), real or complex.
    sigma : number, array or str, optional
        The standard deviation of `y`: one number, an array, "sqrt_y", "y" or "inverse_y"; or an n x n covariance
        matrix. For complex `y`, a real sigma holds for both parts, and a complex one gives each part its own.
    name : str, optional
        For reports and plots.
    sigma_x : number or array, optional
        The standard deviation of `x`, for orthogonal distance regression: one number, or an array like `x`. With k
        variables, also one number for each. Zero stands for an exact x.

    Examples
    --------
    >>> gd.Dataset([1, 2, 3], [4, 9, 16], sigma="sqrt_y", name="run 7").sigma
    array([2., 3., 4.])
    """

    __slots__ = ("is_finite", "is_lazy", "kind", "name", "origin", "precise", "sigma", "sigma_x", "x", "y")

    def __init__(
        self, x: Given, y: Given, sigma: Given | None = None, name: str | None = None, sigma_x: Given | None = None
    ) -> None:
        self.name = None if name is None else str(name)
        self.origin: Origin | None = None  # the reader of a file sets it
        label = "a dataset" if name is None else f"dataset {self.name!r}"
        self.x: Column = self._independent(x, label)
        self.y: Column = as_source(y) or as_numbers(y, f"In {label}, y", allow_complex=True)
        self._check_lengths(label)
        # Numbers finer than doubles are kept for `result.refine`.
        self.precise = (np.array(x), np.array(y)) if _is_fine(y) or _is_fine(x) else None
        self.sigma: Column = self._uncertainties(sigma, label)
        self.sigma_x: Column = None if sigma_x is None else self._errors_in_x(sigma_x, label)
        columns = (*self.x_rows, self.y, self.sigma, self.sigma_x)
        self.is_lazy = any(isinstance(column, Source) for column in columns)
        if self.is_lazy and (self.is_complex or self.is_correlated):
            raise InputError(f"In {label}, complex values or a covariance matrix need all columns in memory.")
        self.kind = (self.variables, self.is_complex, self.is_correlated)  # datasets of one kind share a kernel
        self.is_finite = self.is_lazy or all(
            np.isfinite(np.asarray(a)).all() for a in (self.x, self.y, self.sigma, self.sigma_x) if a is not None
        )

    def _check_lengths(self, label: str) -> None:
        if isinstance(self.y, np.ndarray) and self.y.ndim != 1:
            raise InputError(f"In {label}, y has shape {self.y.shape}. It must be flat: make one Dataset per curve.")
        if len(self.y) == 0:
            raise InputError(f"There are no points in {label}.")
        for row in self.x_rows:
            if len(row) != len(self.y):
                message = f"In {label}, x has {len(row)} values and y has {len(self.y)}; they must be equally long."
                if self.variables == len(self.y):
                    message += " With several variables, x has shape (k, n): transpose it."
                raise InputError(message)

    @staticmethod
    def _independent(x: Column, label: str) -> Column:
        is_dask_table = hasattr(x, "__dask_graph__") and getattr(x, "ndim", 1) == 2
        if is_dask_table or (isinstance(x, list | tuple) and _holds_lazy(x)):
            return [as_source(row) or as_numbers(row, f"In {label}, x") for row in x]
        x = as_source(x) or as_numbers(x, f"In {label}, x")
        if isinstance(x, np.ndarray) and (x.ndim not in (1, 2) or (x.ndim == 2 and not len(x))):
            raise InputError(f"In {label}, x has shape {x.shape}. It must be (n,), or (k, n) for k variables.")
        return x

    def _uncertainties(self, sigma: Column, label: str) -> Column:
        count = len(self.y)
        if isinstance(sigma, str):
            if sigma not in SIGMA_RULES:
                known = ", ".join(map(repr, SIGMA_RULES))
                raise InputError(
                    f"In {label}, sigma={sigma!r} is not one of {known}.{did_you_mean(sigma, SIGMA_RULES)}"
                )
            if isinstance(self.y, Source):
                return RuleColumn(self.y, sigma)
            size = abs(self.y) if self.is_complex else self.y
            check_positive(size, sigma, label)
            return as_numbers(SIGMA_RULES[sigma](size), "sigma")
        if sigma is None:
            return None
        sigma = as_source(sigma) or as_numbers(sigma, f"In {label}, sigma", allow_complex=self.is_complex)
        shape = (len(sigma),) if isinstance(sigma, Source) else sigma.shape
        if shape not in ((), (count,)) and (shape != (count, count) or self.is_complex):
            raise InputError(
                f"In {label}, sigma has shape {shape} and y has {count} values; they must be equally long."
            )
        if isinstance(sigma, Source):
            return sigma
        for part in (sigma.real, sigma.imag) if sigma.dtype.kind == "c" else (sigma,):
            check_positive(part.diagonal() if part.ndim == 2 else part, None, label)
        if sigma.dtype.kind == "c":
            return np.broadcast_to(sigma, count)
        return sigma if sigma.ndim else float(sigma)

    def _errors_in_x(self, sigma_x: Column, label: str) -> Column:
        """An array of the shape of x, or a source."""
        if self.is_complex or self.is_correlated:
            raise InputError(f"In {label}, sigma_x needs real y and independent points.")
        shape = (len(self),) if self.variables is None else (self.variables, len(self))
        if source := as_source(sigma_x):
            if shape != (len(source),):
                raise InputError(f"In {label}, a lazy sigma_x needs one variable x, and must be as long as that.")
            return source
        if isinstance(sigma_x, list | tuple) and len(sigma_x) == self.variables:  # each a number or a column
            rows = [as_numbers(row, f"In {label}, sigma_x") for row in sigma_x]
            if all(row.shape in ((), (len(self),)) for row in rows):
                sigma_x = [np.broadcast_to(row, len(self)) for row in rows]
        numbers = as_numbers(sigma_x, f"In {label}, sigma_x")
        if numbers.shape == (self.variables,):
            numbers = numbers[:, None]
        allowed = [(), shape, (self.variables, 1), *([(len(self),)] if self.variables == 1 else [])]
        if numbers.shape not in allowed:
            raise InputError(
                f"In {label}, sigma_x has shape {numbers.shape} and x has {shape}. Give one number, one for each "
                "variable, or an array like x. Zero stands for an exact x."
            )
        check_not_negative(numbers, label)
        return np.broadcast_to(numbers, shape)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        return f"<Dataset{name} of {len(self)} points>"

    @property
    def variables(self) -> int | None:
        """k, if x has shape (k, n)."""
        return len(self.x) if isinstance(self.x, list) or getattr(self.x, "ndim", 1) == 2 else None

    @property
    def x_rows(self) -> list[Column]:
        return [self.x] if self.variables is None else list(self.x)

    @property
    def is_complex(self) -> bool:
        return isinstance(self.y, np.ndarray) and self.y.dtype.kind == "c"

    @property
    def is_correlated(self) -> bool:
        return isinstance(self.sigma, np.ndarray) and self.sigma.ndim == 2

    @property
    def real_points(self) -> int:
        """A complex point counts as two."""
        return 2 * len(self.y) if self.is_complex else len(self.y)

    @property
    def constants(self) -> dict[str, float]:
        """What `gd.read_many` read for it with `constants=`."""
        return {} if self.origin is None else self.origin.constants

    def _like(self, x: Given, y: Given, sigma: Given | None, sigma_x: Given | None = None) -> Dataset:
        """Other numbers, with this name and origin."""
        other = Dataset(x, y, sigma, self.name, sigma_x)
        other.origin = self.origin
        return other

    def label(self, index: int) -> str:
        return f"dataset {index}" if self.name is None else f"dataset {self.name!r}"

    def select(self, rows: ArrayLike | slice) -> Dataset:
        """The dataset with only these rows: a mask, a slice or indices."""
        whole = self.in_memory()
        sigma = whole.sigma[rows] if np.ndim(whole.sigma) else whole.sigma
        if self.is_correlated:
            sigma = sigma[:, rows]
        sigma_x = None if whole.sigma_x is None else whole.sigma_x[..., rows]
        return self._like(whole.x[..., rows], whole.y[rows], sigma, sigma_x)

    def view(self, start: int, stop: int) -> Dataset:
        """A run of rows that shares this dataset's memory."""
        part = copy.copy(self)
        part.x = self.x[..., start:stop]
        part.y = self.y[start:stop]
        part.sigma = self.sigma[start:stop] if isinstance(self.sigma, np.ndarray) else self.sigma
        part.sigma_x = None if self.sigma_x is None else self.sigma_x[..., start:stop]
        return part

    def sample_x(self, count: int) -> list[Floats]:
        stop = min(count, len(self))
        return [as_numbers(row.read(0, stop) if isinstance(row, Source) else row[:stop], "x") for row in self.x_rows]

    def in_memory(self) -> Dataset:
        """The dataset; if it is lazy, read by this process."""
        if not self.is_lazy:
            return self
        columns = (self.y, self.sigma, self.sigma_x)
        y, sigma, sigma_x = (c.read(0, len(self)) if isinstance(c, Source) else c for c in columns)
        x = self.sample_x(len(self))
        return self._like(x[0] if self.variables is None else x, y, sigma, sigma_x)

    def as_real(self) -> Dataset:
        """Complex points as pairs of real ones, with one more row of x that is 1 for the imaginary part."""
        if not self.is_complex:
            return self
        x = [*(np.repeat(row, 2) for row in self.x_rows), np.tile([0.0, 1.0], len(self))]
        sigma = self.sigma
        if isinstance(sigma, np.ndarray):
            sigma = np.array(sigma).view(np.float64) if sigma.dtype.kind == "c" else np.repeat(sigma, 2)
        return Dataset(x, self.y.view(np.float64), sigma, self.name)

    def finite_rows(self) -> Flags:
        is_finite: Flags = np.isfinite(np.atleast_2d(self.x)).all(axis=0) & np.isfinite(self.y)
        if self.sigma is not None:
            is_finite &= np.isfinite(self.sigma.diagonal() if self.is_correlated else self.sigma)
        if self.sigma_x is not None:
            is_finite &= np.isfinite(np.atleast_2d(self.sigma_x)).all(axis=0)
        return is_finite


def _is_fine(values: object) -> bool:
    """Long doubles, or mpmath's numbers."""
    if isinstance(values, np.ndarray):
        return values.dtype == np.longdouble or (values.dtype == object and hasattr(values.flat[0], "_mpf_"))
    return isinstance(values, list | tuple) and (hasattr(values[0], "_mpf_") or isinstance(values[0], np.longdouble))


def _holds_lazy(rows: Sequence[object]) -> bool:
    if len(rows) >= _MOST_VARIABLES:
        return False
    return any(isinstance(row, Source) or hasattr(row, "__dask_graph__") for row in rows)


class RuleColumn(Source):
    """Uncertainties that follow from a lazy y."""

    def __init__(self, y: Source, rule: str) -> None:
        self.y = y
        self.rule = rule
        self.length = len(y)

    def read(self, start: int, stop: int) -> Floats:
        y = np.asarray(self.y.read(start, stop), dtype=np.float64)
        check_positive(y, self.rule, "a dataset", start)
        return np.asarray(SIGMA_RULES[self.rule](y))

    def identity(self) -> str:
        return self.rule


def check_finite(columns: Mapping[str, Column], label: str, first_row: int = 0, can_omit: bool = True) -> None:
    for what, column in columns.items():
        if column is None or np.isfinite(column).all():
            continue
        values = np.atleast_1d(column)
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        advice = ", or drop all such rows with nan_policy='omit'" if can_omit else ""
        raise InputError(
            f"In {label}, {what} is {values[place]} in row {first_row + place[-1]}. Correct that row{advice}."
        )
