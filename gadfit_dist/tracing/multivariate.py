"""What stands in for `scipy.stats.multivariate_normal`, the usual way to write a tilted spot."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import stats

from .stand_ins import Value, as_array, is_traced, plain_if_known


class Frozen:
    def __init__(self, mean: Value = None, cov: Value = 1, *args: Value, **options: Value) -> None:
        self.mean = plain_if_known(as_array(mean))
        self.cov = plain_if_known(as_array(cov))
        self._scipys = partial(stats.multivariate_normal, self.mean, self.cov, *args, **options)

    def logpdf(self, x: Value) -> Value:
        x = plain_if_known(as_array(x))
        if not is_traced(x, self.mean, self.cov) or np.ndim(self.mean) != 1:
            return self._scipys().logpdf(x)
        size = len(self.mean)
        matrix = self.cov if np.ndim(self.cov) == 2 else self.cov * np.eye(size)
        offsets = x - self.mean
        distance = np.sum((offsets @ np.linalg.inv(matrix)) * offsets, axis=-1)
        return -0.5 * (distance + np.log(np.linalg.det(matrix)) + size * np.log(2 * np.pi))

    def pdf(self, x: Value) -> Value:
        return np.exp(self.logpdf(x))

    def __getattr__(self, name: str) -> Value:
        return getattr(self._scipys(), name)
