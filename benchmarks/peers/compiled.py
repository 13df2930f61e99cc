"""Ceres and GSL, through drivers.cpp."""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build"
_NIST = (
    "Bennett5 BoxBOD Chwirut1 DanWood ENSO Eckerle4 Gauss1 Hahn1 Kirby2 Lanczos1 MGH09 MGH10 MGH17 Misra1b "
    "Misra1c Misra1d Nelson Rat42 Rat43 Roszman1"
)
_COMMANDS = {
    "integrands": ["cc", "-x", "c", HERE / "integrands.h", "-lm"],
    "drivers": [
        "c++",
        "-std=c++17",
        "-I/usr/include/eigen3",
        HERE / "drivers.cpp",
        "-lceres",
        "-lglog",
        "-lgsl",
        "-l:libopenblas.so.0",
    ],
}


def library(name):
    path = BUILD / f"{name}.so"
    if not path.exists() or path.stat().st_mtime < max(source.stat().st_mtime for source in HERE.glob("*.[ch]*")):
        BUILD.mkdir(exist_ok=True)
        subprocess.run(
            [*_COMMANDS[name], "-O3", "-march=native", "-DNDEBUG", "-shared", "-fPIC", "-o", path], check=True
        )
    return ctypes.CDLL(path)


class Problem(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        *((name, ctypes.c_long) for name in ("datasets", "shared_count", "local_count", "first_is_fixed", "threads")),
        *((name, ctypes.c_void_p) for name in ("offsets", "x", "x2", "y", "weight", "shared", "local")),
    )


def _runner(solver, workload, fit):
    function = getattr(library("drivers"), f"fit_with_{solver}")
    function.restype = ctypes.c_double
    if workload == "small":
        from tests.reference import NIST_MODELS

        lines = [NIST_MODELS[name].__code__.co_firstlineno for name in _NIST.split()]
        workload = str(lines.index(fit.models.__code__.co_firstlineno))
    columns = [
        (d.x_rows[0], d.x_rows[-1], d.y, np.broadcast_to(1 / (1.0 if d.sigma is None else d.sigma), len(d)))
        for d in fit.data
    ]
    arrays = [np.cumsum([0, *map(len, fit.data)]), *map(np.concatenate, zip(*columns, strict=True))]

    def run():
        shared, local = fit.shared_start(), fit.local_start()
        counts = (len(fit.data), len(shared), local.shape[1], int(fit.is_fixed().any()), len(os.sched_getaffinity(0)))
        return function(
            ctypes.byref(Problem(workload.encode(), *counts, *(a.ctypes.data for a in (*arrays, shared, local))))
        )

    return run


def ceres(workload, fit):
    return _runner("ceres", workload, fit)


def gsl(workload, fit):
    return _runner("gsl", workload, fit)
