"""A model as a pass of a fit computes it, with no spot check to come to its aid."""

import numpy as np

import gadfit_dist as gd
from gadfit_dist.passes.accuracy import Tolerances, control_for
from gadfit_dist.passes.pointwise import Values, ask_here
from gadfit_dist.passes.prepared_problem import PreparedProblem


def tabulated(model, x, params, tables=True, rtol=1e-10):
    problem = PreparedProblem(model, gd.Dataset(x, np.zeros(x.shape[-1])), params, tables=tables)
    control = control_for(problem)
    economies = control.economies(Tolerances(rtol, 0.0)) if control else None
    parts = ask_here(problem.chunks, Values(problem.start, economies=economies))
    assert not any(part.shortfall.any() for part in parts)
    return np.concatenate([part.value for part in parts])
